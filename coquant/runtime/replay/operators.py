"""Puts an ATen call on the native plan, where that gives ATen's own bits."""

import functools
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from coquant._compat.pytorch import OpOverload, schema_of
from coquant.runtime.replay.native import NativePlan

aten = torch.ops.aten
_ARITHMETIC = {
    aten.add.Tensor: "add",
    aten.add_.Tensor: "add",
    aten.sub.Tensor: "sub",
    aten.mul.Tensor: "mul",
    aten.mul_.Tensor: "mul",
    aten.div.Tensor: "div",
}
_SIGNS = {aten.add.Tensor: 1, aten.sub.Tensor: -1}
_COPIES = {aten.clone.default, aten._to_copy.default, aten.lift_fresh.default}
_ROWWISE = {
    aten.mean.dim,
    aten.sum.dim_IntList,
    aten.native_layer_norm.default,
    aten._softmax.default,
    aten.topk.default,
}
# A plan's steps run on one thread. Up to here ATen's do too, so no sum is split differently.
MOST_SERIAL = 16384
# ATen finishes a row that is not a multiple of this with scalar code, whose last bit may differ.
WHOLE_VECTORS = 64


def record_native(
    plan: NativePlan,
    operator: OpOverload,
    args: Sequence[object],
    kwargs: Mapping[str, object],
    results: Sequence[Tensor],
) -> bool:
    """Runs and records `operator` into `results`, or returns False having done nothing."""
    x, out = args[0] if args else None, results[0]
    if operator in _COPIES:
        plan.copy(out, x)
        return True
    if operator is aten.cat.default:
        _concatenate(plan, out, *args, **kwargs)  # type: ignore[arg-type]
        return True
    if (
        isinstance(x, Tensor)
        and not kwargs
        and _record_arithmetic(plan, operator, out, x, args[1:])
    ):
        return True
    if isinstance(x, Tensor) and _is_tabulated(operator, out, x, [*args[1:], *kwargs.values()]):
        plan.look_up(out, x, table_of(operator, x.dtype, *args[1:], **kwargs))
        return True
    return _record_call(plan, operator, args, kwargs, results)


def _is_tabulated(operator: OpOverload, out: Tensor, x: Tensor, rest: Sequence[object]) -> bool:
    """Whether it maps each 16-bit float to another."""
    is_function = torch.Tag.pointwise in operator.tags and not schema_of(operator).is_mutable
    is_half = x.dtype == out.dtype and x.dtype in (torch.bfloat16, torch.float16)
    is_whole = (
        x.is_contiguous()
        and out.is_contiguous()
        and x.dim() > 0
        and x.shape[-1] % WHOLE_VECTORS == 0
    )
    return is_function and is_half and is_whole and all(isinstance(v, float | str) for v in rest)


@functools.lru_cache(maxsize=32)
def table_of(operator: OpOverload, dtype: torch.dtype, *args: object, **kwargs: object) -> Tensor:
    """Its result for every bit pattern."""
    return operator(torch.arange(1 << 16).to(torch.int16).view(dtype), *args, **kwargs)


def _concatenate(plan: NativePlan, out: Tensor, parts: list[Tensor], dim: int = 0) -> None:
    start = 0
    for part in filter(Tensor.numel, parts):
        plan.copy(out.narrow(dim, start, part.shape[dim]), part)
        start += part.shape[dim]


def _record_arithmetic(
    plan: NativePlan, operator: OpOverload, out: Tensor, x: Tensor, rest: Sequence[object]
) -> bool:
    is_float32 = x.dtype == out.dtype == torch.float32
    if operator is aten.neg.default:
        return plan.arithmetic("mul", out, x, torch.tensor(-1.0))
    if operator is aten.pow.Tensor_Scalar and rest[0] == 2 and is_float32:
        return plan.arithmetic("mul", out, x, x)
    if operator is aten.rsqrt.default and is_float32:
        return plan.arithmetic("rsqrt", out, x, x)
    if operator is aten.mean.dim and is_float32 and x.numel():
        is_serial = (x.shape[-1] if rest[0] == [-1] else x.numel()) <= MOST_SERIAL
        return is_serial and _record_mean(plan, out, x, *rest)
    if operator not in _ARITHMETIC or len(rest) != 1:
        return False
    y = rest[0]
    if isinstance(y, int | float) and is_float32:
        y = torch.tensor(y, dtype=torch.float32)
    # ATen rounds a wider operand, or a number, to a half-precision result's type in its own ways.
    alike = isinstance(y, Tensor) and (out.dtype == torch.float32 or x.dtype == y.dtype)
    return alike and plan.arithmetic(_ARITHMETIC[operator], out, x, y)


def _record_mean(
    plan: NativePlan, out: Tensor, x: Tensor, dims: object, keepdim: object = False
) -> bool:
    if dims == [-1] and x.is_contiguous() and plan.has_atens_mean(x.shape[-1]):
        plan.mean(out, x)
        return True
    count = torch.tensor(x.numel() // out.numel(), dtype=torch.float32)
    if not plan.call(aten.sum.IntList_out, (x, dims, keepdim, None, out)):
        return False
    if not plan.arithmetic("div", out, out, count):
        plan.call(aten.div.out, (out, count, out))
    return True


def _record_call(
    plan: NativePlan,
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
    for index, argument in enumerate(schema.arguments):
        if str(argument.type) == "Tensor" and isinstance(number := values[index], int | float):
            values[index] = _as_tensor(number, values)
    match values:
        case Tensor() as a, Tensor() as b, int(alpha) | float(alpha) if operator in _SIGNS:
            if is_real := results[0].is_floating_point():
                plan.add(results[0], a, b, _SIGNS[operator] * alpha)
            return is_real
        case Tensor() as base, int(power) | float(power) if operator is aten.pow.Tensor_Scalar:
            if is_real := base.is_floating_point():
                plan.power(results[0], base, power)
            return is_real
    return plan.call(overload, (*values, *results))


def _as_tensor(number: int | float, others: Sequence[object]) -> object:
    """A tensor that acts beside `others` as the number does, if there is one."""
    tensor = torch.tensor(number, dtype=torch.float64 if isinstance(number, float) else None)
    tensors = [other for other in others if isinstance(other, Tensor)]
    alike = all(torch.result_type(x, tensor) == torch.result_type(x, number) for x in tensors)
    return tensor if tensors and alike else number


def _is_small(value: object) -> bool:
    if isinstance(value, Tensor):
        return value.numel() <= MOST_SERIAL
    if isinstance(value, list):
        return {*map(type, value)} == {int}
    return isinstance(value, int | float | str | None)


@functools.cache
def _out_overload(operator: OpOverload) -> OpOverload | None:
    """The overload with the same arguments that writes its results where it is told."""
    if torch.Tag.pointwise not in operator.tags and operator not in _ROWWISE:
        return None
    wanted = [(argument.name, str(argument.type)) for argument in schema_of(operator).arguments]
    for name in operator.overloadpacket.overloads() if operator.namespace == "aten" else ():
        overload = getattr(operator.overloadpacket, name)
        arguments = schema_of(overload).arguments
        inputs = [(a.name, str(a.type)) for a in arguments if not a.is_out]
        if inputs == wanted and len(arguments) > len(inputs):
            return overload
    return None
