"""Exact integer sums of int8 activations times packed weights, for one tile of outputs.

`width` inputs start at `codes_ptr`. Inputs beyond them load as zeros, so padding adds nothing.
"""

import triton
import triton.language as tl

from coquant.kernels.triton.words import (
    ROWS,
    STEPS,
    add_dot4,
    load_rows,
    load_words,
    stacked,
    unpack,
)


@triton.jit
def _tile_start(
    packed_ptr: tl.tensor, tile: tl.tensor, groups: tl.tensor, BITS: tl.constexpr
) -> tl.tensor:
    words = groups * ROWS[BITS] * 16
    return packed_ptr.to(tl.pointer_type(tl.uint32)) + tile.to(tl.int64) * words


@triton.jit
def split_sums(
    codes_ptr: tl.tensor,
    stride: tl.tensor,
    tokens: tl.tensor,
    width: tl.tensor,
    packed_ptr: tl.tensor,
    tile: tl.tensor,
    BITS: tl.constexpr,
    ALIGN: tl.constexpr,
    PTX: tl.constexpr,
    BLOCK_M: tl.constexpr,
    THREADS: tl.constexpr,
) -> tl.tensor:
    """`[16, BLOCK_M]`, for decoding. The inputs are split among the threads, four to a row of the
    tile. Weights go from memory to registers, and the threads meet only to add their sums."""
    COUNT: tl.constexpr = STEPS[BITS]
    LANES: tl.constexpr = THREADS // 4
    TURNS: tl.constexpr = 8 // COUNT  # so that 64 bytes or so a thread are on their way
    groups = tl.cdiv(width, 4 * COUNT)
    words_ptr = _tile_start(packed_ptr, tile, groups, BITS) + tl.arange(0, 16)[None, :]
    sums = (tl.zeros([LANES, 16], tl.int32),) * BLOCK_M
    for start in range(0, groups, TURNS * LANES):
        for turn in tl.static_range(TURNS):
            group = start + turn * LANES + tl.arange(0, LANES)[:, None]
            steps = unpack(load_rows(words_ptr, group, groups, BITS), BITS, PTX)
            added = ()
            for token in tl.static_range(BLOCK_M):
                total, own_ptr = sums[token], codes_ptr + tl.minimum(token, tokens - 1) * stride
                for step in tl.static_range(COUNT):
                    x = load_words(own_ptr, group * COUNT + step, width, True, ALIGN)
                    total = add_dot4(total, steps[step], x, PTX)
                added += (total,)
            sums = added
    return tl.sum(stacked(sums).reshape(LANES, 16, BLOCK_M), 0)


@triton.jit
def _levels(rows: tl.tuple, BITS: tl.constexpr, PTX: tl.constexpr) -> tl.tensor:
    """Rows `[tiles, groups, 16]` -> int8 `[tiles, 16, groups, inputs of a group]`."""
    steps = unpack(rows, BITS, PTX)
    words, fours = stacked(steps), ()
    for place in tl.static_range(4):  # costs nothing: the bytes stay in their register
        fours += ((words >> 8 * place).to(tl.int8),)
    levels = stacked(fours).reshape(words.shape[0], words.shape[1], 16, 4 * len(steps))
    return levels.permute(0, 2, 1, 3)


@triton.jit
def core_sums(
    codes_ptr: tl.tensor,
    stride: tl.tensor,
    tokens: tl.tensor,
    width: tl.tensor,
    packed_ptr: tl.tensor,
    first_tile: tl.tensor,
    tiles: tl.tensor,
    BITS: tl.constexpr,
    PTX: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
    THREADS: tl.constexpr,
) -> tl.tensor:
    """`[BLOCK_N, BLOCK_M]`, on int8 tensor cores. A block of weights is unpacked once for all
    the warps, and is longer than `BLOCK_K` if it takes that to give each thread 16 bytes."""
    # Rows of 8 bits go in pairs, so that a thread hands on 8 bytes of an output at once.
    INPUTS: tl.constexpr = max(4 * STEPS[BITS], 8)
    GROUPS: tl.constexpr = max(BLOCK_K // INPUTS, 4 * THREADS // BLOCK_N)
    groups = tl.cdiv(width, 4 * STEPS[BITS])
    tile = tl.minimum(first_tile + tl.arange(0, BLOCK_N // 16), tiles - 1)[:, None, None]
    words_ptr = _tile_start(packed_ptr, tile, groups, BITS) + tl.arange(0, 16)[None, None, :]
    k = tl.arange(0, GROUPS * INPUTS)[None, :]
    codes_ptr += tl.minimum(tl.arange(0, BLOCK_M), tokens - 1)[:, None] * stride + k
    sums = tl.zeros([BLOCK_N, BLOCK_M], tl.int32)
    # Without the maximum, the compiler keeps a second set of sums for a loop that never runs.
    for block in range(tl.maximum(tl.cdiv(width, GROUPS * INPUTS), 1)):
        start, rows = block * GROUPS * INPUTS, ()
        for part in tl.static_range(2 if BITS == 8 else 1):
            group = block * GROUPS + tl.arange(0, GROUPS)[None, :, None]
            group = 2 * group + part if BITS == 8 else group
            loaded = load_rows(words_ptr, group, groups, BITS)
            for row in tl.static_range(len(loaded)):
                # The select keeps Triton from unpacking after it has shared out the tile.
                rows += (tl.where(group < groups, loaded[row], 0),)
        levels = _levels(rows, BITS, PTX).reshape(BLOCK_N, GROUPS * INPUTS)
        x = tl.load(codes_ptr + start, k < width - start, 0)
        sums = tl.dot(levels, x.T, sums, out_dtype=tl.int32)
    return sums
