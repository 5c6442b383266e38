"""The few graph edits that the passes share."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from operator import getitem
from typing import Any

from torch import Tensor
from torch.fx import Graph, GraphModule, Node, map_arg
from torch.fx.node import Argument

from coquant._compat.pytorch import OpOverload, detect_fake_mode, schema_of


def calls(module: GraphModule, *targets: object) -> list[Node]:
    return [node for node in module.graph.nodes if is_call(node, *targets)]


def is_call(node: object, *targets: object) -> bool:
    return isinstance(node, Node) and node.op == "call_function" and node.target in targets


def writes_in_place(node: Node) -> bool:
    return isinstance(node.target, OpOverload) and schema_of(node.target).is_mutable


def arguments(node: Any) -> dict[str, Any]:
    return named_arguments(node.target, node.args, node.kwargs)


def named_arguments(
    operator: OpOverload, args: Sequence[object], kwargs: Mapping[str, object]
) -> dict[str, Any]:
    """All of an operator's arguments, defaults included."""
    defaults = _defaults(operator)
    return defaults | dict(zip(defaults, args, strict=False)) | dict(kwargs)


@functools.cache
def _defaults(operator: OpOverload) -> dict[str, object]:
    return {argument.name: argument.default_value for argument in schema_of(operator).arguments}


def fake_values(args: Any) -> tuple[Any, Any]:
    """The stand-in tensors of nodes, and the mode in which to compute with them."""
    nodes: list[Node] = []
    map_arg(args, nodes.append)  # type: ignore[arg-type]
    values = [node.meta["val"] for node in nodes]
    are_plain = values and all(type(value) is Tensor and value.is_meta for value in values)
    if are_plain or (mode := detect_fake_mode(values)) is None:
        return map_arg(args, lambda node: node.meta["val"]), contextlib.nullcontext()
    # A module's weights may have been recorded as real tensors.
    return map_arg(args, lambda node: _in_mode(node.meta["val"], mode)), mode


def _in_mode(value: Any, mode: Any) -> Any:
    is_real = hasattr(value, "untyped_storage") and not hasattr(value, "fake_mode")
    return mode.from_tensor(value, static_shapes=True) if is_real else value


def add(graph: Graph, target: Callable[..., object], *args: Argument) -> Node:
    """A new call at the insertion point, with the shapes that later passes and Inductor read."""
    node = graph.call_function(target, args)
    values, mode = fake_values(args)
    with mode:
        node.meta["val"] = target(*values)
    return node


def add_item(graph: Graph, source: Node, index: int) -> Node:
    node = graph.call_function(getitem, (source, index))
    node.meta["val"] = source.meta["val"][index]
    return node


def replace(old: Node, new: Node) -> None:
    old.replace_all_uses_with(new)
    old.graph.erase_node(old)


def finish(module: GraphModule, changes: int) -> int:
    """Drops what nothing reads any more. torch's own way checks the whole graph each time."""
    if changes:
        for node in reversed(module.graph.nodes):
            if not node.users and not node.is_impure():
                module.graph.erase_node(node)
        module.recompile()
    return changes
