"""The mixed 4/8-bit product. Weights are unpacked to int8 in registers."""

import triton
import triton.language as tl

from coquant.formats.levels import NIBBLE_LEVELS

# The 16 levels, plus 32, as the bytes of two 64-bit constants.
FIRST_LEVELS, LAST_LEVELS = (
    tl.constexpr(int.from_bytes(bytes(level + 32 for level in half), "little"))
    for half in (NIBBLE_LEVELS[:8], NIBBLE_LEVELS[8:])
)
BLOCK_K = tl.constexpr(64)


@triton.jit
def _levels(
    packed_ptr: tl.tensor,
    rows: tl.tensor,
    k: tl.tensor,
    n: tl.tensor,
    inside: tl.tensor,
    BITS: tl.constexpr,
) -> tl.tensor:
    """The weights of inputs `k` and outputs `n`, from the layout of formats/packing.py."""
    place, step = packed_ptr + (n // 16).to(tl.int64) * rows * 64 + n % 16 * 4 + k % 4, k // 4
    if BITS == 8:
        levels = tl.load(place + step * 64, inside, 0)
    elif BITS == 4:
        code = (tl.load(place + step // 2 * 64, inside, 0).to(tl.int32) >> (step % 2 * 4)) & 15
        table = tl.where(code < 8, FIRST_LEVELS, LAST_LEVELS)
        levels = ((table >> (code % 8 * 8).to(tl.int64)) & 63) - 32
    else:
        own, fourth = tl.zeros(inside.shape, tl.int32), tl.zeros(inside.shape, tl.int32)
        for row in tl.static_range(3):
            byte = tl.load(place + (step // 4 * 3 + row) * 64, inside, 0).to(tl.int32)
            own = tl.where(step % 4 == row, byte & 63, own)
            fourth |= (byte >> 6) << (2 * row)
        levels = tl.where(step % 4 == 3, fourth, own) - 32
    return levels.to(tl.int8)


@triton.jit
def _sums(
    codes_ptr: tl.tensor,
    is_token: tl.tensor,
    packed_ptr: tl.tensor,
    rows: tl.tensor,
    n: tl.tensor,
    is_output: tl.tensor,
    width: tl.tensor,
    BITS: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
) -> tl.tensor:
    sums = tl.zeros([BLOCK_M, BLOCK_N], tl.int32)
    for start in range(0, width, BLOCK_K):
        k = start + tl.arange(0, BLOCK_K)
        x = tl.load(codes_ptr + k[None, :], is_token & (k[None, :] < width), 0)
        w = _levels(packed_ptr, rows, k[:, None], n, is_output & (k[:, None] < width), BITS)
        if BLOCK_M == 1:  # one token cannot fill a tensor core
            sums += tl.sum(tl.trans(x).to(tl.int32) * w.to(tl.int32), 0)[None, :]
        else:
            sums = tl.dot(x, w, sums, out_dtype=tl.int32)
    return sums.to(tl.float32)


@triton.jit
def product_kernel(
    codes_ptr: tl.tensor,
    steps_ptr: tl.tensor,
    low_ptr: tl.tensor,
    high_ptr: tl.tensor,
    scales_ptr: tl.tensor,
    bias_ptr: tl.tensor,
    out_ptr: tl.tensor,
    tokens: tl.tensor,
    width: tl.tensor,
    high: tl.tensor,
    low_rows: tl.tensor,
    outputs: tl.tensor,
    column: tl.tensor,
    out_stride: tl.tensor,
    BITS: tl.constexpr,
    BIASED: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
) -> None:
    m = (tl.program_id(0).to(tl.int64) * BLOCK_M + tl.arange(0, BLOCK_M))[:, None]
    n = (tl.program_id(1) * BLOCK_N + tl.arange(0, BLOCK_N))[None, :]
    is_token, is_output, low = m < tokens, n < outputs, width - high
    row_ptr = codes_ptr + m * width
    lows = _sums(row_ptr, is_token, low_ptr, low_rows, n, is_output, low, BITS, BLOCK_M, BLOCK_N)
    highs = _sums(
        row_ptr + low, is_token, high_ptr, (high + 3) // 4, n, is_output, high, 8, BLOCK_M, BLOCK_N
    )
    # The quantizer has taken the zero points off the codes, so only scales and offsets remain.
    y = lows * (tl.load(scales_ptr + n, is_output, 0.0) * tl.load(steps_ptr + 2 * m, is_token, 0.0))
    y += highs * (
        tl.load(scales_ptr + outputs + n, is_output, 0.0)
        * tl.load(steps_ptr + 2 * m + 1, is_token, 0.0)
    )
    y += tl.load(scales_ptr + 2 * outputs + n, is_output, 0.0)
    if BIASED:
        y += tl.load(bias_ptr + n, is_output, 0.0).to(tl.float32)
    tl.store(
        out_ptr + m * out_stride + column + n, y.to(out_ptr.dtype.element_ty), is_token & is_output
    )
