"""Lets any code read a packed weight as floats, and lets no write vanish into a copy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, Self

import torch
from torch import Tensor

from coquant._compat.pytorch import DisableTorchFunctionSubclass, make_wrapper_subclass, schema_of

# These read a tensor's memory without passing through the dispatcher.
RAW_READS = (
    Tensor.numpy,
    Tensor.tolist,
    Tensor.__array__,
    Tensor.__dlpack__,
    Tensor.__format__,
    torch.to_dlpack,
)
RAW_WRITES = (Tensor.apply_, Tensor.map_, Tensor.map2_)


def refuse_write(what: object) -> NoReturn:
    raise ValueError(
        f"A weight packed by coquant cannot be changed by {what}; it can only be scaled, as a "
        "whole or by row. Change the float model and quantize it again, or work on the weight's "
        "dequantize()."
    )


class ReadOnly(Tensor):
    """A view of a packed weight, such as its transpose or a row. It holds a copy of the values,
    so a write to it would not reach the weight."""

    floats: Tensor

    def __new__(cls, floats: Tensor) -> Self:
        view = make_wrapper_subclass(
            cls, floats.shape, floats.stride(), dtype=floats.dtype, device=floats.device
        )
        view.floats = floats
        return view

    def dequantize(self) -> Tensor:
        return self.floats.clone()

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.floats)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.floats.__reduce_ex__(protocol)

    def __deepcopy__(self, _memo: object) -> Tensor:
        return self.dequantize()

    @classmethod
    def __torch_function__(cls, func: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in RAW_WRITES and isinstance(args[0], cls):
            refuse_write(func.__name__)
        if func in (*RAW_READS, *RAW_WRITES, *_STORAGE):
            args = _mapped(args, cls, _floats)
        with DisableTorchFunctionSubclass():
            return func(*args, **kwargs or {})

    @classmethod
    def __torch_dispatch__(cls, func: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return run_on_floats(func, args, kwargs or {}, cls, _floats)


_STORAGE = (Tensor.data_ptr, Tensor.untyped_storage, Tensor.storage, Tensor.share_memory_)


def _floats(view: ReadOnly) -> Tensor:
    return view.floats


def run_on_floats(
    operator: Any,
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    kind: type,
    floats_of: Callable[[Any], Tensor],
) -> Any:
    """Run an ATen operator on the values of those operands that are of `kind`."""
    parameters = schema_of(operator).arguments
    given = dict(zip((parameter.name for parameter in parameters), args, strict=False), **kwargs)
    for parameter in parameters:
        if parameter.alias_info is not None and parameter.alias_info.is_write:
            _mapped(given.get(parameter.name), kind, lambda _: refuse_write(operator))
    operands = _mapped(args, kind, floats_of)
    result = operator(*operands, **{k: _mapped(v, kind, floats_of) for k, v in kwargs.items()})
    if not operator.is_view or not isinstance(args[0], kind) or torch.compiler.is_compiling():
        return result
    memory = operands[0].untyped_storage()  # `reshape` and `to` may or may not have copied

    def guarded(output: Tensor) -> Tensor:
        return read_only(output, args[0]) if output.untyped_storage() is memory else output

    return _mapped(result, Tensor, guarded)


def read_only(floats: Tensor, source: Tensor) -> Tensor:
    # A view must be an inference tensor exactly if its source is, whatever the mode.
    with torch.inference_mode(source.is_inference()):
        return ReadOnly(floats)


def _mapped(value: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, list | tuple):
        return type(value)([_mapped(item, kind, change) for item in value])
    return change(value) if isinstance(value, kind) else value
