"""An exported program while it is edited. Tracing it again after each edit would take minutes."""

import hashlib
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import SymInt, Tensor
from torch.export import ExportedProgram, ExportGraphSignature
from torch.export.graph_signature import InputKind, InputSpec, OutputKind, TensorArgument
from torch.fx import GraphModule, Node, map_arg
from torch.fx.node import map_aggregate

from coquant._compat.pytorch import (
    METADATA_CHECK,
    Decompositions,
    detect_fake_mode,
    forget_new_sizes,
)
from coquant.passes.editing import calls
from coquant.passes.tracing import paste, trace


class EditableProgram:
    """Takes over `program`, which is not to be used again."""

    def __init__(self, program: ExportedProgram) -> None:
        self.program, self.module, self.graph = program, program.graph_module, program.graph
        inputs = self.graph.find_nodes(op="placeholder")
        self._specs = dict(zip(inputs, program.graph_signature.input_specs, strict=True))
        held = {**program.state_dict, **program.constants}
        self.tensors = {n: held[spec.target] for n, spec in self._specs.items() if spec.target}
        self._first_input = next(node for node in inputs if node not in self.tensors)
        self._mode = detect_fake_mode([node.meta["val"] for node in inputs])
        forget_new_sizes(self._mode)
        self._nodes: dict[object, Node] = {id(t): node for node, t in self.tensors.items()}
        self._traces: dict[object, GraphModule] = {}
        self._names = (f"derived_{number}" for number in itertools.count())
        for check in calls(self.module, METADATA_CHECK):  # one behind each cast; none is needed
            self.graph.erase_node(check)

    def constant(self, tensor: Tensor) -> Node:
        """The input that holds `tensor`. New tensors of equal values are stored once."""
        if id(tensor) in self._nodes:
            return self._nodes[id(tensor)]
        tensor = tensor.detach().clone(memory_format=torch.contiguous_format)
        if (key := fingerprint(tensor)) not in self._nodes:
            name = next(name for name in self._names if name not in self.program.state_dict)
            with self.graph.inserting_before(self._first_input):
                node = self._nodes[key] = self.graph.placeholder(name)
            assert self._mode is not None
            node.meta["val"] = self._mode.from_tensor(tensor, static_shapes=True)
            node.target, self.tensors[node] = node.name, tensor
            self._specs[node] = InputSpec(InputKind.BUFFER, TensorArgument(node.name), name, True)
        return self._nodes[key]

    def inline(
        self, function: Callable[..., object], *args: Any, decompositions: Decompositions
    ) -> Any:
        """Adds the nodes of `function(*args)`, where tensors are nodes or constants. A function is
        traced once for each set of shapes."""
        given = map_aggregate(args, lambda x: self.constant(x) if isinstance(x, Tensor) else x)
        inputs: dict[Node, int] = {}
        places = map_arg(given, lambda node: f"%{inputs.setdefault(node, len(inputs))}")
        key = function, repr(places), *(layout(node.meta["val"]) for node in inputs)
        if key not in self._traces:
            self._traces[key] = trace(function, given, list(inputs), decompositions)
            self._fold_tables(self._traces[key])
        traced = self._traces[key]
        tables = {
            node: self.constant(getattr(traced, str(node.target)))
            for node in traced.graph.find_nodes(op="get_attr")
        }
        return paste(self.graph, traced, list(inputs), tables)

    @staticmethod
    def _fold_tables(traced: GraphModule) -> None:
        """What depends on no input is computed now."""
        known: dict[Node, object] = {}
        for node in traced.graph.nodes:
            if node.op == "call_function" and known.keys() >= set(node.all_input_nodes):
                args, kwargs = map_arg((node.args, node.kwargs), known.__getitem__)  # type: ignore[arg-type]
                known[node] = node.target(*args, **kwargs)
        for node, value in reversed(known.items()):
            if node.users:
                setattr(traced, node.name, value)
                with traced.graph.inserting_before(node):
                    node.replace_all_uses_with(traced.graph.create_node("get_attr", node.name))
            traced.graph.erase_node(node)

    def _share_sizes(self) -> None:
        """Each small trace has asked its own inputs for the same few sizes."""
        firsts: dict[str, Node] = {}
        for node in calls(self.module, torch.ops.aten.sym_size.int):
            first = firsts.setdefault(str(node.meta["val"]), node)
            if first is not node and node.all_input_nodes[0].op != "placeholder":
                node.replace_all_uses_with(first)

    def finish(self) -> ExportedProgram:
        """The edited program, which holds only the tensors that it reads."""
        self._share_sizes()
        self.graph.eliminate_dead_code()
        for node in [node for node in self.tensors if not node.users]:
            self.graph.erase_node(node)
            del self.tensors[node]
        old, output = self.program, self.graph.output_node()
        inputs = [self._specs[node] for node in self.graph.nodes if node.op == "placeholder"]
        held = {str(self._specs[node].target): tensor for node, tensor in self.tensors.items()}
        # A buffer that is written but never read has gone too, as longrope's frequencies have.
        results = [
            (spec, node)
            for spec, node in zip(old.graph_signature.output_specs, output.args[0], strict=True)
            if spec.kind != OutputKind.BUFFER_MUTATION or spec.target in held
        ]
        output.args = (tuple(node for _, node in results),)
        outputs = [replace(spec, arg=TensorArgument(node.name)) for spec, node in results]
        return ExportedProgram(
            self.module,
            self.graph,
            ExportGraphSignature(inputs, outputs),
            {name: tensor for name, tensor in held.items() if name not in old.constants},
            old.range_constraints,
            old.module_call_graph,
            old.example_inputs,
            {name: tensor for name, tensor in held.items() if name in old.constants},
            verifiers=old.verifiers,
        )


def layout(value: Tensor | SymInt) -> str:
    """All that a trace can depend on."""
    if not isinstance(value, Tensor):
        return str(value)
    return f"{value.dtype} {value.device} {value.shape} {value.stride()}"


def fingerprint(tensor: Tensor) -> tuple[object, ...]:
    data = tensor.cpu().contiguous().view(-1).view(torch.uint8).numpy()
    return tensor.dtype, tensor.shape, hashlib.sha256(data.data).digest()
