"""The operators on a cache of fixed buffers, in plain PyTorch. This defines them.

A buffer is `[batch, heads, capacity, row]`, and `lengths[b]` of its rows are in use before a step.
So a step's shapes do not change as the cache fills, and taking tokens back only lowers `lengths`.

With a `block_table`, int32 `[batch, pages]`, a buffer is `[all pages, heads, page size, row]`, and
the table names each sequence's pages in order.
"""

import torch
from torch import Tensor

from coquant.kernels import reference


def write_cache(
    buffer: Tensor, rows: Tensor, lengths: Tensor, block_table: Tensor | None = None
) -> None:
    """Writes `rows` `[batch, heads, tokens, row]` behind the rows that are in use."""
    positions = _positions(lengths, rows.shape[2])
    if block_table is None:
        buffer.scatter_(2, positions.expand_as(rows), rows)
    else:
        pages, offsets = _places(block_table, positions[:, 0, :, 0], buffer.shape[2])
        buffer[pages, :, offsets] = rows.transpose(1, 2)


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
    """As `attention`, but query `i` of sequence `b` sees the rows up to `lengths[b] + i`, and only
    the last `window` of those unless that is zero. Without `lengths`, only `mask` hides rows.
    Without means and bases, the rows are floats."""
    if block_table is not None:
        if lengths is None:
            raise RuntimeError("coquant: a block table needs lengths")
        first = (lengths + 1 - window).clamp(min=0) if window else torch.zeros_like(lengths)
        last = lengths + query.shape[2] - 1
        keys, values = (_gathered(rows, block_table, first, last) for rows in (keys, values))
    if lengths is not None:
        age = _positions(lengths, query.shape[2]) - torch.arange(keys.shape[2], device=keys.device)
        seen = (age >= 0) & (age < (window or keys.shape[2]))
        mask = reference.masked(torch.where(seen, 0.0, -torch.inf), mask, causal=False)
    if key_mean is None or key_basis is None or value_mean is None or value_basis is None:
        return _float_attention(query, keys, values, mask, scale, softcap, sinks)
    transforms = key_mean, key_basis, value_mean, value_basis
    layout = key_high, value_high, low_bits
    return reference.attention(
        query, keys, values, mask, *transforms, *layout, scale, softcap, False, sinks
    )


def _positions(lengths: Tensor, tokens: int) -> Tensor:
    """Of a step's tokens: `[batch, 1, tokens, 1]`."""
    return (lengths[:, None] + torch.arange(tokens, device=lengths.device))[:, None, :, None]


def _places(block_table: Tensor, positions: Tensor, page_size: int) -> tuple[Tensor, Tensor]:
    """The pages of `positions` `[batch, count]`, and their offsets there."""
    return block_table.gather(1, positions // page_size).long(), positions % page_size


def _gathered(buffer: Tensor, block_table: Tensor, first: Tensor, last: Tensor) -> Tensor:
    """Each sequence's pages, end to end. Rows outside `first` to `last` repeat those, since what
    another sequence left there may be NaN."""
    positions = torch.arange(block_table.shape[1] * buffer.shape[2], device=buffer.device)
    positions = positions.clamp(first[:, None], last[:, None])
    pages, offsets = _places(block_table, positions, buffer.shape[2])
    return buffer[pages, :, offsets].transpose(1, 2)


def _float_attention(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    mask: Tensor | None,
    scale: float,
    softcap: float,
    sinks: Tensor | None,
) -> Tensor:
    group = query.shape[1] // keys.shape[1]
    keys, values = (rows.float().repeat_interleave(group, 1) for rows in (keys, values))
    scores = query.float() * scale @ keys.mT
    if softcap > 0:
        scores = (scores / softcap).tanh() * softcap
    scores = reference.masked(scores, mask, causal=False)
    out = torch.where(scores == -torch.inf, 0.0, scores.softmax(-1)) @ values
    if sinks is not None:
        out = out * (scores.logsumexp(-1, keepdim=True) - sinks.float()[:, None, None]).sigmoid()
    return out.transpose(1, 2).contiguous().to(query.dtype)
