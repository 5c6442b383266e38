"""Folds the elementwise step before a quantizer into it, which saves a pass over memory.

The quantizer computes in float32, so a half-precision model loses one rounding on the way.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import torch
from torch.fx import GraphModule, Node

from coquant.kernels import ops
from coquant.passes.editing import arguments, calls, finish, is_call, writes_in_place

aten = torch.ops.aten
_CASTS = (
    aten._to_copy.default,
    aten.to.dtype,
    aten.clone.default,
    torch.ops.prims.convert_element_type.default,
)
Prologue = dict[str, Any]  # the quantizer's new arguments, by name
Match = Prologue | None
Matcher = Callable[[Node, Node], Match]  # takes the two factors of the quantizer's input
Condition = Callable[[Prologue, list[Node]], bool]  # also takes the nodes that would be folded


def fuse_norms(module: GraphModule) -> int:
    """`gain * x * rsqrt(mean(x²) + epsilon)`, where only the quantizer reads it."""
    return _fold(module, [_match_norm])


def fuse_gated_activations(module: GraphModule) -> int:
    """`silu(gate) * x`, where only the quantizer reads it."""
    return _fold(module, [_match_gate])


def fold_prologues(module: GraphModule, condition: Condition) -> int:
    """Both of the above, for a back end that takes only some prologues."""
    return _fold(module, [_match_norm, _match_gate], condition)


def _fold(
    module: GraphModule, matchers: list[Matcher], condition: Condition = lambda *_: True
) -> int:
    nodes = list(module.graph.nodes)
    writes = dict(zip(nodes, accumulate(map(writes_in_place, nodes)), strict=True))  # so far
    folded = 0
    for node in calls(module, ops.project_quantize.default):
        given = arguments(node)
        if given["gate"] is not None or given["gain"] is not None or len(given["x"].users) > 1:
            continue
        matches = (match(*pair) for match in matchers for pair in _factors(given["x"]))
        found = next(filter(None, matches), None)
        if not found or _shape(found["x"]) != _shape(given["x"]):
            continue
        replaced = sorted(_between(given["x"], found))
        # After a write, the quantizer might read other values than those nodes did.
        if writes[replaced[0]] == writes[node] and condition(found, replaced):
            node.args, node.kwargs = tuple((given | found).values()), {}
            folded += 1
    return finish(module, folded)


def _between(node: Node, prologue: Prologue) -> set[Node]:
    """`node`, and all that computes it from the prologue's operands."""
    if node in prologue.values():
        return set()
    sources = (source for source in node.all_input_nodes if _is_tensor(source))
    return {node}.union(*(_between(source, prologue) for source in sources))


def _is_tensor(node: Node) -> bool:
    return isinstance(node.meta.get("val"), torch.Tensor)


def _uncast(node: Any) -> Any:
    """Look through copies and casts between float types."""
    while is_call(node, *_CASTS) and _plain_cast(node.args[0].meta["val"], node.meta["val"]):
        node = node.args[0]
    return node


def _plain_cast(source: torch.Tensor, result: torch.Tensor) -> bool:
    floats = (torch.float32, torch.bfloat16, torch.float16)
    return source.dtype in floats and result.dtype in floats and source.device == result.device


def _operands(node: Node | None, *targets: object) -> list[Any]:
    """The arguments of `node` if it calls one of `targets`, else nothing."""
    node = _uncast(node)
    return (
        [_uncast(arg) for arg in node.args] if is_call(node, *targets) and not node.kwargs else []
    )


def _factors(node: Node) -> list[tuple[Node, Node]]:
    pair = _operands(node, aten.mul.Tensor)
    is_product = pair and all(isinstance(factor, Node) for factor in pair)
    return [(pair[0], pair[1]), (pair[1], pair[0])] if is_product else []


def _shape(node: Node) -> list[str]:
    return [str(size) for size in node.meta["val"].shape]


def _match_norm(gain: Node, normalised: Node) -> Match:
    for x, factor in _factors(normalised):
        match _operands(next(iter(_operands(factor, aten.rsqrt.default)), None), aten.add.Tensor):
            case [mean, float(epsilon)] if (
                _is_mean_square(mean, x) and _shape(gain) == _shape(x)[-1:]
            ):
                return {"x": x, "gain": gain, "epsilon": epsilon}
    return None


def _is_mean_square(node: Node, x: Node) -> bool:
    match _operands(node, aten.mean.dim):
        case [square, [dim], True] if dim in (-1, len(_shape(x)) - 1):
            return _operands(square, aten.pow.Tensor_Scalar) == [x, 2]
    return False


def _match_gate(activated: Node, x: Node) -> Match:
    gate = _silu_input(activated)
    return {"x": x, "gate": gate} if gate is not None and _shape(gate) == _shape(x) else None


def _silu_input(node: Node) -> Node | None:
    """SiLU comes whole, or in either of the two ways that torch decomposes it."""
    for gate in _operands(node, aten.silu.default):
        return gate
    for gate, sigmoid in _factors(node):
        if _operands(sigmoid, aten.sigmoid.default) == [gate]:
            return gate
    match _operands(node, aten.div.Tensor):
        case [gate, denominator]:
            power, one = _operands(denominator, aten.add.Tensor) or (None, None)
            exponents = _operands(power, aten.exp.default)
            if one == 1 and exponents and _operands(exponents[0], aten.neg.default) == [gate]:
                return gate
    return None
