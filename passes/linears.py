"""Finds the linear layers of a float graph."""

from dataclasses import dataclass
from operator import attrgetter

import torch
from torch import Tensor
from torch.fx import GraphModule, Node

from coquant.passes.editing import arguments, is_call

aten = torch.ops.aten


@dataclass
class Linear:
    node: Node
    x: Node
    weight: Node
    bias: Node | None
    transposed: bool  # the stored weight is [inputs, outputs]

    @property
    def name(self) -> str:
        return str(self.weight.target).removesuffix(".weight")

    @property
    def source(self) -> Node:
        """Its input, before any views. Linears with one source share a site."""
        source = self.x
        while is_call(source, aten.view.default):
            viewed = source.all_input_nodes[0]
            if viewed.meta["val"].shape[-1] != source.meta["val"].shape[-1]:
                break
            source = viewed
        return source

    def matrix(self, module: GraphModule) -> Tensor:
        """`[outputs, inputs]`."""
        weight = attrgetter(str(self.weight.target))(module).detach()
        if not weight.isfinite().all():
            raise ValueError(f"{self.weight.target} holds NaN or infinity; repair the weights.")
        return weight.T if self.transposed else weight


def find_linears(module: GraphModule) -> list[Linear]:
    return [linear for node in module.graph.nodes if (linear := _match(node))]


def _match(node: Node) -> Linear | None:
    """A product with a stored matrix, as `export` and its decompositions write one."""
    if is_call(node, aten.linear.default):
        x, weight, bias = arguments(node).values()
        transposed = False
    elif is_call(node, aten.addmm.default) and not node.kwargs:
        (bias, x, weight), transposed = node.args, True
    elif is_call(node, aten.mm.default, aten.matmul.default):
        (x, weight), bias, transposed = node.args, None, True
    else:
        return None
    if is_call(weight, aten.t.default, aten.numpy_T.default) or (
        is_call(weight, aten.permute.default) and list(weight.args[1]) == [1, 0]
    ):
        weight, transposed = weight.args[0], not transposed
    fits = bias is None or bias.meta["val"].shape == node.meta["val"].shape[-1:]
    is_matrix = weight.op == "get_attr" and weight.meta["val"].dim() == 2
    return Linear(node, x, weight, bias, transposed) if is_matrix and fits else None
