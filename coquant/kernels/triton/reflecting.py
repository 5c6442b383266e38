"""A site's reflector, `z - 2 (z Qᵀ) Q`, as two products that many programs share.

Both take `count` tokens, each a row of the scratch: `z`, and then `width` spare values.
"""

import triton
import triton.language as tl

SIDE = tl.constexpr(32)  # of Q's rows or columns, for one program
DEPTH = tl.constexpr(64)


@triton.jit
def _times_codes(x: tl.tensor, codes: tl.tensor, total: tl.tensor, BF16: tl.constexpr) -> tl.tensor:
    """int8 codes are exact in bf16, and two terms keep 16 bits of `x`."""
    if BF16:
        leading = x.to(tl.bfloat16)
        rest = (x - leading.to(tl.float32)).to(tl.bfloat16)
        exact = codes.to(tl.float32).to(tl.bfloat16)
        total = tl.dot(leading, exact, tl.dot(rest, exact, total))
    else:
        total = tl.dot(x, codes.to(tl.float32), total, "ieee")
    return total


@triton.jit
def along_rows(
    scratch_ptr: tl.tensor,
    q_ptr: tl.tensor,
    scales_ptr: tl.tensor,
    count: tl.tensor,
    width: tl.tensor,
    high: tl.tensor,
    rank: tl.tensor,
    BF16: tl.constexpr,
    BLOCK_M: tl.constexpr,
) -> None:
    """Some columns of `z Qᵀ`, into the spare values."""
    m, j = tl.arange(0, BLOCK_M)[:, None], tl.program_id(1) * SIDE + tl.arange(0, SIDE)
    z_ptr, total = scratch_ptr + m * 2 * width, tl.zeros([BLOCK_M, SIDE], tl.float32)
    q_ptr += j[None, :].to(tl.int64) * width
    # Experts differ in rank, and each gets the programs that the largest could need.
    for start in range(0, tl.where(tl.program_id(1) * SIDE < rank, width, 0), DEPTH):
        k = start + tl.arange(0, DEPTH)
        z = tl.load(z_ptr + k[None, :], (m < count) & (k < width)[None, :], 0.0)
        codes = tl.load(q_ptr + k[:, None], (j < rank)[None, :] & (k < width)[:, None], 0)
        total = _times_codes(z, codes, total, BF16)
    scale, pivot = tl.load(scales_ptr + j, j < rank), tl.load(scales_ptr + rank + j, j < rank)
    inside = (m < count) & (j < rank)[None, :]
    at_pivot = tl.load(z_ptr + width - high + j[None, :], inside)
    tl.store(z_ptr + width + j[None, :], total * scale[None, :] + at_pivot * pivot[None, :], inside)


@triton.jit
def reflect(
    scratch_ptr: tl.tensor,
    q_ptr: tl.tensor,
    scales_ptr: tl.tensor,
    count: tl.tensor,
    width: tl.tensor,
    high: tl.tensor,
    rank: tl.tensor,
    BF16: tl.constexpr,
    BLOCK_M: tl.constexpr,
) -> None:
    """Some columns of the result, in place."""
    m, k = tl.arange(0, BLOCK_M)[:, None], tl.program_id(1) * SIDE + tl.arange(0, SIDE)
    z_ptr, total = scratch_ptr + m * 2 * width, tl.zeros([BLOCK_M, SIDE], tl.float32)
    for start in range(0, rank, DEPTH):
        j = start + tl.arange(0, DEPTH)
        along = tl.load(z_ptr + width + j[None, :], (m < count) & (j < rank)[None, :], 0.0)
        place = j[:, None].to(tl.int64) * width + k[None, :]
        codes = tl.load(q_ptr + place, (j < rank)[:, None] & (k < width)[None, :], 0)
        scale = tl.load(scales_ptr + j, j < rank, 0.0)
        total = _times_codes(along * scale[None, :], codes, total, BF16)
    row = k - (width - high)  # whose pivot is in column k
    has_pivot = (row >= 0) & (row < rank)
    along = tl.load(z_ptr + width + row[None, :], (m < count) & has_pivot[None, :], 0.0)
    total += along * tl.load(scales_ptr + rank + row, has_pivot, 0.0)[None, :]
    inside = (m < count) & (k < width)[None, :]
    tl.store(z_ptr + k[None, :], tl.load(z_ptr + k[None, :], inside) - 2 * total, inside)
