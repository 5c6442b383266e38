"""Puts an ATen call on the native tape, where that gives ATen's own bits."""

import functools
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from coquant.internals import OpOverload, schema_of
from coquant.runtime.tape.native import NativeTape

aten = torch.ops.aten
_ARITHMETIC = {
    aten.add.Tensor: "add",
    aten.add_.Tensor: "add",
    aten.sub.Tensor: "sub",
    aten.mul.Tensor: "mul",
    aten.mul_.Tensor: "mul",
    aten.div.Tensor: "div",
}
_COPIES = {aten.clone.default, aten._to_copy.default, aten.lift_fresh.default}
_ROWWISE = {
    aten.mean.dim,
    aten.sum.dim_IntList,
    aten.native_layer_norm.default,
    aten._softmax.default,
    aten.topk.default,
}
# A tape's steps run on one thread. Up to here ATen's do too, so no sum is split differently.
_MOST_SERIAL = 16384


def record_native(
    tape: NativeTape,
    operator: OpOverload,
    args: Sequence[object],
    kwargs: Mapping[str, object],
    results: Sequence[Tensor],
) -> bool:
    """Runs and records `operator` into `results`, or returns False having done nothing."""
    x, out = args[0] if args else None, results[0]
    if operator in _COPIES:
        tape.copy(out, x)
        return True
    if operator is aten.cat.default:
        _concatenate(tape, out, *args, **kwargs)  # type: ignore[arg-type]
        return True
    if (
        isinstance(x, Tensor)
        and not kwargs
        and _record_arithmetic(tape, operator, out, x, args[1:])
    ):
        return True
    return _record_call(tape, operator, args, kwargs, results)


def _concatenate(tape: NativeTape, out: Tensor, parts: list[Tensor], dim: int = 0) -> None:
    start = 0
    for part in filter(Tensor.numel, parts):
        tape.copy(out.narrow(dim, start, part.shape[dim]), part)
        start += part.shape[dim]


def _record_arithmetic(
    tape: NativeTape, operator: OpOverload, out: Tensor, x: Tensor, rest: Sequence[object]
) -> bool:
    is_float32 = x.dtype == out.dtype == torch.float32
    if operator is aten.neg.default:
        return tape.arithmetic("mul", out, x, torch.tensor(-1.0))
    if operator is aten.pow.Tensor_Scalar and rest[0] == 2 and is_float32:
        return tape.arithmetic("mul", out, x, x)
    if operator is aten.rsqrt.default and is_float32:
        return tape.arithmetic("rsqrt", out, x, x)
    if operator is aten.mean.dim and is_float32 and 0 < x.numel() <= _MOST_SERIAL:
        return _record_mean(tape, out, x, *rest)
    if operator not in _ARITHMETIC or len(rest) != 1:
        return False
    y = rest[0]
    if isinstance(y, int | float) and is_float32:
        y = torch.tensor(y, dtype=torch.float32)
    # ATen rounds a wider operand, or a number, to a half-precision result's type in its own ways.
    alike = isinstance(y, Tensor) and (out.dtype == torch.float32 or x.dtype == y.dtype)
    return alike and tape.arithmetic(_ARITHMETIC[operator], out, x, y)


def _record_mean(
    tape: NativeTape, out: Tensor, x: Tensor, dims: object, keepdim: object = False
) -> bool:
    count = torch.tensor(x.numel() // out.numel(), dtype=torch.float32)
    tape.call("aten::sum", "IntList_out", (x, dims, keepdim, None, out))
    if not tape.arithmetic("div", out, out, count):
        tape.call("aten::div", "out", (out, count, out))
    return True


def _record_call(
    tape: NativeTape,
    operator: OpOverload,
    args: Sequence[object],
    kwargs: Mapping[str, object],
    results: Sequence[Tensor],
) -> bool:
    if (overload := _out_overload(operator)) is None:
        return False
    schema = schema_of(operator)
    values = [*args, *(kwargs.get(a.name, a.default_value) for a in schema.arguments[len(args) :])]
    if not all(map(_is_small, [*values, *results])):
        return False
    tape.call(schema.name, overload, (*values, *results))
    return True


def _is_small(value: object) -> bool:
    if isinstance(value, Tensor):
        return value.numel() <= _MOST_SERIAL
    if isinstance(value, list):
        return {*map(type, value)} == {int}
    return isinstance(value, int | float | str | None)


@functools.cache
def _out_overload(operator: OpOverload) -> str | None:
    """The overload with the same arguments that writes its results where it is told."""
    if torch.Tag.pointwise not in operator.tags and operator not in _ROWWISE:
        return None
    wanted = [(argument.name, str(argument.type)) for argument in schema_of(operator).arguments]
    for name in operator.overloadpacket.overloads() if operator.namespace == "aten" else ():
        arguments = schema_of(getattr(operator.overloadpacket, name)).arguments
        inputs = [(a.name, str(a.type)) for a in arguments if not a.is_out]
        if inputs == wanted and len(arguments) > len(inputs):
            return name
    return None
