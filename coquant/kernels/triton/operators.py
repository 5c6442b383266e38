"""Launches the Triton kernels, with the arguments of `kernels/reference.py`. Inductor can trace
these functions. None reads a value on the host, so each can be part of a CUDA graph."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from coquant._compat.pytorch import check_shape
from coquant.formats.cache_layout import row_bytes
from coquant.formats.packing import high_stored_bits, is_trellis, packed_dtype, packed_shape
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
from coquant.kernels.triton.product import product_kernel, product_tiles
from coquant.kernels.triton.projection import project_quantize_kernel, stages
from coquant.kernels.triton.rows import CHUNK
from coquant.kernels.triton.words import format_number

_FEW_QUERIES = 8  # up to here, programs split the history
_SHORTEST_SPLIT = 128
_ENOUGH_PROGRAMS = 512  # a few for each multiprocessor of the largest GPUs


def project_quantize(
    x: Tensor,
    channels: Tensor,
    order: Tensor | None,
    reflector: Tensor | None,
    reflector_scales: Tensor | None,
    signs: Tensor | None,
    high: int,
    low_bits: int,
    high_bits: int,
    clip: float,
    gate: Tensor | None = None,
    gain: Tensor | None = None,
    epsilon: float = 0.0,
) -> tuple[Tensor, Tensor]:
    width, rank = x.shape[-1], 0 if reflector is None else reflector.shape[0]
    check_shape(rank <= high, lambda: "coquant: a reflector has at most `high` rows")
    check_shape(high < width, lambda: "coquant: high must be below the width")
    tokens, target = x.numel() // width, launching.target_of(x.device)
    codes = x.new_empty(x.shape, dtype=torch.int8)
    steps = x.new_empty((*x.shape[:-1], 2), dtype=torch.float32)
    tensors = (
        dense(x, "x", None, *x.shape),
        dense(gate, "gate", None, *x.shape),
        dense(gain, "gain", None, width),
        dense(channels, "channels", torch.float32, 2, width),
        dense(order, "order", torch.int32, width),
        dense(reflector, "reflector", torch.int8, rank, width),
        dense(reflector_scales, "reflector_scales", torch.float32, 2, rank),
        dense(signs, "signs", torch.int8, width),
        x.new_empty((tokens, 2, width), dtype=torch.float32),
    )
    for stage, tile, sharers in stages(width, rank, tokens):
        launch(
            project_quantize_kernel,
            (tile,),
            (blocks(tokens, tile.m), sharers),
            *(*tensors, codes, steps),
            *(tokens, width, high, rank, low_bits, high_bits, clip, epsilon),
            STAGE=stage,
            BF16=target.ptx and target.cores,
        )
    return codes, steps


def product(
    codes: Tensor,
    token_scales: Tensor,
    low_codes: Sequence[Tensor],
    high_codes: Sequence[Tensor | None],
    scales: Sequence[Tensor],
    biases: Sequence[Tensor | None],
    high: int,
    stored_bits: int,
    dtype: torch.dtype,
) -> Tensor:
    low, tokens = codes.shape[-1] - high, codes.numel() // codes.shape[-1]
    unit, target, column = alignment(low, high), launching.target_of(codes.device), 0
    quantized = (
        dense(codes, "codes", torch.int8, *codes.shape),
        dense(token_scales, "token_scales", torch.float32, *codes.shape[:-1], 2),
    )
    out = codes.new_empty((*codes.shape[:-1], sum(s.shape[1] for s in scales)), dtype=dtype)
    for low_part, high_part, scale, bias in zip(low_codes, high_codes, scales, biases, strict=True):
        check_shape(high_part is not None or high == 0, lambda: "coquant: high_codes are missing")
        outputs, high_bits = scale.shape[1], high_stored_bits(high_part, high)
        launch(
            product_kernel,
            product_tiles(tokens, {stored_bits, high_bits}, target),
            lambda tile, n=outputs: (blocks(tokens, tile["BLOCK_M"]), blocks(n, tile["BLOCK_N"])),  # type: ignore[misc]
            *quantized,
            _packed(low_part, "low_codes", outputs, low, stored_bits),
            _packed(high_part, "high_codes", outputs, high, high_bits),
            dense(scale, "scales", torch.float32, 3, outputs),
            dense(bias, "bias", None, outputs),
            *(out, tokens, low // unit, high // unit, outputs, column, out.shape[-1]),
            key=("outputs", "LOW_BITS", "HIGH_BITS", "ALIGN"),
            LOW_BITS=format_number(low_part, stored_bits),
            HIGH_BITS=format_number(high_part, high_bits),
            ALIGN=unit,
            PTX=target.ptx,
        )
        column += outputs
    return out


def _packed(codes: Tensor | None, name: str, outputs: int, inputs: int, bits: int) -> Tensor | None:
    dtype = packed_dtype(bits, is_trellis(codes, bits))
    return dense(codes, name, dtype, *packed_shape(outputs, inputs, bits))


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
    batch, query_heads, queries, key_width = query.shape
    (heads, length), value_width = keys.shape[1:3], value_mean.shape[1]
    check_shape(query_heads % heads == 0, lambda: "coquant: query heads must share heads evenly")
    key_row = row_bytes(key_width, key_high, low_bits)
    value_row = row_bytes(value_width, value_high, low_bits)
    check(keys, "keys", torch.uint8, batch, heads, length, key_row)
    check(values, "values", torch.uint8, batch, heads, length, value_row)
    query, keys, values = map(_with_dense_rows, (query, keys, values))
    unit = alignment(key_row, value_row, *_placement(keys), *_placement(values))
    sinks, target = dense(sinks, "sinks", None, query_heads), launching.target_of(query.device)

    is_decoding, halves = at_most(queries, _FEW_QUERIES), query.itemsize == 2
    tiles = DECODING if is_decoding else PREFILL[target.warp]
    if not (halves and target.cores) or max(key_row, value_row) > 144:
        tiles = SMALL
    programs = batch * heads * blocks(queries * (query_heads // heads), tiles[0].m)
    out = query.new_empty((batch, queries, query_heads, value_width))
    splits, parts, masses = 1, out, None
    if is_decoding:
        useful = torch.sym_min(length // _SHORTEST_SPLIT + 1, MOST_SPLITS.value)
        splits = torch.sym_min(useful, _ENOUGH_PROGRAMS // torch.sym_max(programs, 1) + 1)
        masses = query.new_empty((batch * queries * query_heads, splits), dtype=torch.float32)
        parts = masses.new_empty((*masses.shape, value_width))
    mask_unit = 1 if is_decoding else 16
    mask, mask_strides = _mask_rows(mask, (batch, query_heads, queries, length), mask_unit)
    launch(
        attention_kernel,
        tiles,
        (programs, splits),
        *(query, keys, values, mask),
        *_head_transform(key_mean, key_basis, "key_", heads, key_width, key_high),
        *_head_transform(value_mean, value_basis, "value_", heads, value_width, value_high),
        *(sinks, parts, masses, queries, length, *query.stride()[:3]),
        *(stride // unit for stride in (*keys.stride()[:2], *values.stride()[:2])),
        *(*mask_strides, scale, softcap if softcap > 0 else None),
        key=("HEADS", "GROUP", "KEY_WIDTH", "VALUE_WIDTH", "NIBBLES"),
        HEADS=int(heads),
        GROUP=int(query_heads // heads),
        KEY_WIDTH=int(key_width),
        KEY_HIGH=key_high,
        KEY_TOKEN=int(keys.stride(2)),
        VALUE_WIDTH=int(value_width),
        VALUE_HIGH=value_high,
        VALUE_TOKEN=int(values.stride(2)),
        NIBBLES=low_bits <= 4,
        ALIGN=unit,
        MASK_ALIGN=mask_unit,
        CAUSAL=causal,
        HALVES=halves,
        PTX=target.ptx,
    )
    if masses is not None:
        launch(
            merge_kernel,
            MERGING,
            (masses.shape[0], blocks(value_width, CHUNK.value)),
            *(parts, masses, sinks, out, splits),
            QUERY_HEADS=int(query_heads),
            WIDTH=int(value_width),
        )
    return out


def _with_dense_rows(x: Tensor) -> Tensor:
    return x if x.stride(3) == 1 else x.contiguous()


def _placement(rows: Tensor) -> tuple[int, ...]:
    return rows.stride(2), rows.stride(1), rows.stride(0), rows.storage_offset()  # type: ignore[return-value]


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
