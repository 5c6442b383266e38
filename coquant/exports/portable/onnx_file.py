"""Writes ONNX whose products are onnxruntime's own integer ones."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import onnx_ir as ir
import onnxscript
import torch
from onnx_ir.passes.common import NameFixPass, RemoveUnusedNodesPass
from torch import Tensor, nn

from coquant._compat.exporters import OnnxExporter
from coquant._compat.pytorch import tree_map_only
from coquant.exports.exporting import Interface, trace_model
from coquant.exports.portable.lowered import LoweredOperator, Matrix, Value, joined_levels
from coquant.exports.portable.onnx_symbols import ZERO_POINT, Nodes, Symbol
from coquant.exports.portable.partitioning import MARK, partition

OPSETS = {"": 26, "com.microsoft": 1}
_OURS = "coquant"  # the domain of the nodes that mark lowered operators
# AVX2 adds two products of a uint8 and an int8 in 16 bits, which larger levels would overflow.
_LARGEST_SIGNED_LEVEL = 64


def write_onnx(model: nn.Module, interface: Interface, path: Path) -> None:
    exporter = OnnxExporter(OPSETS[""], {MARK: _mark, torch.ops.aten.sym_numel.default: _numel})
    decompositions = exporter.decompositions()
    editable = trace_model(model, interface, decompositions, trim=True)
    operators = partition(editable, decompositions)
    for node in editable.graph.nodes:
        node.meta.setdefault("nn_module_stack", {})  # or the exporter warns
    exported = exporter.translate(editable.finish())
    _transpose_weights(exported.model.graph)
    _expand(exported.model, operators)
    for node in exported.model.graph:
        node.metadata_props.clear()  # stack traces, which outweigh a small model
        for output in node.outputs:
            output.metadata_props.clear()
    exported.save(path)


def _mark(
    inputs: Sequence[onnxscript.FLOAT], number: int, width: int, dtype: int
) -> onnxscript.FLOAT:
    """The exporter records only operators that it knows, so one of those is renamed."""
    result: Any = onnxscript.opset23.Concat(*inputs, axis=number)
    result.producer().domain = _OURS
    return result


def _numel(x: onnxscript.FLOAT) -> onnxscript.INT64:
    return onnxscript.opset23.Size(x)


def _transpose_weights(graph: ir.Graph) -> None:
    """Those left in float. onnxruntime would do it on loading, and hold both forms meanwhile."""
    for node in [node for node in graph if node.op_type == "Transpose"]:
        weight = node.inputs[0]
        if weight is not None and weight.const_value is not None and len(weight.uses()) == 1:
            order = node.attributes.get_ints("perm")
            data = weight.const_value.numpy().transpose(order)
            weight.const_value, weight.shape = ir.tensor(data), ir.Shape(data.shape)
            node.outputs[0].replace_all_uses_with(weight)


def _expand(model: ir.Model, operators: list[LoweredOperator]) -> None:
    graph = model.graph
    nodes = Nodes(graph)
    for mark in [node for node in graph if node.domain == _OURS]:
        inputs = [Symbol(nodes, x, torch.float32) for x in mark.inputs if x is not None]
        result = operators[mark.attributes["axis"].as_int()].write(Onnx(nodes), *inputs)
        ir.convenience.replace_nodes_and_values(
            graph, mark, [mark], nodes.written, mark.outputs, [result.value]
        )
        nodes.written = []
    graph.opset_imports.pop(_OURS, None)
    graph.opset_imports.update(OPSETS)
    RemoveUnusedNodesPass()(model)
    NameFixPass()(model)


class Onnx:
    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes

    def call(self, formula: Callable[..., object], *args: Any) -> Value:
        return formula(*tree_map_only(Tensor, self.nodes.constant, args))

    def product(
        self, codes: Symbol, spans: Symbol, matrices: list[Matrix], scales: Tensor
    ) -> Symbol:
        """Uneven levels fit none of the runtime's narrower formats, so each takes a byte."""
        levels, zero = joined_levels(matrices).T, torch.tensor(ZERO_POINT, dtype=torch.uint8)
        zeros = [zero]
        if max(-int(levels.min()), int(levels.max())) > _LARGEST_SIGNED_LEVEL:
            levels, zeros = levels.view(torch.uint8) ^ zero, [zero, zero]
        kind = "com.microsoft.MatMulIntegerToFloat"
        return codes.node(kind, levels, spans, scales, *zeros, dtype=torch.float32)
