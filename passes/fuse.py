"""Query, key and value in one product; gate and up in another."""

import torch
from torch.fx import GraphModule, Node

from coquant.kernels import ops
from coquant.passes.editing import add, arguments, calls, finish, is_call, replace

aten = torch.ops.aten
_LISTS = ("low_codes", "high_codes", "scales", "biases")


def fuse_products(module: GraphModule) -> int:
    """Products of the same quantized tokens become one, whose result is sliced. The operator takes
    a list of weights, so none is copied."""
    groups: dict[object, list[Node]] = {}
    for node in calls(module, ops.product.default):
        given = arguments(node)
        if all(_is_constant(tensor) for name in _LISTS for tensor in given[name]):
            key = tuple(given[name] for name in ("codes", "token_scales", "stored_bits", "dtype"))
            groups.setdefault(key, []).append(node)
    fusable = [group for group in groups.values() if len(group) > 1]
    for group in fusable:
        _fuse(group)
    return finish(module, len(fusable))


def _is_constant(node: Node | None) -> bool:
    """Known before anything runs, so that it can move up to the first product."""
    if is_call(node, torch.ops.export.access_subclass_inner_tensor.default):
        return _is_constant(node.args[0])  # type: ignore[union-attr,arg-type]
    return node is None or node.op in ("placeholder", "get_attr")


def _hoist(node: Node | None, before: Node) -> None:
    if node is not None and node > before:
        for source in node.all_input_nodes:
            _hoist(source, before)
        before.prepend(node)


def _fuse(group: list[Node]) -> None:
    first, graph = group[0], group[0].graph
    given = [*map(arguments, group)]
    lists = {name: [tensor for arguments in given for tensor in arguments[name]] for name in _LISTS}
    for tensors in lists.values():
        for tensor in tensors:
            _hoist(tensor, first)
    slices, start = [], 0
    with graph.inserting_before(first):
        fused = add(graph, ops.product.default, *(given[0] | lists).values())
        for node in group:
            stop = start + int(node.meta["val"].shape[-1])
            # Readers may rely on a contiguous result. A compiler drops the copy where it can.
            slices.append(
                add(
                    graph, aten.clone.default, add(graph, aten.slice.Tensor, fused, -1, start, stop)
                )
            )
            start = stop
    for node, result in zip(group, slices, strict=True):
        replace(node, result)
