"""Replaces our operators by their traced implementations."""

from collections.abc import Callable
from operator import getitem

from torch.fx import GraphModule, Node

from coquant._compat.pytorch import (
    Decompositions,
    core_decompositions,
    functionalized,
    inductor_decompositions,
)
from coquant.kernels import ops, reference
from coquant.kernels.operators import gpu_kernels, triton_kernels
from coquant.passes.editing import arguments, calls, finish, replace
from coquant.passes.quantizers import insert_quantizers
from coquant.passes.tracing import paste, trace

REFERENCES = {
    getattr(ops, name).default: getattr(reference, name)
    for name in ("project_quantize", "product", "embedding", "pack_cache", "attention")
}


def lower_to_aten(module: GraphModule) -> int:
    """Core ATen only, for runtimes that lack our operators. Weights stay packed, and the graph
    unpacks them."""
    insert_quantizers(module)
    nodes = calls(module, *REFERENCES)
    for node in nodes:
        _inline(module, node, REFERENCES[node.target], core_decompositions())
    return finish(module, len(nodes))


def lower_to_triton(module: GraphModule, device: str = "cuda") -> int:
    """For Inductor: on `device`, our Triton kernels become nodes that it schedules, and the
    operators that have none become elementwise code that it fuses."""
    nodes = [
        n
        for n in calls(module, *REFERENCES)
        if n.all_input_nodes[0].meta["val"].device.type == device
    ]
    for node in nodes:
        fallback, place = REFERENCES[node.target], node.all_input_nodes[0].meta["val"].device
        kernels = gpu_kernels(place) if device == "cuda" else triton_kernels()
        _inline(
            module,
            node,
            getattr(kernels, fallback.__name__, fallback),
            inductor_decompositions(),
        )
    return finish(module, len(nodes))


def _inline(
    module: GraphModule,
    node: Node,
    function: Callable[..., object],
    decompositions: Decompositions,
) -> None:
    inputs, given = node.all_input_nodes, tuple(arguments(node).values())
    traced = trace(functionalized(function), given, inputs, decompositions)
    with module.graph.inserting_before(node):
        result = paste(module.graph, traced, inputs)
    if isinstance(result, Node):
        replace(node, result)
        return
    for user in list(node.users):
        assert user.target is getitem
        replace(user, result[user.args[1]])
    module.graph.erase_node(node)
