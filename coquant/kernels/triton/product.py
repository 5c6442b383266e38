"""The product of quantized tokens and a packed weight."""

import triton
import triton.language as tl

from coquant.kernels.triton.launching import Architecture, Tile, at_most
from coquant.kernels.triton.sums import core_sums, split_sums

# Tokens, outputs and inputs. A tile of 16 outputs splits its inputs among its threads.
ONE_TOKEN = Tile(1, 16, 0, 128, 1), Tile(1, 16, 0, 256, 1)
FEW_TOKENS = (Tile(4, 16, 0, 128, 1),)
SOME_TOKENS = Tile(16, 32, 256, 128, 3), Tile(32, 64, 128, 128, 2)
MANY_TOKENS = Tile(64, 128, 128, 128, 3), Tile(64, 128, 64, 128, 2)
MANY_ON_A_TRELLIS = Tile(32, 128, 128, 128, 3), Tile(64, 64, 128, 128, 3)
MANY_IN_SHORT_GROUPS = Tile(128, 128, 64, 256, 3), Tile(64, 128, 64, 128, 2)


def product_tiles(
    tokens: int, widths: set[int], has_trellis: bool, target: Architecture
) -> tuple[Tile, ...]:
    if at_most(tokens, 1):
        return ONE_TOKEN
    if not target.cores or at_most(tokens, 4):
        return FEW_TOKENS
    if at_most(tokens, 64):
        return SOME_TOKENS
    if not widths & {3, 5}:
        return MANY_IN_SHORT_GROUPS
    # At 3 and 5 bits, 16 bytes a thread are so many inputs that a larger tile would spill. A
    # trellis also keeps earlier codes in registers.
    return MANY_ON_A_TRELLIS if has_trellis else MANY_TOKENS


@triton.jit
def scaled_sums(
    codes_ptr: tl.tensor,
    steps_ptr: tl.tensor,
    packed_ptr: tl.tensor,
    scales_ptr: tl.tensor,
    stride: tl.tensor,
    tokens: tl.tensor,
    width: tl.tensor,
    outputs: tl.tensor,
    BITS: tl.constexpr,
    ALIGN: tl.constexpr,
    PTX: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
    THREADS: tl.constexpr,
) -> tl.tensor:
    """One subspace's share of this program's `[outputs, tokens]`."""
    tile = tl.program_id(1) * (BLOCK_N // 16)
    operands = codes_ptr, stride, tokens, width, packed_ptr, tile
    if BLOCK_N == 16:
        sums = split_sums(*operands, BITS, ALIGN, PTX, BLOCK_M, THREADS)
    else:
        tiles = tl.cdiv(outputs, 16)
        sums = core_sums(*operands, tiles, BITS, PTX, BLOCK_M, BLOCK_N, BLOCK_K, THREADS)
    m, n = tl.arange(0, BLOCK_M), 16 * tile + tl.arange(0, BLOCK_N)
    scales, steps = tl.load(scales_ptr + n, n < outputs), tl.load(steps_ptr + 2 * m, m < tokens)
    return sums.to(tl.float32) * scales[:, None] * steps[None, :]


@triton.jit(do_not_specialize=["all_tokens"])
def product_kernel(
    codes_ptr: tl.tensor,
    steps_ptr: tl.tensor,
    low_ptr: tl.tensor,
    high_ptr: tl.tensor,
    scales_ptr: tl.tensor,
    bias_ptr: tl.tensor,
    out_ptr: tl.tensor,
    all_tokens: tl.tensor,
    low_units: tl.tensor,
    high_units: tl.tensor,
    outputs: tl.tensor,
    column: tl.tensor,
    out_stride: tl.tensor,
    LOW_BITS: tl.constexpr,
    HIGH_BITS: tl.constexpr,
    ALIGN: tl.constexpr,
    PTX: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
    THREADS: tl.constexpr,
) -> None:
    """Fills the output's columns from `column` on. Widths come in units of `ALIGN`."""
    low, high = tl.cast(low_units, tl.int32) * ALIGN, tl.cast(high_units, tl.int32) * ALIGN
    first, width = tl.program_id(0).to(tl.int64) * BLOCK_M, low + high
    tokens = tl.minimum(all_tokens - first, BLOCK_M).to(tl.int32)
    codes_ptr += first * width
    steps_ptr += first * 2
    operands = codes_ptr, steps_ptr, low_ptr, scales_ptr, width, tokens, low, outputs
    y = scaled_sums(*operands, LOW_BITS, ALIGN, PTX, BLOCK_M, BLOCK_N, BLOCK_K, THREADS)
    if high_ptr is not None:
        x_ptr, scale_ptr = codes_ptr + low, scales_ptr + outputs
        operands = x_ptr, steps_ptr + 1, high_ptr, scale_ptr, width, tokens, high, outputs
        y += scaled_sums(*operands, HIGH_BITS, ALIGN, PTX, BLOCK_M, BLOCK_N, BLOCK_K, THREADS)
    m, n = tl.arange(0, BLOCK_M), tl.program_id(1) * BLOCK_N + tl.arange(0, BLOCK_N)
    offsets = tl.load(scales_ptr + 2 * outputs + n, n < outputs)
    if bias_ptr is not None:
        offsets += tl.load(bias_ptr + n, n < outputs).to(tl.float32)
    out_ptr += (first + m)[None, :] * out_stride + column + n[:, None]
    tl.store(out_ptr, y + offsets[:, None], (m < tokens)[None, :] & (n < outputs)[:, None])
