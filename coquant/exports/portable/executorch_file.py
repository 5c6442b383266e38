"""Writes an ExecuTorch program whose products are delegated to XNNPACK.

Each of ExecuTorch's many passes traces the whole graph again, and its partitioner takes longer
still. So they see only the partitioned graph; lowered operators and delegates go in just
before memory is planned.
"""

import functools
import hashlib
from pathlib import Path

import torch
from executorch.backends.xnnpack.serialization import xnnpack_graph_schema as xnn
from executorch.backends.xnnpack.serialization.xnnpack_graph_serialize import (
    serialize_xnnpack_binary,
)
from executorch.exir import EdgeProgramManager, to_edge
from executorch.exir.delegate import executorch_call_delegate
from executorch.exir.lowered_backend_module import LoweredBackendModule
from executorch.exir.passes.replace_aten_with_edge_pass import aten_to_edge, should_lower_to_edge
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram, default_decompositions
from torch.fx import Node

from coquant._compat.exporters import edge_config, new_named_data
from coquant._compat.pytorch import OpOverload, core_decompositions
from coquant.exports.editable import EditableProgram
from coquant.exports.exporting import Interface, trace_model
from coquant.exports.portable.core_aten import CoreAten
from coquant.exports.portable.lowered import Matrix, joined_levels
from coquant.exports.portable.partitioning import MARK, partition
from coquant.passes.editing import fake_values

aten = torch.ops.aten
_COPIES = {  # ExecuTorch has no views
    aten.alias.default: aten.alias_copy.default,
    aten.expand.default: aten.expand_copy.default,
    aten.permute.default: aten.permute_copy.default,
    aten.select.int: aten.select_copy.int,
    aten.slice.Tensor: aten.slice_copy.Tensor,
    aten.split_with_sizes.default: aten.split_with_sizes_copy.default,
    aten.unsqueeze.default: aten.unsqueeze_copy.default,
    aten.view.default: aten.view_copy.default,
}
_ARITHMETIC = aten.add.Tensor, aten.sub.Tensor, aten.mul.Tensor, aten.div.Tensor
_INPUT, _OUTPUT, _NO_ID = 1, 2, 2**32 - 1  # XNNPACK's flags, and its absent value
_BY_NAME, _ALIGNMENT = 2**64 - 1, 16  # the offset of a constant that is stored apart


def write_executorch(model: nn.Module, interface: Interface, path: Path) -> None:
    editable = trace_model(model, interface, dict(default_decompositions().items()), trim=True)
    operators = partition(editable, core_decompositions())
    config = edge_config()
    editable = EditableProgram(to_edge(editable.finish(), compile_config=config).exported_program())
    _Delegating(editable).expand(operators, aten_to_edge(MARK))
    _to_edge_forms(editable)
    program = EdgeProgramManager(editable.finish(), compile_config=config).to_executorch()
    with path.open("wb") as file:
        program.write_to_file(file)


def _to_edge_forms(editable: EditableProgram) -> None:
    """Its operators copy, and take a tensor wherever their schema names one."""
    for node in list(editable.graph.nodes):
        if not isinstance(node.target, OpOverload) or not should_lower_to_edge(node.target):
            continue
        for index, operand in enumerate(node.args[:2] if node.target in _ARITHMETIC else ()):
            if not isinstance(operand, Node):
                number = torch.tensor(operand, dtype=node.meta["val"].dtype)
                node.update_arg(index, editable.constant(number))
        node.target = aten_to_edge(_COPIES.get(node.target, node.target))


class _Delegating(CoreAten):
    def product(self, codes: Node, spans: Node, matrices: list[Matrix], scales: Tensor) -> Node:
        graph, module = self.editable.graph, self.editable.module
        name = f"lowered_module_{len(list(module.children()))}"
        module.add_module(name, _fully_connected(joined_levels(matrices)))
        node = graph.call_function(executorch_call_delegate, (graph.get_attr(name), codes))
        value, mode = fake_values(codes)
        with mode:
            node.meta["val"] = value.new_empty(value.shape[0], len(scales))
        return self.call(_scaled, node, scales, spans)


def _scaled(sums: Tensor, scales: Tensor, spans: Tensor) -> Tensor:
    """Outside the delegate, since XNNPACK refuses a scale that is not positive."""
    return sums * scales * spans


class _Shapes(nn.Module):
    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.outputs = outputs

    def forward(self, codes: Tensor) -> Tensor:
        return codes.new_empty(codes.shape[0], self.outputs)


@functools.cache
def _shapes(outputs: int) -> ExportedProgram:
    """A delegate keeps the program that it replaces, which passes run to learn its shapes."""
    return torch.export.export(
        _Shapes(outputs), (torch.empty(2, 3),), dynamic_shapes=[{0: Dim.AUTO, 1: Dim.AUTO}]
    )


def _fully_connected(levels: Tensor) -> LoweredBackendModule:
    """Floats times int8 levels. XNNPACK's integer products would round our codes a second time."""
    outputs, inputs = levels.shape
    kinds = xnn.XNNDatatype
    x = xnn.XNNTensorValue(kinds.xnn_datatype_fp32, 2, [1, inputs], 0, 0, _INPUT, 0)
    y = xnn.XNNTensorValue(kinds.xnn_datatype_fp32, 2, [1, outputs], 0, 1, _OUTPUT, 1)
    weight = xnn.XNNQuantizedTensorValue(
        xnn.XNNTensorValue(kinds.xnn_datatype_qcint8, 2, [outputs, inputs], 1, _NO_ID, 0, 2),
        xnn.PerChannelQuant(scale=[], channel_dim=0, scale_buffer_idx=2, num_scales=outputs),
    )
    store, constants = new_named_data(), [xnn.ConstantDataOffset(0, 0)]  # index 0 means none
    for tensor in levels, torch.ones(outputs):
        data = tensor.numpy().tobytes()
        store.add_named_data(key := hashlib.sha256(data).hexdigest(), data, _ALIGNMENT)
        constants.append(xnn.ConstantDataOffset(_BY_NAME, len(data), key))
    graph = xnn.XNNGraph(
        version="0",
        xnodes=[xnn.XNode(xnn.XNNFullyConnected(0, 2, _NO_ID, 1, flags=0), debug_handle=0)],
        xvalues=[xnn.XValue(value) for value in (x, y, weight)],
        num_externs=2,
        input_ids=[0],
        output_ids=[1],
        constant_data=constants,
    )
    blob, held = serialize_xnnpack_binary(graph, bytearray()), store.get_named_data_store_output()
    return LoweredBackendModule(_shapes(outputs), "XnnpackBackend", blob, [], held)
