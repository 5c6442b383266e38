"""Attention on the packed cache: one program per query and head, with a running softmax."""

import triton
import triton.language as tl

TOKENS = tl.constexpr(32)


@triton.jit
def _bf16(ptr: tl.tensor, present: tl.tensor) -> tl.tensor:
    bottom, top = tl.load(ptr, present, 0).to(tl.uint32), tl.load(ptr + 1, present, 0).to(tl.uint32)
    return ((bottom << 16) | (top << 24)).to(tl.float32, bitcast=True)


@triton.jit
def _unpack(
    row_ptr: tl.tensor,
    present: tl.tensor,
    d: tl.tensor,
    width: tl.tensor,
    high: tl.tensor,
    NIBBLES: tl.constexpr,
) -> tl.tensor:
    """Rows of formats/cache_layout.py, as `[tokens, dimensions]`."""
    low = width - high
    low_bytes = (low + 1) // 2 if NIBBLES else low
    is_low = d < low
    byte = tl.where(is_low, d % low_bytes, d - low + low_bytes)
    codes = tl.load(row_ptr + byte, present & (d < width), 0).to(tl.int32)
    if NIBBLES:
        codes = tl.where(is_low, tl.where(d < low_bytes, codes & 15, codes >> 4), codes)
    grids = row_ptr + low_bytes + high
    step = tl.where(is_low, _bf16(grids, present), _bf16(grids + 4, present))
    offset = tl.where(is_low, _bf16(grids + 2, present), _bf16(grids + 6, present))
    return tl.where(d < width, codes.to(tl.float32) * step + offset, 0.0)


@triton.jit
def _basis(basis_ptr: tl.tensor, head: tl.tensor, d: tl.tensor, width: tl.tensor) -> tl.tensor:
    inside = (d[:, None] < width) & (d[None, :] < width)
    return tl.load(basis_ptr + (head * width + d[:, None]) * width + d[None, :], inside, 0.0).to(
        tl.float32
    )


@triton.jit
def attention_kernel(
    query_ptr: tl.tensor,
    keys_ptr: tl.tensor,
    values_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    key_mean_ptr: tl.tensor,
    key_basis_ptr: tl.tensor,
    value_mean_ptr: tl.tensor,
    value_basis_ptr: tl.tensor,
    sinks_ptr: tl.tensor,
    out_ptr: tl.tensor,
    queries: tl.tensor,
    length: tl.tensor,
    query_heads: tl.tensor,
    group: tl.tensor,
    key_width: tl.tensor,
    key_high: tl.tensor,
    value_width: tl.tensor,
    value_high: tl.tensor,
    key_batch: tl.tensor,
    key_head: tl.tensor,
    key_token: tl.tensor,
    value_batch: tl.tensor,
    value_head: tl.tensor,
    value_token: tl.tensor,
    mask_batch: tl.tensor,
    mask_head: tl.tensor,
    mask_query: tl.tensor,
    scale: tl.tensor,
    softcap: tl.tensor,
    NIBBLES: tl.constexpr,
    MASKED: tl.constexpr,
    CAPPED: tl.constexpr,
    CAUSAL: tl.constexpr,
    SINKS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """The arguments from `key_batch` to `mask_query` are strides. The mask is additive."""
    program = tl.program_id(0).to(tl.int64)
    position, member, batch = (
        program % queries,
        program // queries % query_heads,
        program // queries // query_heads,
    )
    head, d = member // group, tl.arange(0, WIDTH)
    raw = (
        tl.load(query_ptr + program * key_width + d, d < key_width, 0.0).to(tl.float32) * scale
    ).to(tl.float32)
    q = tl.sum(raw[:, None] * _basis(key_basis_ptr, head, d, key_width), 0)
    shift = tl.sum(raw * tl.load(key_mean_ptr + head * key_width + d, d < key_width, 0.0))
    keys_ptr += batch * key_batch + head * key_head
    values_ptr += batch * value_batch + head * value_head
    mask_ptr += batch * mask_batch + member * mask_head + position * mask_query

    stop = tl.minimum(length, position + 1) if CAUSAL else length
    largest, total = tl.full([], float("-inf"), tl.float32), tl.zeros([], tl.float32)
    mixed = tl.zeros([WIDTH], tl.float32)
    for start in range(0, stop, TOKENS):
        t = start + tl.arange(0, TOKENS)
        present = (t < stop)[:, None]
        keys = _unpack(
            keys_ptr + t[:, None] * key_token, present, d[None, :], key_width, key_high, NIBBLES
        )
        scores = tl.sum(keys * q[None, :], 1)
        if CAPPED:
            scores = (softcap * (2 * tl.sigmoid(2 * (scores + shift) / softcap) - 1)).to(tl.float32)
        if MASKED:
            scores += tl.load(mask_ptr + t, t < stop, 0.0)
        scores = tl.where(t < stop, scores, float("-inf"))
        top = tl.maximum(largest, tl.max(scores))
        origin = tl.where(top == float("-inf"), 0.0, top)
        weights, shrink = tl.exp(scores - origin), tl.exp(largest - origin)
        values = _unpack(
            values_ptr + t[:, None] * value_token,
            present,
            d[None, :],
            value_width,
            value_high,
            NIBBLES,
        )
        mixed = mixed * shrink + tl.sum(values * weights[:, None], 0)
        largest, total = top, total * shrink + tl.sum(weights)

    mixed /= tl.where(total == 0, 1.0, total)
    out = tl.sum(_basis(value_basis_ptr, head, d, value_width) * mixed[None, :], 1)
    out += tl.load(value_mean_ptr + head * value_width + d, d < value_width, 0.0)
    if SINKS:  # uncapped scores leave out the shift, so the sink's does too
        sink = tl.load(sinks_ptr + member) - (0.0 if CAPPED else shift)
        out *= total / (total + tl.exp(tl.where(total == 0, 0.0, sink - largest)))
    row = (batch * queries + position) * query_heads + member
    tl.store(out_ptr + row * value_width + d, out.to(out_ptr.dtype.element_ty), d < value_width)
