"""Traces one block of each kind, and copies its nodes for the others.

While the model is traced, the first block of a kind gets its inputs through `enter`, and each later
one is a single `repeat`. Both operators only mark places in the graph, and never run.
"""

from collections.abc import Callable
from operator import getitem
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.fx import Node

from coquant._compat.pytorch import tree_flatten, tree_unflatten
from coquant.exports.blocks import LOW_CODES, Arguments, Kind, buffers_among, state_of
from coquant.exports.editable import EditableProgram, layout
from coquant.kernels import ops
from coquant.passes.editing import calls, is_call, replace
from coquant.runtime.plain import PlainWeight


@torch.library.custom_op("coquant_export::enter", mutates_args=())
def _enter(inputs: list[Tensor]) -> list[Tensor]:
    raise NotImplementedError


@torch.library.custom_op("coquant_export::repeat", mutates_args=())
def _repeat(
    inputs: list[Tensor], entered: list[Tensor], results: list[Tensor], number: int
) -> list[Tensor]:
    raise NotImplementedError


def _alike(tensors: list[Tensor]) -> list[Tensor]:
    return [tensor.new_empty_strided(tensor.shape, tensor.stride()) for tensor in tensors]


_enter.register_fake(_alike)
_repeat.register_fake(lambda inputs, entered, results, number: _alike(results))


class _Traced(NamedTuple):
    block: nn.Module
    key: object
    entered: list[Tensor]
    results: list[Any]  # the leaves of its output and of the buffers that it wrote
    structure: Any


class Repeater:
    def __init__(self, kinds: dict[nn.Module, Kind]) -> None:
        self.kinds = kinds
        self.traced: list[_Traced] = []
        self.repeats: list[tuple[nn.Module, nn.Module]] = []  # the traced block, and its like

    def visit(self, block: nn.Module, forward: Callable[..., object], given: Arguments) -> object:
        if (kind := self.kinds.get(block)) is None:
            return forward(*given[0], **given[1])
        buffers = buffers_among(given)
        leaves, structure = tree_flatten((given, [buffers[i] for i in kind.buffers]))
        key = kind.steps, structure, [_description(leaf) for leaf in leaves]
        inputs = _tensors(leaves)
        if first := next((each for each in self.traced if each.key == key), None):
            copies = _repeat(inputs, first.entered, _tensors(first.results), len(self.repeats))
            self.repeats.append((first.block, block))
            output, written = tree_unflatten(_with_tensors(first.results, copies), first.structure)
            _write(buffers, kind.buffers, written)
            return output
        entered = _enter(inputs)
        (args, kwargs), block_buffers = tree_unflatten(_with_tensors(leaves, entered), structure)
        _write(buffers, kind.buffers, block_buffers)
        output = forward(*args, **kwargs)
        results = tree_flatten((output, [buffers[i] for i in kind.buffers]))
        self.traced.append(_Traced(block, key, entered, *results))
        return output

    def expand(self, editable: EditableProgram) -> None:
        """Replaces the marks by the nodes that they stand for."""
        for node in calls(editable.module, torch.ops.coquant_export.repeat.default):
            inputs, entered, results, number = node.args
            traced, block = self.repeats[number]
            copier = _Copier(editable, traced, block, dict(zip(entered, inputs, strict=True)))
            with editable.graph.inserting_before(node):
                _replace_items(node, copier.copy(results))
        for node in calls(editable.module, torch.ops.coquant_export.enter.default):
            _replace_items(node, node.args[0])


def _description(leaf: object) -> object:
    if isinstance(leaf, Tensor):
        return layout(leaf)
    return leaf if isinstance(leaf, int | float | str) else id(leaf)


def _tensors(leaves: list[Any]) -> list[Tensor]:
    return [leaf for leaf in leaves if isinstance(leaf, Tensor)]


def _with_tensors(leaves: list[Any], tensors: list[Tensor]) -> list[Any]:
    others = iter(tensors)
    return [next(others) if isinstance(leaf, Tensor) else leaf for leaf in leaves]


def _write(buffers: list[Tensor], places: list[int], values: list[Tensor]) -> None:
    for place, value in zip(places, values, strict=True):
        buffers[place] = value


def _replace_items(node: Node, items: Any) -> None:
    for user in list(node.users):
        assert user.target is getitem
        replace(user, items[user.args[1]])
    node.graph.erase_node(node)


class _Copier:
    """The nodes of the block `traced`, on other inputs and with the tensors of `block`."""

    def __init__(
        self,
        editable: EditableProgram,
        traced: nn.Module,
        block: nn.Module,
        inputs: dict[Node, Node],
    ) -> None:
        self.editable, self.copies = editable, inputs
        self.start = next(iter(inputs)).all_input_nodes[0]
        state = state_of(block)
        self.tensors = {id(t): state.get(name) for name, t in state_of(traced).items()}
        self.weights = {
            id(weight.low_codes): cast(PlainWeight, block.get_submodule(name))
            for name, weight in traced.named_modules()
            if isinstance(weight, PlainWeight)
        }

    def copy(self, results: list[Node]) -> list[Node]:
        inside, waiting = set(), list(results)
        while waiting:
            node = waiting.pop()
            if node > self.start and node not in inside and node not in self.copies:
                inside.add(node)
                waiting += node.all_input_nodes
        for node in sorted(inside):
            self.copies[node] = self._copy(node)
        return [self._counterpart(node) for node in results]

    def _copy(self, node: Any) -> Node:
        if not is_call(node, ops.linear.default):
            return self.editable.graph.node_copy(node, self._counterpart)
        weight = self.weights.get(id(self.editable.tensors[node.args[LOW_CODES]]))
        if weight is None:  # all the blocks use it
            return self.editable.graph.node_copy(node, self._counterpart)
        x, bias = (arg and self._counterpart(arg) for arg in node.args[:2])
        operands = (
            self.editable.constant(operand) if isinstance(operand, Tensor) else operand
            for operand in weight.packed.operands
        )
        linear = self.editable.graph.call_function(node.target, (x, bias, *operands))
        linear.meta = dict(node.meta)
        return linear

    def _counterpart(self, node: Node) -> Node:
        if (tensor := self.tensors.get(id(self.editable.tensors.get(node)))) is not None:
            return self.editable.constant(tensor)
        return self.copies.get(node, node)
