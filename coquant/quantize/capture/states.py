"""What a block leaves for the later ones: its output, and whatever it put into the lists and
dictionaries that it was given (Gemma 4's layers hand on their keys and values in one)."""

from collections.abc import Callable, MutableMapping
from typing import Any, TypedDict

from torch import Tensor

from coquant._compat.pytorch import tree_leaves, tree_map_only
from coquant.structure.watching import first_output


class State(TypedDict):
    output: Any
    containers: dict[int | str, Any]  # contents, by the argument's position or keyword


def call_for_state(forward: Callable[..., object], /, *args: object, **kwargs: object) -> State:
    output = forward(*args, **kwargs)
    contents = {
        place: list(container) if isinstance(container, list) else dict(container)
        for place, container in _containers(args, kwargs).items()
    }
    return State(output=output, containers=contents)


def restore(
    state: State,
    args: tuple[object, ...],
    kwargs: dict[str, object],
    for_output: Callable[[Tensor], Tensor],
    for_contents: Callable[[Tensor], Tensor],
) -> Any:
    """Does to a call's arguments what the block did, and returns its output. The two functions
    convert the stored tensors."""
    for place, container in _containers(args, kwargs).items():
        contents = tree_map_only(Tensor, for_contents, state["containers"][place])
        if isinstance(container, list):
            container[:] = contents
        else:
            container.update(contents)
    return tree_map_only(Tensor, for_output, state["output"])


def _containers(args: tuple[object, ...], kwargs: dict[str, object]) -> dict[int | str, Any]:
    places: list[tuple[int | str, Any]] = [*enumerate(args), *kwargs.items()]
    return {p: value for p, value in places if isinstance(value, list | MutableMapping)}


def hidden_of(state: State) -> Tensor:
    return first_output(state["output"])


def tensors_of(state: State) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(state) if isinstance(leaf, Tensor)]


def is_storable(value: Any) -> bool:
    """Plain data, which a file can hold with no code."""
    if type(value) in (dict, list, tuple):
        return all(map(is_storable, value.items() if isinstance(value, dict) else value))
    return value is None or isinstance(value, Tensor | int | float | str)
