"""Rounds one subspace of a token to its grid."""

import triton
import triton.language as tl

BLOCK = tl.constexpr(2048)


@triton.jit
def nearest(x: tl.tensor) -> tl.tensor:
    return (x + 12582912.0) - 12582912.0  # to even; 1.5 × 2²³ leaves no bits for a fraction


@triton.jit
def quantize(
    z_ptr: tl.tensor,
    codes_ptr: tl.tensor,
    step_ptr: tl.tensor,
    width: tl.tensor,
    clip: tl.tensor,
    bits: tl.tensor,
) -> None:
    lows, highs, poison = (tl.zeros([BLOCK], tl.float32),) * 3
    for start in range(0, width, BLOCK):
        k = start + tl.arange(0, BLOCK)
        z = tl.load(z_ptr + k, k < width, 0.0)
        lows, highs, poison = tl.minimum(lows, z), tl.maximum(highs, z), poison + z * 0.0
    least, most, levels = tl.min(lows), tl.max(highs), (1 << bits) - 1.0
    zero = nearest(-least / tl.maximum(most - least, 1e-37) * levels)
    step = tl.where(bits == 8, tl.maximum(most, -least) / 127, (most - least) * clip / levels)
    bottom, top = tl.where(bits == 8, -127.0, -zero), tl.where(bits == 8, 127.0, levels - zero)
    step += tl.sum(poison)  # NaN if any value is not finite
    tl.store(step_ptr, step)
    for start in range(0, width, BLOCK):
        k = start + tl.arange(0, BLOCK)
        scaled = tl.load(z_ptr + k, k < width, 0.0) / tl.where(step > 0, step, 1.0)
        codes = tl.where(step > 0, nearest(tl.minimum(tl.maximum(scaled, bottom), top)), 0.0)
        tl.store(codes_ptr + k, codes.to(tl.int8), k < width)
