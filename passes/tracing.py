"""Puts a Python function into a graph, as the nodes that tracing it gives."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node, map_arg
from torch.fx.experimental.proxy_tensor import make_fx
from torch.fx.node import Argument

from coquant._compat.pytorch import Decompositions
from coquant.passes.editing import fake_values


def trace(
    function: Callable[..., object], args: Any, inputs: list[Node], decompositions: Decompositions
) -> GraphModule:
    """`function(*args)` as a graph from `inputs`, which are the nodes among `args`."""

    def call(*values: Argument) -> object:
        return function(*map_arg(args, dict(zip(inputs, values, strict=True)).__getitem__))

    values, mode = fake_values(inputs)
    with mode, torch.no_grad():
        # Copied nodes share their stand-in, which the tracer would take for one input.
        values = [v.detach() if isinstance(v, Tensor) else v for v in values]
        traced = make_fx(call, decompositions)(*values)
    traced.graph.eliminate_dead_code()
    return traced


def paste(
    graph: Graph, traced: GraphModule, inputs: list[Node], known: Mapping[Node, Node] | None = None
) -> Any:
    """Copies `traced` to the insertion point, but for its `known` nodes. Returns its results."""
    placeholders = dict(zip(traced.graph.find_nodes(op="placeholder"), inputs, strict=True))
    return graph.graph_copy(traced.graph, {**placeholders, **(known or {})})
