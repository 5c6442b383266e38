"""Launches the kernels of the KV cache, with the arguments of their references."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from coquant._compat.pytorch import check_shape
from coquant.formats.cache_layout import row_bytes
from coquant.kernels.triton import launching
from coquant.kernels.triton.attention import (
    DECODING,
    MERGING,
    MOST_SPLITS,
    PREFILL,
    SMALL,
    attention_kernel,
    merge_kernel,
)
from coquant.kernels.triton.cache import PACKING, pack_cache_kernel
from coquant.kernels.triton.launching import alignment, at_most, blocks, check, dense, launch
from coquant.kernels.triton.rows import CHUNK

_FEW_QUERIES = 8  # up to here, programs split the history
_SHORTEST_SPLIT = 128
_ENOUGH_PROGRAMS = 512  # a few for each multiprocessor of the largest GPUs
_LONGEST_ROW = 144  # in bytes, for which the larger tiles fit


class _Rows(NamedTuple):
    """A buffer of keys or of values. Float rows have no mean and no basis."""

    buffer: Tensor
    mean: Tensor | None
    basis: Tensor | None
    high: int
    width: int


class _Seen(NamedTuple):
    """Which rows a query sees."""

    mask: Tensor | None
    causal: bool
    lengths: Tensor | None = None
    window: int = 0
    block_table: Tensor | None = None


def pack_cache(
    x: Tensor, mean: Tensor, basis: Tensor, high: int, low_bits: int, high_bits: int, clip: float
) -> Tensor:
    batch, heads, tokens, width = x.shape
    x, size = _with_dense_rows(x), row_bytes(width, high, low_bits)
    out = x.new_empty((batch, heads, tokens, size), dtype=torch.uint8)
    launch(
        pack_cache_kernel,
        PACKING,
        (batch * heads * blocks(tokens, PACKING[0].m),),
        *(x, *_head_transform(mean, basis, "", heads, width, high), out),
        *(tokens, *x.stride()[:3], clip),
        HEADS=int(heads),
        WIDTH=int(width),
        HIGH=high,
        LOW_BITS=low_bits,
        HIGH_BITS=high_bits,
        ROW=int(size),
    )
    return out


def attention(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    mask: Tensor | None,
    key_mean: Tensor,
    key_basis: Tensor,
    value_mean: Tensor,
    value_basis: Tensor,
    key_high: int,
    value_high: int,
    low_bits: int,
    scale: float,
    softcap: float,
    causal: bool,
    sinks: Tensor | None = None,
) -> Tensor:
    key = _rows("key", keys, key_mean, key_basis, key_high, low_bits)
    value = _rows("value", values, value_mean, value_basis, value_high, low_bits)
    return _attend(query, key, value, _Seen(mask, causal), low_bits, scale, softcap, sinks)


def cache_attention(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    mask: Tensor | None,
    lengths: Tensor | None,
    window: int,
    key_mean: Tensor | None,
    key_basis: Tensor | None,
    value_mean: Tensor | None,
    value_basis: Tensor | None,
    key_high: int,
    value_high: int,
    low_bits: int,
    scale: float,
    softcap: float,
    sinks: Tensor | None = None,
    block_table: Tensor | None = None,
) -> Tensor:
    """The lengths and the pages are not checked, since that would wait for the device."""
    if lengths is None and (window or block_table is not None):
        raise RuntimeError("coquant: a window or a block table needs lengths")
    if len({part is None for part in (key_mean, key_basis, value_mean, value_basis)}) > 1:
        raise RuntimeError("coquant: give the means and bases of both keys and values, or none")
    key = _rows("key", keys, key_mean, key_basis, key_high, low_bits)
    value = _rows("value", values, value_mean, value_basis, value_high, low_bits)
    lengths = dense(lengths, "lengths", torch.int64, query.shape[0])
    if block_table is not None:
        shape = query.shape[0], block_table.shape[-1]
        block_table = dense(block_table, "block_table", torch.int32, *shape)
    seen = _Seen(mask, lengths is not None, lengths, window, block_table)
    return _attend(query, key, value, seen, low_bits, scale, softcap, sinks)


def _rows(
    kind: str, buffer: Tensor, mean: Tensor | None, basis: Tensor | None, high: int, low_bits: int
) -> _Rows:
    if mean is None or basis is None:
        check(buffer, f"{kind}s", None, *buffer.shape[:3], buffer.shape[-1])
        return _Rows(_with_dense_rows(buffer), None, None, 0, buffer.shape[3])
    width = mean.shape[1]
    check(buffer, f"{kind}s", torch.uint8, *buffer.shape[:3], row_bytes(width, high, low_bits))
    mean, basis = _head_transform(mean, basis, f"{kind}_", buffer.shape[1], width, high)
    return _Rows(_with_dense_rows(buffer), mean, basis, high, width)


def _attend(
    query: Tensor,
    key: _Rows,
    value: _Rows,
    seen: _Seen,
    low_bits: int,
    scale: float,
    softcap: float,
    sinks: Tensor | None,
) -> Tensor:
    batch, query_heads, queries, _ = query.shape
    keys, values, table = key.buffer, value.buffer, seen.block_table
    pages, heads, page_size, _ = keys.shape
    check(query, "query", None, pages if table is None else batch, query_heads, queries, key.width)
    check(values, "values", values.dtype, pages, heads, page_size, values.shape[3])
    check_shape(query_heads % heads == 0, lambda: "coquant: query heads must share heads evenly")
    capacity = page_size if table is None else page_size * table.shape[1]
    query = _with_dense_rows(query)
    unit = alignment(*_placement(keys), *_placement(values))
    sinks = dense(sinks, "sinks", None, query_heads)
    target = launching.target_of(query.device)

    is_decoding = at_most(queries, _FEW_QUERIES)
    halves = query.itemsize == 2
    tiles = DECODING if is_decoding else PREFILL[target.warp]
    longest_row = max(rows.shape[3] * rows.itemsize for rows in (keys, values))
    if not (halves and target.cores) or longest_row > _LONGEST_ROW:
        tiles = SMALL
    programs = batch * heads * blocks(queries * (query_heads // heads), tiles[0].m)
    out = query.new_empty((batch, queries, query_heads, value.width))
    splits, parts, masses = 1, out, None
    if is_decoding:
        useful = torch.sym_min(capacity // _SHORTEST_SPLIT + 1, MOST_SPLITS.value)
        splits = torch.sym_min(useful, _ENOUGH_PROGRAMS // torch.sym_max(programs, 1) + 1)
        masses = query.new_empty((batch * queries * query_heads, splits), dtype=torch.float32)
        parts = masses.new_empty((*masses.shape, value.width))
    mask_unit = 1 if is_decoding else 16
    mask, mask_strides = _mask_rows(seen.mask, (batch, query_heads, queries, capacity), mask_unit)
    launch(
        attention_kernel,
        tiles,
        (programs, splits),
        key=("HEADS", "GROUP", "KEY_WIDTH", "VALUE_WIDTH", "NIBBLES", "PAGE"),
        query_ptr=query,
        keys_ptr=keys,
        values_ptr=values,
        mask_ptr=mask,
        lengths_ptr=seen.lengths,
        table_ptr=table,
        key_mean_ptr=key.mean,
        key_basis_ptr=key.basis,
        value_mean_ptr=value.mean,
        value_basis_ptr=value.basis,
        sinks_ptr=sinks,
        out_ptr=parts,
        mass_ptr=masses,
        queries=queries,
        capacity=capacity,
        window=seen.window or None,
        query_batch=query.stride(0),
        query_head=query.stride(1),
        query_token=query.stride(2),
        key_page=keys.stride(0) // unit,
        key_head=keys.stride(1) // unit,
        value_page=values.stride(0) // unit,
        value_head=values.stride(1) // unit,
        mask_batch=mask_strides[0],
        mask_head=mask_strides[1],
        mask_query=mask_strides[2],
        scale=scale,
        softcap=softcap if softcap > 0 else None,
        HEADS=int(heads),
        GROUP=int(query_heads // heads),
        KEY_WIDTH=int(key.width),
        KEY_HIGH=key.high,
        KEY_TOKEN=int(keys.stride(2)),
        VALUE_WIDTH=int(value.width),
        VALUE_HIGH=value.high,
        VALUE_TOKEN=int(values.stride(2)),
        NIBBLES=low_bits <= 4,
        PAGE=0 if table is None else int(page_size),
        ALIGN=unit,
        MASK_ALIGN=mask_unit,
        CAUSAL=seen.causal,
        HALVES=halves,
        PTX=target.ptx,
    )
    if masses is not None:
        launch(
            merge_kernel,
            MERGING,
            (masses.shape[0], blocks(value.width, CHUNK.value)),
            *(parts, masses, sinks, out, splits),
            QUERY_HEADS=int(query_heads),
            WIDTH=int(value.width),
        )
    return out


def _with_dense_rows(x: Tensor) -> Tensor:
    return x if x.stride(3) == 1 else x.contiguous()


def _placement(rows: Tensor) -> tuple[int, ...]:
    return rows.shape[3], *rows.stride()[:3], rows.storage_offset()  # type: ignore[arg-type, return-value]


def _head_transform(
    mean: Tensor, basis: Tensor, kind: str, heads: int, width: int, high: int
) -> tuple[Tensor | None, ...]:
    check_shape(0 <= high < width, lambda: f"coquant: {kind}high must be below the width")
    return (
        dense(mean, f"{kind}mean", torch.float32, heads, width),
        dense(basis, f"{kind}basis", torch.float16, heads, width, width),
    )


def _mask_rows(
    mask: Tensor | None, shape: tuple[int, ...], unit: int
) -> tuple[Tensor | None, tuple[int, ...]]:
    """The mask with each row padded to whole units, and its other strides in those."""
    if mask is None:
        return None, (0, 0, 0)
    mask = mask if mask.dtype == torch.bool or mask.is_floating_point() else mask.float()
    mask = mask.expand(*mask.shape[:-1], shape[-1])
    if unit > 1:
        mask = F.pad(mask, (0, blocks(shape[-1], unit) * unit - shape[-1]))
    mask = mask.contiguous()
    return mask, tuple(stride // unit for stride in mask.expand(*shape[:-1], -1).stride()[:3])
