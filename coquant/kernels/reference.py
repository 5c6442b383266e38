"""The operators in plain PyTorch. This defines them, runs where no kernel does, and is what the
lowering pass traces for runtimes that lack them."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from coquant.formats import cache_layout
from coquant.formats.packing import high_stored_bits, unpack, unpack_rows
from coquant.formats.transform import Transform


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
    """`[..., width]` -> int8 codes of that shape, and a scale per subspace `[..., 2]`."""
    x = x.float()
    if gain is not None:
        x = x * (x.square().mean(-1, keepdim=True) + epsilon).rsqrt() * gain.float()
    if gate is not None:
        x = x * F.silu(gate.float())
    z = Transform(channels, order, reflector, reflector_scales, signs, high).project(_rows(x))
    low = z.shape[-1] - high
    codes, step = _quantize(z[..., :low], low_bits, clip)
    high_step = torch.zeros_like(step)
    if high:
        high_codes, high_step = _quantize(z[..., low:], high_bits, 1.0)
        codes = torch.cat([codes, high_codes], -1)
    steps = torch.cat([step, high_step], -1).view(*x.shape[:-1], 2)
    return codes.to(torch.int8).contiguous().view(x.shape), steps


def _quantize(z: Tensor, bits: int, clip: float) -> tuple[Tensor, Tensor]:
    """Asymmetric codes, less their zero point, so that the product needs no correction for it.
    At 8 bits that difference would not fit a byte, so those codes are symmetric."""
    poison = (z * 0).sum(-1, keepdim=True)  # NaN if any value is not finite
    least = z.amin(-1, keepdim=True).clamp(max=0) + poison
    most = z.amax(-1, keepdim=True).clamp(min=0) + poison
    if bits == 8:
        step = torch.maximum(most, -least) / 127
        codes = (z / step).round().clamp(-127, 127)
    else:
        top = 2**bits - 1
        step, zero = (most - least) * clip / top, (-least / (most - least) * top).round()
        codes = torch.minimum(torch.maximum((z / step).round(), -zero), top - zero)
    return torch.where(step > 0, codes, 0.0), step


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
    """Quantized tokens times several packed weights, whose outputs end up side by side."""
    low = codes.shape[-1] - high
    scale = _joined(
        [s if b is None else _plus_offset(s, b) for s, b in zip(scales, biases, strict=True)], 1
    )
    x, steps, outputs = _rows(codes).float(), _rows(token_scales), [s.shape[1] for s in scales]
    y = scale[2]
    if high:
        widths = [high_stored_bits(packed, high) for packed in high_codes]
        y = _exact_sums(x[:, low:], high_codes, widths, outputs) * (scale[1] * steps[:, 1:]) + y
    widths = [stored_bits] * len(low_codes)
    y = _exact_sums(x[:, :low], low_codes, widths, outputs) * (scale[0] * steps[:, :1]) + y
    return y.view(*codes.shape[:-1], sum(outputs)).to(dtype)


def _plus_offset(scales: Tensor, bias: Tensor) -> Tensor:
    return torch.cat([scales[:2], scales[2:] + bias.float()])


def _exact_sums(
    codes: Tensor, packed: Sequence[Any], bits: list[int], outputs: list[int]
) -> Tensor:
    """Integer dot products: in runs that fit float32's 24 bits, which are added as int32."""
    width, run = codes.shape[1], 1024 if 8 in bits else 4096
    levels = _joined(
        [unpack(*each, width) for each in zip(packed, bits, outputs, strict=True)], 0
    ).T
    if width <= run:
        return codes @ levels
    # Slices: ExecuTorch's exporter checks a `split` one row at a time.
    sums = [(codes[:, k : k + run] @ levels[k : k + run]).int() for k in range(0, width, run)]
    return sum(sums[1:], sums[0]).float()


def _rows(x: Tensor) -> Tensor:
    """`[..., width]` -> `[tokens, width]`, whose products lower to far fewer nodes."""
    return x.reshape(-1, x.shape[-1])


def _joined(parts: list[Tensor], dim: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, dim)


def embedding(
    indices: Tensor,
    channels: Tensor,
    order: Tensor | None,
    reflector: Tensor | None,
    reflector_scales: Tensor | None,
    signs: Tensor | None,
    high: int,
    low_codes: Tensor,
    high_codes: Tensor | None,
    scales: Tensor,
    stored_bits: int,
    dtype: torch.dtype,
) -> Tensor:
    """Rows of a packed weight, back in the original basis: `[*indices.shape, width]`."""
    transform = Transform(channels, order, reflector, reflector_scales, signs, high)
    index = indices.flatten().long()
    scale = scales.index_select(1, index)[:, :, None]
    rows = unpack_rows(low_codes, stored_bits, index, transform.width - high) * scale[0]
    if high_codes is not None:
        bits = high_stored_bits(high_codes, high)
        rows = torch.cat([rows, unpack_rows(high_codes, bits, index, high) * scale[1]], -1)
    return transform.restore(rows).view(*indices.shape, transform.width).to(dtype)


def pack_cache(
    x: Tensor, mean: Tensor, basis: Tensor, high: int, low_bits: int, high_bits: int, clip: float
) -> Tensor:
    """Keys or values `[batch, heads, tokens, width]` -> rows of bytes."""
    z = (x.float() - mean[:, None]) @ basis.float()
    return cache_layout.pack_rows(z, high, low_bits, high_bits, clip)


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
    """`[batch, query heads, queries, width]` on a packed history -> `[batch, queries, query heads,
    width]`. A query that may see nothing gets the values' mean. `sinks` is a score per query head
    that takes its share of the weight, and gives no value."""
    k = cache_layout.unpack_rows(keys, key_mean.shape[1], key_high, low_bits)[:, :, None]
    v = cache_layout.unpack_rows(values, value_mean.shape[1], value_high, low_bits)[:, :, None]
    q = (query.float() * scale).unflatten(1, (keys.shape[1], -1))  # [batch, heads, group, ...]
    scores = q @ key_basis.float()[:, None] @ k.mT
    if softcap > 0 or sinks is not None:  # the softmax alone ignores the keys' mean
        scores = scores + q @ key_mean[:, None, :, None]
    if softcap > 0:
        scores = (scores / softcap).tanh() * softcap
    scores = masked(scores.flatten(1, 2), mask, causal)
    weights = torch.where(scores == -torch.inf, 0.0, scores.softmax(-1)).unflatten(1, q.shape[1:3])
    out = (weights @ v @ value_basis.float()[:, None].mT + value_mean[:, None, None]).flatten(1, 2)
    if sinks is not None:
        out = out * (scores.logsumexp(-1, keepdim=True) - sinks.float()[:, None, None]).sigmoid()
    return out.transpose(1, 2).contiguous().to(query.dtype)


def masked(scores: Tensor, mask: Tensor | None, causal: bool) -> Tensor:
    if mask is not None:
        is_bool = mask.dtype == torch.bool
        scores = torch.where(mask, scores, -torch.inf) if is_bool else scores + mask.float()
    if causal:
        query, key = (torch.arange(size, device=scores.device) for size in scores.shape[-2:])
        scores = torch.where(key <= query[:, None], scores, -torch.inf)
    return scores
