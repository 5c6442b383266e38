"""Traces one real run into a graph that holds for any values, and for a history of any length.

Every block is traced, so this must take milliseconds; `make_fx` builds a fake mode per tensor.
"""

from collections.abc import Callable
from operator import getitem
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node
from torch.fx._lazy_graph_module import _LazyGraphModule
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from coquant.kernels import ops

tape_ops = torch.ops.coquant_tape
_VARYING = {
    torch.Tag.data_dependent_output,
    torch.Tag.dynamic_output_shape,
    torch.Tag.nondeterministic_seeded,
}


class Untapeable(Exception):
    """A trace would not be right at every step; the message says why."""


def grows(tensor: Tensor) -> bool:
    """A history or its mask, `[batch, heads, ., .]`, whose length differs at each step."""
    return tensor.dim() == 4


def trace(function: Callable[..., Any], inputs: list[Tensor]) -> GraphModule:
    tracer = _Tracer(inputs)
    with _Blindfold(inputs), tracer:
        output = function(*inputs)
    tracer.graph.output(map_aggregate(output, tracer.node_of))
    return _LazyGraphModule(tracer.constants, tracer.graph)  # it is never run as Python


class _Tracer(TorchDispatchMode):
    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.graph = Graph()
        self.nodes: dict[int, Node] = {}
        self.constants: dict[str, Tensor] = {}
        for tensor in inputs:
            self._note(self.graph.placeholder("input"), tensor)

    def node_of(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if id(value) not in self.nodes:
            self.constants[name := f"constant{len(self.constants)}"] = value
            self._note(self.graph.create_node("get_attr", name), value)
        return self.nodes[id(value)]

    def _note(self, node: Node, value: Any) -> None:
        node.meta["val"] = value  # which also keeps its id from being reused
        if isinstance(value, Tensor):
            self.nodes[id(value)] = node
        elif isinstance(value, tuple | list):
            for index, part in enumerate(value):
                self._note(self.graph.call_function(getitem, (node, index)), part)

    def __torch_dispatch__(self, func: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        writes = func._schema.is_mutable and func is not tape_ops.append.default
        if writes or not _VARYING.isdisjoint(func.tags):
            raise Untapeable(f"the block calls {func}")
        result = func(*args, **(kwargs or {}))
        operands: Any = map_aggregate((args, kwargs or {}), self.node_of)
        self._note(self.graph.call_function(func, *operands), result)
        return result


class _Blindfold(TorchFunctionMode):
    """Stops what the tracer cannot see: Python that reads a length or a value."""

    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.growing = {id(tensor) for tensor in inputs if grows(tensor)}
        dtype: Any = Tensor.dtype
        self.allowed = ops.attention.default, tape_ops.append.default, dtype.__get__

    def __torch_function__(self, func: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.tolist, Tensor.numpy, Tensor.__array__):
            raise Untapeable("the block reads a tensor's values")
        if func not in self.allowed and self.growing & set(map(id, tree_leaves((args, kwargs)))):
            raise Untapeable("the block looks at the history or its mask")
        return func(*args, **(kwargs or {}))
