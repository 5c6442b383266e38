"""The packed cache's operators in lowered form: see `lowered.py`. Whatever is linear in a row of
`formats/cache_layout.py`, such as pairing its nibbles, is a product with a small matrix."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from coquant.exports.portable.lowered import TINY, GraphWriter, Value
from coquant.formats.cache_layout import GRID_BYTES, from_bf16_bytes, to_bf16_bytes


class Rows(NamedTuple):
    """How keys, or values, become rows of bytes."""

    mean: Tensor  # [heads, width]
    basis: Tensor  # [heads, width, width]
    high: int
    low_bits: int

    @property
    def widths(self) -> list[int]:
        low = self.mean.shape[1] - self.high
        return [low, self.high] if self.high else [low]

    @property
    def low_bytes(self) -> int:
        return -(-self.widths[0] // 2) if self.low_bits <= 4 else self.widths[0]


class Pack(NamedTuple):
    """`pack_cache`."""

    rows: Rows
    high_bits: int
    clip: float

    def write(self, writer: GraphWriter, x: Value) -> Value:
        rows, new = self.rows, self.rows.mean.new_tensor
        tops = [2**rows.low_bits - 1, 2**self.high_bits - 1]
        grids = [
            new([[-1 / top, 1], [1 / top, 0]]) * clip
            for top, clip in zip(tops, (self.clip, 1.0), strict=True)
        ]
        subspace = new([0] * rows.widths[0] + [1] * rows.high).long()
        picks = torch.eye(4, device=subspace.device)
        ends = 2 * len(rows.widths)
        constants = _Packing(
            ceilings=new([-TINY, torch.inf] * 2)[:ends],
            floors=new([-torch.inf, 0] * 2)[:ends],
            to_grids=torch.block_diag(*grids)[:ends],
            to_steps=picks[:, 2 * subspace],
            to_offsets=picks[:, 2 * subspace + 1],
            tops=new(tops)[subspace],
            to_bytes=_pairing(rows),
        )
        return writer.call(_packed, x, rows.mean[:, None], rows.basis, rows.widths, constants)


class _Packing(NamedTuple):
    ceilings: Tensor  # of each subspace's least and most, so that its range holds zero
    floors: Tensor
    to_grids: Tensor  # those -> each subspace's step and offset
    to_steps: Tensor  # the grids -> each value's step
    to_offsets: Tensor
    tops: Tensor  # each value's largest code
    to_bytes: Tensor  # codes -> bytes


def _pairing(rows: Rows) -> Tensor:
    low, pairs = rows.widths[0], rows.low_bytes
    first, high = (torch.eye(n, device=rows.mean.device) for n in (pairs, rows.high))
    return torch.block_diag(torch.cat([first, 16 * first[: low - pairs]]), high)


class Attend(NamedTuple):
    """`attention`, on the queries that share a head as the rows of one matrix: `[batch, heads,
    rows, width]`. Its inputs are those, the keys and values, what the mask adds, and any sinks.
    """

    keys: Rows
    values: Rows
    scale: float
    softcap: float

    def write(self, writer: GraphWriter, query: Value, *others: Value) -> Value:
        keys, values, bias, *sinks = others
        keys, values = _features(writer, keys, self.keys), _features(writer, values, self.values)
        # The softmax alone ignores the keys' mean.
        mean = self.keys.mean[:, :, None] * self.scale if self.softcap or sinks else None
        reading = _reading(self.keys) * self.scale
        scores = writer.call(_scores, query, reading, keys, mean, self.softcap, bias)
        reading = _reading(self.values).mT
        return writer.call(_mixture, scores, values, reading, self.values.mean[:, None], *sinks)


def _features(writer: GraphWriter, packed: Value, rows: Rows) -> Value:
    sizes = [rows.low_bytes, *rows.widths[1:], GRID_BYTES]
    return writer.call(_unpacked, packed, sizes, rows.low_bits <= 4)


def _reading(rows: Rows) -> Tensor:
    """`[heads, width, features]`: from what `_unpacked` gives to the model's own basis."""
    low, *high = rows.basis.float().split(rows.widths, -1)
    columns = [low]
    if rows.low_bits <= 4:  # a byte's low nibble is the byte less 16 times its high one
        first, second = low[..., : rows.low_bytes], low[..., rows.low_bytes :]
        columns = [first, torch.nn.functional.pad(second, (0, low.shape[-1] % 2)) - 16 * first]
    columns.append(low.sum(-1, keepdim=True))
    for part in high:
        columns += [part, part.sum(-1, keepdim=True)]
    return torch.cat(columns, -1)


# The formulas.


@functools.singledispatch
def grid_bytes(grids: Value) -> Value:
    """`[..., 4]` -> the values of their bf16 bytes, `[..., 8]`."""
    return to_bf16_bytes(grids)


@functools.singledispatch
def grid_values(columns: Value) -> Value:
    """The reverse, on columns: `[..., 8, tokens]` -> `[..., 4, tokens]`."""
    return from_bf16_bytes(columns.mT).mT


def _packed(x: Tensor, mean: Tensor, basis: Tensor, widths: list[int], c: _Packing) -> Tensor:
    z = (x - mean) @ basis.float()
    parts = z.split_with_sizes(widths, -1)
    ends = [end(-1, keepdim=True) for part in parts for end in (part.amin, part.amax)]
    grids = torch.cat(ends, -1).minimum(c.ceilings).maximum(c.floors) @ c.to_grids
    grids = grids.bfloat16().float()
    codes = ((z - grids @ c.to_offsets) / (grids @ c.to_steps)).round().relu().minimum(c.tops)
    return torch.cat([codes @ c.to_bytes, grid_bytes(grids)], -1).byte()


def _unpacked(packed: Tensor, sizes: list[int], has_nibbles: bool) -> Tensor:
    """`[batch, heads, features, tokens]`, in which the keys or values are linear. With tokens last,
    each step works on long runs of memory."""
    low, *high, grids = packed.mT.float().split_with_sizes(sizes, 2)
    step, offset, high_step, high_offset = grid_values(grids).split_with_sizes([1] * 4, 2)
    nibbles = [(low * (1 / 16)).floor() * step] if has_nibbles else []
    highs = [high[0] * high_step, high_offset] if high else []
    return torch.cat([low * step, *nibbles, offset, *highs], 2)


def _scores(
    query: Tensor, reading: Tensor, keys: Tensor, mean: Tensor | None, softcap: float, bias: Tensor
) -> Tensor:
    scores = query @ reading @ keys
    if mean is not None:
        scores = scores + query @ mean
    return ((scores * (1 / softcap)).tanh() * softcap if softcap else scores) + bias


def _mixture(
    scores: Tensor, values: Tensor, reading: Tensor, mean: Tensor, sinks: Tensor | None = None
) -> Tensor:
    """An exported model has no padding, so every query sees some key."""
    out = scores.softmax(-1) @ values.mT @ reading + mean
    return out if sinks is None else out * (scores.logsumexp(-1, keepdim=True) - sinks).sigmoid()
