"""Launches the Triton kernels, as operators that Inductor can see into. Their arguments are those
of `kernels/reference.py`."""

from collections.abc import Sequence

import torch
import triton
from torch import Tensor
from torch.library import triton_op, wrap_triton

from coquant.formats.cache_layout import row_bytes
from coquant.formats.packing import packed_shape
from coquant.internals import check_shape
from coquant.kernels.triton.attention import attention_kernel
from coquant.kernels.triton.product import product_kernel
from coquant.kernels.triton.projection import project_quantize_kernel


def _checked(tensor: Tensor, name: str, *shape: int) -> Tensor:
    check_shape(tensor.dim() == len(shape), lambda: f"coquant: {name} must have shape {shape}")
    for found, wanted in zip(tensor.shape, shape, strict=True):
        check_shape(found == wanted, lambda: f"coquant: {name} must have shape {shape}")
    return tensor


def _pointer(tensor: Tensor | None, unused: Tensor, name: str, *shape: int) -> Tensor:
    """An absent tensor is never read, so any other stands in for it."""
    return unused if tensor is None else _checked(tensor, name, *shape).contiguous()


@triton_op("coquant_triton::project_quantize", mutates_args=())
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
    x, tokens = x.contiguous(), x.numel() // width
    codes = x.new_empty(x.shape, dtype=torch.int8)
    steps = x.new_empty((*x.shape[:-1], 2), dtype=torch.float32)
    wrap_triton(project_quantize_kernel)[(tokens,)](
        x,
        _pointer(gate, x, "gate", *x.shape),
        _pointer(gain, x, "gain", width),
        _pointer(channels, x, "channels", 2, width),
        _pointer(order, x, "order", width),
        _pointer(reflector, x, "reflector", rank, width),
        _pointer(reflector_scales, x, "reflector_scales", 2, rank),
        _pointer(signs, x, "signs", width),
        x.new_empty((tokens, 2, width), dtype=torch.float32),
        codes,
        steps,
        width,
        high,
        rank,
        clip,
        epsilon,
        LOW_BITS=low_bits,
        HIGH_BITS=high_bits,
        GATED=gate is not None,
        NORMED=gain is not None,
        PERMUTED=order is not None,
        REFLECTED=reflector is not None,
        MIXED=signs is not None,
    )
    return codes, steps


@triton_op("coquant_triton::product", mutates_args=())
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
    width, column = codes.shape[-1], 0
    codes, tokens = codes.contiguous(), codes.numel() // width
    out = codes.new_empty((*codes.shape[:-1], sum(s.shape[1] for s in scales)), dtype=dtype)
    block_m, block_n = (1, 32) if tokens == 1 else (64, 64)  # not tuned: no GPU has run them
    for low_part, high_part, scale, bias in zip(low_codes, high_codes, scales, biases, strict=True):
        outputs = scale.shape[1]
        grid = (tokens + block_m - 1) // block_m, triton.cdiv(outputs, block_n)
        wrap_triton(product_kernel)[grid](
            codes,
            _pointer(token_scales, codes, "token_scales", *codes.shape[:-1], 2),
            _pointer(
                low_part, codes, "low_codes", *packed_shape(outputs, width - high, stored_bits)
            ),
            _pointer(high_part, codes, "high_codes", *packed_shape(outputs, high, 8)),
            _pointer(scale, codes, "scales", 3, outputs),
            _pointer(bias, scale, "bias", outputs),
            out,
            tokens,
            width,
            high,
            low_part.shape[1],
            outputs,
            column,
            out.shape[-1],
            BITS=stored_bits,
            BIASED=bias is not None,
            BLOCK_M=block_m,
            BLOCK_N=block_n,
        )
        column += outputs
    return out


@triton_op("coquant_triton::attention", mutates_args=())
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
    keys, values = (
        _checked(
            rows if rows.stride(3) == 1 else rows.contiguous(), name, batch, heads, length, size
        )
        for rows, name, size in (
            (keys, "keys", row_bytes(key_width, key_high, low_bits)),
            (values, "values", row_bytes(value_width, value_high, low_bits)),
        )
    )
    added, strides = key_mean, (0, 0, 0)
    if mask is not None:
        added = torch.where(mask, 0.0, -torch.inf) if mask.dtype == torch.bool else mask.float()
        added = added.expand(*added.shape[:-1], length).contiguous()
        strides = added.expand(batch, query_heads, queries, length).stride()[:3]  # type: ignore[assignment]
    out = query.new_empty((batch, queries, query_heads, value_width))
    wrap_triton(attention_kernel)[(batch * query_heads * queries,)](
        query.contiguous(),
        keys,
        values,
        added,
        _pointer(key_mean, query, "key_mean", heads, key_width),
        _pointer(key_basis, query, "key_basis", heads, key_width, key_width),
        _pointer(value_mean, query, "value_mean", heads, value_width),
        _pointer(value_basis, query, "value_basis", heads, value_width, value_width),
        _pointer(None if sinks is None else sinks.float(), query, "sinks", query_heads),
        out,
        queries,
        length,
        query_heads,
        query_heads // heads,
        key_width,
        key_high,
        value_width,
        value_high,
        *keys.stride()[:3],
        *values.stride()[:3],
        *strides,
        scale,
        softcap,
        NIBBLES=low_bits <= 4,
        MASKED=mask is not None,
        CAPPED=softcap > 0,
        CAUSAL=causal,
        SINKS=sinks is not None,
        WIDTH=triton.next_power_of_2(int(max(key_width, value_width))),
    )
    return out
