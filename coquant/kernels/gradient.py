"""Rounding has no gradient, so one goes straight through it: a packed layer's backward pass is that
of the float layer which its codes stand for. The codes themselves get none."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from coquant.formats.packing import HIGH, LOW, TILE, high_stored_bits, unpack
from coquant.kernels import ops

if TYPE_CHECKING:
    from coquant.kernels.packed_linear import PackedLinear

_SLICE = 2**20  # weights that are in floats at one time


def wants_gradient(*tensors: Tensor | None) -> bool:
    """An exported program is for inference, whatever the mode that it is traced in."""
    if not torch.is_grad_enabled() or torch.compiler.is_exporting():
        return False
    return any(tensor is not None and tensor.requires_grad for tensor in tensors)


class _Replaced(torch.autograd.Function):
    @staticmethod
    def forward(ctx: object, value: Tensor, _surrogate: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: object, gradient: Tensor) -> tuple[None, Tensor]:
        return None, gradient


def straight_through(value: Tensor, surrogate: Tensor) -> Tensor:
    """Exactly `value`, whose gradient goes to `surrogate`."""
    return _Replaced.apply(value, surrogate)


class LinearWithGradient(torch.autograd.Function):
    """Saves no activation and no float weight: the backward pass needs only the codes."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, bias: Tensor | None, linear: "PackedLinear") -> Tensor:
        ctx.linear = linear
        return ops.linear.default(x, bias, *linear.operands)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        rows = gradient.reshape(-1, gradient.shape[-1]).float()
        for_x = for_bias = None
        if ctx.needs_input_grad[0]:
            for_x = _times_weight(rows, ctx.linear).to(gradient.dtype)
            for_x = for_x.view(*gradient.shape[:-1], for_x.shape[1])
        if ctx.needs_input_grad[1]:
            for_bias = rows.sum(0).to(gradient.dtype)
        return for_x, for_bias, None


def _times_weight(rows: Tensor, linear: "PackedLinear") -> Tensor:
    """`[tokens, outputs]` -> `[tokens, width]`. The transform is undone on the tokens, which are
    usually fewer than the weight's rows."""
    transform, codes = linear.transform, linear.codes
    low = transform.width - transform.high
    with torch.autocast(rows.device.type, enabled=False):
        parts = [_times_levels(rows, codes.scales[LOW], codes.low_codes, codes.stored_bits, low)]
        if codes.high_codes is not None:
            bits = high_stored_bits(codes.high_codes, transform.high)
            parts.append(
                _times_levels(rows, codes.scales[HIGH], codes.high_codes, bits, transform.high)
            )
        return transform.restore(torch.cat(parts, 1))


# An operator, or a compiler would unroll the loop and might keep every slice.
@torch.library.custom_op("coquant_floats::times_levels", mutates_args=())
def _times_levels(rows: Tensor, scales: Tensor, codes: Tensor, bits: int, width: int) -> Tensor:
    tiles = max(1, _SLICE // (TILE * width))
    total = rows.new_zeros(len(rows), width)
    for first in range(0, len(codes), tiles):
        outputs = slice(first * TILE, (first + tiles) * TILE)
        scaled = rows[:, outputs] * scales[outputs]
        levels = unpack(codes[first : first + tiles], bits, scaled.shape[1], width)
        total = torch.addmm(total, scaled, levels)
    return total


@_times_levels.register_fake
def _(rows: Tensor, scales: Tensor, codes: Tensor, bits: int, width: int) -> Tensor:
    return rows.new_empty(rows.shape[0], width)
