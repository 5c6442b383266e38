"""Keys or values to rows of formats/cache_layout.py."""

import triton
import triton.language as tl

from coquant.kernels.triton.launching import Tile
from coquant.kernels.triton.quantizing import nearest
from coquant.kernels.triton.rows import (
    CHUNK,
    basis_tile,
    dimensions,
    field,
    row_parts,
    window_zeros,
)

PACKING = (Tile(16, 0, 0, 256, 1),)  # tokens


@triton.jit
def _to_bf16(x: tl.tensor) -> tl.tensor:
    """Rounded to even, in the upper half of a word."""
    bits = x.to(tl.uint32, bitcast=True)
    return tl.where(x == x, bits + 0x7FFF + (bits >> 16 & 1), 0x7FC00000) >> 16 << 16


@triton.jit
def _store_grid(grid_ptr: tl.tensor, grid: tl.tensor, is_token: tl.tensor) -> None:
    for place in tl.static_range(4):
        tl.store(grid_ptr + place, (grid >> 8 * place).to(tl.uint8), is_token)


@triton.jit
def _store_subspace(
    row_ptr: tl.tensor,
    is_token: tl.tensor,
    z: tl.tuple,
    clip: tl.tensor,
    PART: tl.constexpr,
    UPPER: tl.constexpr,
    BITS: tl.constexpr,
) -> None:
    """`z` is that of `PART`, and then perhaps that of the bytes' `UPPER` nibbles."""
    least, most, poison = (tl.zeros(row_ptr.shape, tl.float32),) * 3
    for p in tl.static_range(len(z)):
        least = tl.minimum(least, tl.min(z[p], 1, keep_dims=True))
        most = tl.maximum(most, tl.max(z[p], 1, keep_dims=True))
        poison += tl.sum(z[p] * 0.0, 1, keep_dims=True)  # NaN if any value is not finite
    least += poison
    step, offset = _to_bf16((most - least) * clip / (2**BITS - 1)), _to_bf16(least * clip)
    _store_grid(row_ptr + field(PART, "grid"), step >> 16 | offset, is_token)
    step, offset = step.to(tl.float32, bitcast=True), offset.to(tl.float32, bitcast=True)
    packed = tl.zeros(z[0].shape, tl.int32)
    for p in tl.static_range(len(z)):
        scaled = (z[p] - offset) / tl.where(step > 0, step, 1.0)
        codes = nearest(tl.minimum(tl.maximum(scaled, 0.0), 2**BITS - 1))
        _, is_code = dimensions(PART) if p == 0 else dimensions(UPPER)
        codes = tl.where((step > 0) & is_code[None, :], codes, 0.0)
        packed |= codes.to(tl.int32) << 4 * p
    byte = field(PART, "start") + tl.arange(0, field(PART, "window"))[None, :]
    tl.store(row_ptr + byte, packed.to(tl.uint8), is_token & dimensions(PART)[1][None, :])


@triton.jit(do_not_specialize=["tokens"])
def pack_cache_kernel(
    x_ptr: tl.tensor,
    mean_ptr: tl.tensor,
    basis_ptr: tl.tensor,
    out_ptr: tl.tensor,
    tokens: tl.tensor,
    x_batch: tl.tensor,
    x_head: tl.tensor,
    x_token: tl.tensor,
    clip: tl.tensor,
    HEADS: tl.constexpr,
    WIDTH: tl.constexpr,
    HIGH: tl.constexpr,
    LOW_BITS: tl.constexpr,
    HIGH_BITS: tl.constexpr,
    ROW: tl.constexpr,
    BLOCK_M: tl.constexpr,
) -> None:
    """A program takes `BLOCK_M` tokens of one head."""
    PARTS: tl.constexpr = row_parts(WIDTH, HIGH, LOW_BITS <= 4)
    LOWS: tl.constexpr = 2 if LOW_BITS <= 4 else 1
    program, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(tokens, BLOCK_M)
    batch, head = program // tiles // HEADS, program // tiles % HEADS
    token = program % tiles * BLOCK_M + tl.arange(0, BLOCK_M)[:, None]
    x_ptr += batch * x_batch + head * x_head + token * x_token
    z = ()
    for p in tl.static_range(len(PARTS)):
        part = window_zeros(BLOCK_M, PARTS[p])
        for start in range(0, WIDTH, CHUNK):
            d = start + tl.arange(0, CHUNK)
            x = tl.load(x_ptr + d[None, :], (token < tokens) & (d < WIDTH)[None, :], 0.0)
            x = x.to(tl.float32) - tl.load(mean_ptr + head * WIDTH + d, d < WIDTH, 0.0)[None, :]
            basis = basis_tile(basis_ptr + head * WIDTH * WIDTH, d, WIDTH, PARTS[p])
            part = tl.dot(x, basis.to(tl.float32), part, "ieee")
        z += (part,)
    row_ptr, is_token = out_ptr + (program // tiles * tokens + token) * ROW, token < tokens
    clip = tl.cast(clip, tl.float32)
    _store_subspace(row_ptr, is_token, z[:LOWS], clip, PARTS[0], PARTS[LOWS - 1], LOW_BITS)
    if HIGH > 0:
        _store_subspace(row_ptr, is_token, z[LOWS:], 1.0, PARTS[LOWS], None, HIGH_BITS)
    else:
        _store_grid(row_ptr + ROW - 4, tl.zeros(token.shape, tl.uint32), is_token)
