"""The cache's buffers and the masks differ in size from call to call. While a step is traced the
model gets empty tensors in their place, which it may hand to our attention but not look into."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from coquant.kernels import ops
from coquant.runtime.replay.errors import Unreplayable

MaskMaker = Callable[[dict[str, Any]], Tensor]  # takes the options of transformers' mask function

_LOOKED = "the model looks into its cache, or at the attention mask"
_CASTS: set[object] = {Tensor.to, Tensor.bool, Tensor.contiguous}
_SAME_AT_EVERY_STEP = {
    Tensor.dim,
    Tensor.is_floating_point,
    *(getattr(Tensor, name).__get__ for name in ("device", "dtype", "is_cpu", "ndim")),
    Tensor.requires_grad.__get__,  # type: ignore[attr-defined]
}


class Unknown:
    """A size that differs from step to step. It is good only for asking for a mask."""

    def __init__(self, make_mask: MaskMaker | None = None) -> None:
        self.make_mask = make_mask

    def _refuse(self, *_: object) -> NoReturn:
        raise Unreplayable(_LOOKED)

    __bool__ = __index__ = __eq__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = _refuse


@dataclass
class Placeholder:
    tensor: Tensor
    lengths: Tensor | None = None  # of a buffer that the step writes to
    window: int = 0  # of a sliding layer's buffer, or of a sliding mask
    make_mask: MaskMaker | None = None  # for a mask of this tensor's length
    obstacle: str | None = None  # why attention cannot take this mask


class Placeholders:
    def __init__(self) -> None:
        self.by_id: dict[int, Placeholder] = {}
        self.inputs: list[Tensor] = []  # those that stand for a tensor which the kernels read
        self._values: dict[int, Tensor | None] = {}

    def add(self, placeholder: Placeholder) -> Tensor:
        self.by_id[id(placeholder.tensor)] = placeholder
        return placeholder.tensor

    def add_input(self, placeholder: Placeholder, value: Tensor | None) -> Tensor:
        """The kernels get `value` in its place now, and the next of a replay's inputs later."""
        self.inputs.append(placeholder.tensor)
        self._values[id(placeholder.tensor)] = value
        return self.add(placeholder)

    def value_of(self, argument: object) -> object:
        return self._values.get(id(argument), argument)

    def among(self, values: Iterable[object]) -> bool:
        return any(
            self.among(value) if type(value) in (list, tuple) else id(value) in self.by_id  # type: ignore[arg-type]
            for value in values
        )

    def refuse_any(self, values: Iterable[object]) -> None:
        if self.among(values):
            raise Unreplayable(_LOOKED)

    def call(
        self, function: Callable[..., object], args: Sequence[Any], kwargs: Mapping[str, object]
    ) -> object:
        """`function`, with a placeholder among its arguments."""
        if function is ops.write_cache.default or function in _SAME_AT_EVERY_STEP:
            return function(*args, **kwargs)
        if function is ops.cache_attention.default:
            query, keys, values, mask, _lengths, _window, *rest = args
            return self._attend(query, keys, values, mask, *rest)
        if function is ops.attention.default:
            *operands, causal, sinks = args
            if not causal:
                return self._attend(*operands, sinks)
        if not args or (first := self.by_id.get(id(args[0]))) is None:
            raise Unreplayable(_LOOKED)
        if function == Tensor.shape.__get__:  # type: ignore[attr-defined]
            return tuple(size or Unknown(first.make_mask) for size in first.tensor.shape)
        if function in _CASTS and function(*args, **kwargs) is first.tensor:
            return first.tensor
        is_flattened = function is Tensor.view and args[1:] == (len(first.tensor), -1)
        if is_flattened and first.tensor.dim() == 2:
            return first.tensor
        raise Unreplayable(_LOOKED)

    def _attend(
        self, query: Tensor, keys: Tensor, values: Tensor, mask: Tensor | None, *rest: object
    ) -> Tensor:
        """Attention over all of a tensor becomes attention over the used rows of a buffer."""
        buffer, own_mask = self.by_id.get(id(keys)), self.by_id.get(id(mask))
        if buffer is None or id(values) not in self.by_id:
            raise Unreplayable(_LOOKED)
        if own_mask is not None and own_mask.obstacle:
            raise Unreplayable(own_mask.obstacle)
        if buffer.lengths is None:  # an encoder's keys
            return ops.cache_attention.default(query, keys, values, mask, None, 0, *rest)
        if own_mask is None and (mask is not None or query.shape[2] > 1):
            raise Unreplayable("the model makes an attention mask of its own")
        windows = [each.window for each in (buffer, own_mask) if each is not None and each.window]
        window = min(windows, default=0)
        return ops.cache_attention.default(query, keys, values, mask, buffer.lengths, window, *rest)


def empty_like(tensor: Tensor, dim: int) -> Tensor:
    """Its shape, but with nothing along the dimension that varies."""
    shape = list(tensor.shape)
    shape[dim] = 0
    return torch.empty(shape, dtype=tensor.dtype)
