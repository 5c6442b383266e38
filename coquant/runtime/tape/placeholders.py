"""Histories and masks grow with every token. While a step is recorded the model gets empty tensors
in their place, which it may hand to our attention but not look into."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NoReturn

import torch
from torch import Tensor

from coquant.kernels import ops
from coquant.runtime.tape.errors import Untapeable
from coquant.runtime.tape.native import NativeTape

_LOOKED = "the model looks at its cache's length or at the attention mask"
_CASTS: set[object] = {Tensor.to, Tensor.bool}
_SAME_AT_EVERY_STEP = {
    Tensor.dim,
    *(getattr(Tensor, name).__get__ for name in ("device", "dtype", "is_cpu", "ndim")),
    Tensor.requires_grad.__get__,  # type: ignore[attr-defined]
}


class Unknown:
    """A size that differs from step to step. Arithmetic on it raises by itself."""

    def __eq__(self, _other: object) -> NoReturn:
        raise Untapeable(_LOOKED)

    def __bool__(self) -> NoReturn:
        raise Untapeable(_LOOKED)


class Placeholders:
    def __init__(self, native: NativeTape) -> None:
        self.native = native
        self.tensors: dict[int, Tensor] = {}
        self.padding: Tensor | None = None

    def add_input(self, placeholder: Tensor, value: Tensor | None) -> Tensor:
        """The kernels get `value` in its place now, and the next of a replay's inputs later."""
        self.tensors[id(placeholder)] = placeholder
        self.native.add_input(placeholder, value)
        return placeholder

    def add_padding(self, batch: int) -> Tensor:
        """For the model's `attention_mask`, which only transformers' mask function may get."""
        self.padding = torch.empty(batch, 0, dtype=torch.bool)
        self.tensors[id(self.padding)] = self.padding
        return self.padding

    def among(self, values: Iterable[object]) -> bool:
        return any(
            self.among(value) if type(value) in (list, tuple) else id(value) in self.tensors  # type: ignore[arg-type]
            for value in values
        )

    def refuse_any(self, values: Iterable[object]) -> None:
        if self.among(values):
            raise Untapeable(_LOOKED)

    def call(
        self, function: Callable[..., object], args: Sequence[object], kwargs: Mapping[str, object]
    ) -> object:
        """`function`, with a placeholder among its arguments."""
        if function is ops.attention.default or function in _SAME_AT_EVERY_STEP:
            return function(*args, **kwargs)
        first = args[0] if args else None
        if function == Tensor.shape.__get__ and isinstance(first, Tensor):  # type: ignore[attr-defined]
            return tuple(size or Unknown() for size in first.shape)
        if function in _CASTS and function(*args, **kwargs) is first:
            return first
        if function is Tensor.view and first is self.padding and args[1:] == (len(first), -1):  # type: ignore[arg-type]
            return first
        raise Untapeable(_LOOKED)
