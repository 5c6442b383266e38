"""Attention on the cache, in tiles with a running softmax.

A program takes one key head, and `BLOCK_M` *readers* of it: pairs of a query and one head of the
group. For decoding, programs also split the history, and a second kernel merges their results.
"""

import triton
import triton.language as tl

from coquant.kernels.triton.launching import Tile
from coquant.kernels.triton.rows import (
    CHUNK,
    basis_tile,
    load_part,
    low_bytes,
    row_parts,
    window_zeros,
)

# Readers, and tokens of the history. With a token for every two threads, each loads 16 bytes.
DECODING = Tile(16, 64, 0, 128, 3), Tile(16, 128, 0, 256, 2)
PREFILL = {32: (Tile(64, 64, 0, 128, 2),), 64: (Tile(64, 128, 0, 256, 1),)}  # by the warp's size
SMALL = (Tile(16, 32, 0, 256, 1),)  # fits any head and any GPU
MERGING = (Tile(0, 0, 0, 128, 1),)
MOST_SPLITS = tl.constexpr(64)


@triton.jit
def _exp(x: tl.tensor) -> tl.tensor:
    return tl.exp2(x * 1.4426950408889634)  # `tl.exp` spends three more steps on tiny results


@triton.jit
def _additive(mask: tl.tensor) -> tl.tensor:
    return (
        mask.to(tl.float32) if mask.dtype.is_floating() else tl.where(mask != 0, 0.0, float("-inf"))
    )


@triton.jit
def _rotated_queries(
    query_ptr: tl.tensor,
    mean_ptr: tl.tensor,
    basis_ptr: tl.tensor,
    scale: tl.tensor,
    WIDTH: tl.constexpr,
    PARTS: tl.constexpr,
    FLOAT: tl.constexpr,
) -> tl.tuple:
    """The queries in the keys' basis, part by part, and their scores on the keys' mean."""
    shift, parts = tl.zeros(query_ptr.shape, tl.float32), ()
    for p in tl.static_range(len(PARTS)):
        part = window_zeros(query_ptr.shape[0], PARTS[p])
        for start in range(0, WIDTH, CHUNK):
            d = start + tl.arange(0, CHUNK)
            query = tl.load(query_ptr[:, None] + d[None, :], (d < WIDTH)[None, :], 0.0)
            basis = basis_tile(basis_ptr, d, WIDTH, PARTS[p])
            part = tl.dot(query.to(FLOAT), basis.to(FLOAT), part, "ieee")
            if p == 0:
                mean = tl.load(mean_ptr + d, d < WIDTH, 0.0)
                shift += tl.sum(query.to(tl.float32) * mean[None, :], 1)
        parts += ((part * scale).to(FLOAT),)
    return parts, shift * scale


@triton.jit
def _store_restored(
    out_ptr: tl.tensor,
    mixed: tl.tuple,
    share: tl.tensor,
    mean_ptr: tl.tensor,
    basis_ptr: tl.tensor,
    WIDTH: tl.constexpr,
    PARTS: tl.constexpr,
) -> None:
    """Stores `share` of the mixed values, back in the model's basis."""
    for start in range(0, WIDTH, CHUNK):
        d = start + tl.arange(0, CHUNK)
        out = tl.zeros([out_ptr.shape[0], CHUNK], tl.float32)
        for p in tl.static_range(len(PARTS)):
            basis = basis_tile(basis_ptr, d, WIDTH, PARTS[p])
            out = tl.dot(mixed[p], basis.to(mixed[p].dtype).T, out, "ieee")
        out = (out + tl.load(mean_ptr + d, d < WIDTH)[None, :]) * share[:, None]
        tl.store(out_ptr[:, None] + d[None, :], out, (d < WIDTH)[None, :])


@triton.jit
def _row_pointers(
    head_ptr: tl.tensor,
    page: tl.tensor,
    first: tl.tensor,
    offset: tl.tensor,
    page_stride: tl.tensor,
    TOKEN: tl.constexpr,
    ALIGN: tl.constexpr,
) -> tl.tensor:
    """`[tokens, 1]`: the rows `first + offset` of `page`."""
    return head_ptr + page * page_stride * ALIGN + tl.cast(first, tl.int64) * TOKEN + offset * TOKEN


@triton.jit
def _beside_sink(mass: tl.tensor, sink: tl.tensor) -> tl.tensor:
    """The share of the weight that a sink leaves. `mass` is the log of the scores' summed exp."""
    return tl.sigmoid(mass - sink.to(tl.float32))


@triton.jit(do_not_specialize=["queries", "capacity", "window"])
def attention_kernel(
    query_ptr: tl.tensor,
    keys_ptr: tl.tensor,
    values_ptr: tl.tensor,
    mask_ptr: tl.tensor,
    lengths_ptr: tl.tensor,
    table_ptr: tl.tensor,
    key_mean_ptr: tl.tensor,
    key_basis_ptr: tl.tensor,
    value_mean_ptr: tl.tensor,
    value_basis_ptr: tl.tensor,
    sinks_ptr: tl.tensor,
    out_ptr: tl.tensor,
    mass_ptr: tl.tensor,
    queries: tl.tensor,
    capacity: tl.tensor,
    window: tl.tensor,
    query_batch: tl.tensor,
    query_head: tl.tensor,
    query_token: tl.tensor,
    key_page: tl.tensor,
    key_head: tl.tensor,
    value_page: tl.tensor,
    value_head: tl.tensor,
    mask_batch: tl.tensor,
    mask_head: tl.tensor,
    mask_query: tl.tensor,
    scale: tl.tensor,
    softcap: tl.tensor,
    HEADS: tl.constexpr,
    GROUP: tl.constexpr,
    KEY_WIDTH: tl.constexpr,
    KEY_HIGH: tl.constexpr,
    KEY_TOKEN: tl.constexpr,
    VALUE_WIDTH: tl.constexpr,
    VALUE_HIGH: tl.constexpr,
    VALUE_TOKEN: tl.constexpr,
    NIBBLES: tl.constexpr,
    PAGE: tl.constexpr,
    ALIGN: tl.constexpr,
    MASK_ALIGN: tl.constexpr,
    CAUSAL: tl.constexpr,
    HALVES: tl.constexpr,
    PTX: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
) -> None:
    """The arguments from `query_batch` to `mask_query` are strides: the cache's in units of
    `ALIGN`, and the mask's of `MASK_ALIGN`. `KEY_TOKEN` and `VALUE_TOKEN` are the rows' own
    strides. Without a block table, a sequence's one page is its place in the batch. The output is
    `[batch, queries, query heads, splits, width]`."""
    FLOAT: tl.constexpr = tl.float16 if HALVES else tl.float32
    PACKED: tl.constexpr = key_basis_ptr is not None
    KEY_PARTS: tl.constexpr = row_parts(KEY_WIDTH, KEY_HIGH, NIBBLES, PACKED)
    VALUE_PARTS: tl.constexpr = row_parts(VALUE_WIDTH, VALUE_HIGH, NIBBLES, PACKED)
    KEY_ROW: tl.constexpr = low_bytes(KEY_WIDTH, KEY_HIGH, NIBBLES) + KEY_HIGH + 8
    VALUE_ROW: tl.constexpr = low_bytes(VALUE_WIDTH, VALUE_HIGH, NIBBLES) + VALUE_HIGH + 8
    readers = tl.cast(queries, tl.int32) * GROUP
    tiles = tl.cdiv(readers, BLOCK_M)
    tile = tiles - 1 - tl.program_id(0) % tiles  # the last queries see most, so they start first
    head = (tl.program_id(0) // tiles % HEADS).to(tl.int64)
    batch = (tl.program_id(0) // tiles // HEADS).to(tl.int64)
    # Spare rows repeat the last reader, and store its result again.
    reader = tl.minimum(tile * BLOCK_M + tl.arange(0, BLOCK_M), readers - 1)
    position, member = (reader // GROUP).to(tl.int64), head * GROUP + reader % GROUP

    query_ptr += batch * query_batch + member * query_head + position * query_token
    if PACKED:
        query, shift = _rotated_queries(
            query_ptr,
            key_mean_ptr + head * KEY_WIDTH,
            key_basis_ptr + head * KEY_WIDTH * KEY_WIDTH,
            tl.cast(scale, tl.float32),
            KEY_WIDTH,
            KEY_PARTS,
            FLOAT,
        )
    else:
        plain = load_part(query_ptr[:, None], True, KEY_PARTS[0], 0, 1, PTX, tl.float32)
        query = ((plain * tl.cast(scale, tl.float32)).to(FLOAT),)
        shift = tl.zeros([BLOCK_M], tl.float32)
    keys_ptr += head * key_head * ALIGN
    values_ptr += head * value_head * ALIGN
    if mask_ptr is not None:
        units = batch * mask_batch + member * mask_head + position * mask_query
        mask_ptr += units[:, None] * MASK_ALIGN

    split, splits, seen = tl.program_id(1), tl.num_programs(1), tl.cast(capacity, tl.int32)
    before = 0  # the rows that precede the first query's own
    if lengths_ptr is not None:
        before = tl.load(lengths_ptr + batch).to(tl.int32)
    if CAUSAL:
        asking = tl.cdiv(tl.minimum((tile + 1) * BLOCK_M, readers), GROUP)
        seen = tl.minimum(seen, before + asking)
    begin = 0  # the first row that any of these readers sees
    if window is not None:
        own_begin = (before + reader // GROUP + 1 - tl.cast(window, tl.int32))[:, None]
        begin = tl.maximum(tl.min(own_begin), 0)
    skipped = begin // BLOCK_N
    span = tl.maximum(tl.cdiv(seen - skipped * BLOCK_N, splits * BLOCK_N), 1)  # in blocks
    stop = tl.minimum(seen, (skipped + (split + 1) * span) * BLOCK_N)
    own_stop = tl.minimum(stop, before + reader // GROUP + 1)[:, None] if CAUSAL else stop

    largest, total = tl.full([BLOCK_M], float("-inf"), tl.float32), tl.zeros([BLOCK_M], tl.float32)
    t, mixed = tl.arange(0, BLOCK_N), ()
    for p in tl.static_range(len(VALUE_PARTS)):
        mixed += (window_zeros(BLOCK_M, VALUE_PARTS[p]),)
    for block in range(span):
        start = (skipped + split * span + block) * BLOCK_N
        present = t[:, None] < stop - start
        if window is not None:
            present &= t[:, None] >= begin - start
        if table_ptr is None:
            page, first, offset = batch, start, t[:, None]
        else:
            entry = batch * (capacity // PAGE) + (start + t[:, None]) // PAGE
            page = tl.load(table_ptr + entry, present, 0).to(tl.int64)
            first, offset = 0, (start + t[:, None]) % PAGE
        key_ptr = _row_pointers(keys_ptr, page, first, offset, key_page, KEY_TOKEN, ALIGN)
        value_ptr = _row_pointers(values_ptr, page, first, offset, value_page, VALUE_TOKEN, ALIGN)
        bias = tl.zeros([BLOCK_M, BLOCK_N], tl.float32)
        if mask_ptr is not None:
            in_mask = t < tl.cdiv(stop - start, MASK_ALIGN) * MASK_ALIGN
            bias = _additive(tl.load(mask_ptr + start + t[None, :], in_mask[None, :]))
        # Added afterwards, a mask would draw the softmax out of the tensor cores' layout.
        scores = bias if softcap is None else tl.zeros([BLOCK_M, BLOCK_N], tl.float32)
        for p in tl.static_range(len(KEY_PARTS)):
            keys = load_part(key_ptr, present, KEY_PARTS[p], KEY_ROW, ALIGN, PTX, FLOAT)
            scores = tl.dot(query[p], keys.T, scores, "ieee")
        if softcap is not None:  # otherwise the softmax ignores the shift
            cap = tl.cast(softcap, tl.float32)
            scores = cap * (2 * tl.sigmoid((scores + shift[:, None]) * (2 / cap)) - 1) + bias
        scores = tl.where(t[None, :] < own_stop - start, scores, float("-inf"))
        if window is not None:
            scores = tl.where(t[None, :] >= own_begin - start, scores, float("-inf"))
        top = tl.maximum(largest, tl.max(scores, 1))
        origin = tl.where(top == float("-inf"), 0.0, top)
        weights, shrink = _exp(scores - origin[:, None]), _exp(largest - origin)
        largest, total, added = top, total * shrink + tl.sum(weights, 1), ()
        for p in tl.static_range(len(VALUE_PARTS)):
            values = load_part(value_ptr, present, VALUE_PARTS[p], VALUE_ROW, ALIGN, PTX, FLOAT)
            added += (tl.dot(weights.to(FLOAT), values, mixed[p] * shrink[:, None], "ieee"),)
        mixed = added

    total, means = tl.where(total == 0, 1.0, total), ()
    for p in tl.static_range(len(VALUE_PARTS)):
        means += ((mixed[p] * (1 / total)[:, None]).to(FLOAT),)
    mass = largest + tl.log(total) + (shift if softcap is None else 0.0)
    row = ((batch * queries + position) * HEADS * GROUP + member) * splits + split
    share = tl.full([BLOCK_M], 1.0, tl.float32)
    if mass_ptr is not None:
        tl.store(mass_ptr + row, mass)
    elif sinks_ptr is not None:
        share = _beside_sink(mass, tl.load(sinks_ptr + member))
    out_ptr += row * VALUE_WIDTH
    if PACKED:
        _store_restored(
            out_ptr,
            means,
            share,
            value_mean_ptr + head * VALUE_WIDTH,
            value_basis_ptr + head * VALUE_WIDTH * VALUE_WIDTH,
            VALUE_WIDTH,
            VALUE_PARTS,
        )
    else:
        d = tl.arange(0, means[0].shape[1])[None, :]
        tl.store(out_ptr[:, None] + d, means[0] * share[:, None], d < VALUE_WIDTH)


@triton.jit(do_not_specialize=["splits"])
def merge_kernel(
    parts_ptr: tl.tensor,
    mass_ptr: tl.tensor,
    sinks_ptr: tl.tensor,
    out_ptr: tl.tensor,
    splits: tl.tensor,
    QUERY_HEADS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """Weighs each split's result by its mass. If none has any, each holds the values' mean."""
    row, split = tl.program_id(0).to(tl.int64), tl.arange(0, MOST_SPLITS)
    d, is_split = tl.program_id(1) * CHUNK + tl.arange(0, CHUNK), split < splits
    mass = tl.load(mass_ptr + row * splits + split, is_split, float("-inf"))
    top = tl.max(mass)
    weights = tl.where(is_split, tl.exp(tl.where(mass == top, 0.0, mass - top)), 0.0)
    place = (row * splits + split)[:, None] * WIDTH + d[None, :]
    parts = tl.load(parts_ptr + place, is_split[:, None] & (d < WIDTH)[None, :], 0.0)
    total = tl.sum(weights)
    out = tl.sum(parts * weights[:, None], 0) / total
    if sinks_ptr is not None:
        out *= _beside_sink(top + tl.log(total), tl.load(sinks_ptr + row % QUERY_HEADS))
    tl.store(out_ptr + row * WIDTH + d, out, d < WIDTH)
