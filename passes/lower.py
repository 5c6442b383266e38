"""Replaces our operators by their traced implementations."""

from collections.abc import Callable
from operator import getitem
from typing import Any

import torch
from torch._decomp import core_aten_decompositions
from torch._subclasses.functional_tensor import FunctionalTensorMode, dispatch_functionalize
from torch.fx import GraphModule, Node, map_arg
from torch.fx.experimental.proxy_tensor import make_fx

from coquant.kernels import ops, reference
from coquant.kernels.operators import triton_kernels
from coquant.passes.editing import arguments, calls, fake_values, finish, replace
from coquant.passes.quantizers import insert_quantizers

_OPERATORS = ("project_quantize", "product", "embedding", "pack_cache", "attention")


def lower_to_aten(module: GraphModule) -> int:
    """Core ATen only, for runtimes that lack our operators. Weights stay packed, and the graph
    unpacks them."""
    insert_quantizers(module)
    lowered = 0
    for name in _OPERATORS:
        for node in calls(module, getattr(ops, name).default):
            _inline(module, node, getattr(reference, name), core_aten_decompositions())
            lowered += 1
    return finish(module, lowered)


def lower_to_triton(module: GraphModule, device: str = "cuda") -> int:
    """For Inductor: on `device`, our Triton kernels become nodes that it schedules, and the
    operators that have none become elementwise code that it fuses."""
    from torch._inductor.decomposition import select_decomp_table

    lowered = 0
    for name in _OPERATORS:
        for node in calls(module, getattr(ops, name).default):
            if node.all_input_nodes[0].meta["val"].device.type == device and triton_kernels():
                implementation = getattr(triton_kernels(), name, getattr(reference, name))
                _inline(module, node, implementation, select_decomp_table())
                lowered += 1
    return finish(module, lowered)


def _inline(
    module: GraphModule, node: Node, function: Callable[..., Any], decompositions: Any
) -> None:
    inputs, given = node.all_input_nodes, tuple(arguments(node).values())

    def call(*values: Any) -> Any:
        return function(*map_arg(given, dict(zip(inputs, values, strict=True)).__getitem__))

    values, mode = fake_values(inputs)
    with mode, torch.no_grad():
        traced = make_fx(dispatch_functionalize(call, FunctionalTensorMode()), decompositions)(
            *values
        )
    traced.graph.eliminate_dead_code()
    for constant in traced.graph.find_nodes(op="get_attr"):
        name = f"_{node.name}{constant.target}"
        module.register_buffer(name, getattr(traced, constant.target))
        constant.target = name
    placeholders = dict(zip(traced.graph.find_nodes(op="placeholder"), inputs, strict=True))
    with module.graph.inserting_before(node):
        result: Any = module.graph.graph_copy(traced.graph, placeholders)
    if isinstance(result, Node):
        replace(node, result)
        return
    for user in list(node.users):
        assert user.target is getitem
        replace(user, result[user.args[1]])
    module.graph.erase_node(node)
