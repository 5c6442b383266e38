"""Rounds weights in the order of their inputs, passing each error on to those not yet rounded.

This is GPTQ (Frantar et al., 2022), in the form that needs one factorisation `H = U D Uᵀ` and no
inverse: input `j` is rounded from `w_j + Σ_{i<j} U_ij (w_i - q_i)`. Trellis codes are chosen for a
few inputs at a time, from the values that would best make up for all the errors before them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from coquant.formats import trellis
from coquant.formats.levels import stored_bits, weight_levels
from coquant.formats.packing import HIGH, LOW, high_storage, pack_rows
from coquant.kernels.viterbi import viterbi
from coquant.solver.factors import DAMPING, factorise, making_up
from coquant.solver.scalar import ScalarGrid

_KEPT = 16  # inputs that one search decides; they cannot make up for each other's errors
_AHEAD = 32  # inputs beyond those that it looks at, by which the best paths have merged
_SEARCH_BLOCK = 16 * _KEPT


class Rounded(NamedTuple):
    """Rows of weights. Codes are each output's bytes, `[outputs, rows, 4]`."""

    low_codes: Tensor
    high_codes: Tensor | None
    scales: Tensor  # [2, outputs]
    values: Tensor  # [outputs, width]: the weights that they stand for


class _Subspace(NamedTuple):
    inputs: int
    bits: int
    stored_bits: int
    is_trellis: bool


class Rounder:
    """Rounds rows of weights that share a Hessian. Without one, it finds the nearest codes. With
    `trellis`, a subspace that trellis codes suit gets them."""

    def __init__(
        self, hessian: Tensor | None, low: int, damping: float = DAMPING, trellis: bool = False
    ) -> None:
        self.hessian = hessian
        self.low = low
        self.damping = damping
        self.trellis = trellis
        self._factored: tuple[Tensor, Tensor] | None = None  # the latest order, and its `U`

    def __call__(self, rows: Tensor, low_bits: int, high_bits: int) -> Rounded:
        """`rows` is `[outputs, width]`. The high inputs go last, to absorb the low ones' error."""
        width = rows.shape[1]
        low = self._subspace(self.low, low_bits, stored_bits(low_bits))
        high = self._subspace(
            width - self.low, high_bits, high_storage(width - self.low, high_bits)
        )
        low_order, high_order = self._low_order(low, rows.device), _order(high, rows.device)
        # Padding is rounded too, as an input of its own that is numbered `width` and holds zeros.
        order = torch.cat([low_order.where(low_order < self.low, width), self.low + high_order])
        u, split = self._factor(order), len(low_order)
        w = torch.cat([rows.T, rows.new_zeros(1, len(rows))])[order]

        values, scales = torch.empty_like(w), w.new_zeros(2, len(rows))
        factor = None if u is None else u[:split, :split]
        low_codes, values[:split], scales[LOW] = _encode(w[:split], factor, low, low_order)
        high_codes = None
        if high.inputs:
            target, factor = w[split:], None if u is None else u[split:, split:]
            if u is not None:
                passed = u[:split, split:].T @ (w[:split] - values[:split])
                target = target + making_up(u[split:, split:], passed)
            high_codes, values[split:], scales[HIGH] = _encode(target, factor, high, high_order)
        return Rounded(low_codes, high_codes, scales, values[order.argsort()[:width]].T)

    def _subspace(self, inputs: int, bits: int, stored: int) -> _Subspace:
        return _Subspace(inputs, bits, stored, self.trellis and trellis.suits(inputs, stored))

    def _low_order(self, low: _Subspace, device: torch.device) -> Tensor:
        """Scalar codes may take any order, and start with the most energetic inputs."""
        if self.hessian is None or low.is_trellis:
            return _order(low, device)
        return self.hessian.diag()[: low.inputs].argsort(descending=True, stable=True)

    def _factor(self, order: Tensor) -> Tensor | None:
        if self.hessian is None:
            return None
        if self._factored is None or not torch.equal(self._factored[0], order):
            self._factored = None  # frees its memory first
            self._factored = order, factorise(self.hessian, order, self.damping).upper
        return self._factored[1]


def _order(subspace: _Subspace, device: torch.device) -> Tensor:
    if subspace.is_trellis:
        return trellis.sequence(subspace.inputs, subspace.bits).to(device)
    return torch.arange(subspace.inputs, device=device)


def _encode(
    w: Tensor, factor: Tensor | None, subspace: _Subspace, order: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`[inputs in that order, outputs]` -> codes, their values, and a scale per output."""
    if subspace.is_trellis:
        scale = _trellis_scale(w, subspace)
        branches, levels = _search(w / scale, factor, subspace.bits)
        return trellis.pack_branches(branches, subspace.bits), levels.mul_(scale), scale
    grid = ScalarGrid(weight_levels(subspace.bits), w.device)
    scale = grid.best_scale(w)
    levels = grid.in_turn(w / scale, factor)
    codes = pack_rows(levels.to(torch.int8)[order.argsort()].T, subspace.stored_bits)
    return codes, levels.mul_(scale), scale


def _trellis_scale(w: Tensor, subspace: _Subspace) -> Tensor:
    """From the sixth moment, which is 15 for a Gaussian, so that a row's outliers are in reach."""
    peak = w.abs().amax(0).clamp(min=1e-30)
    moment = (w / peak).square_().pow_(3).sum(0) / subspace.inputs
    deviation = peak * (moment / 15) ** (1 / 6)
    return (deviation / trellis.DEVIATIONS[subspace.bits]).clamp(min=1e-30)


def _search(w: Tensor, factor: Tensor | None, bits: int) -> tuple[Tensor, Tensor]:
    """Scaled weights `[sequence, outputs]`, which it overwrites -> their branches and levels."""
    table = trellis.subset_levels(bits).to(w.device)
    states = w.new_zeros(w.shape[1], dtype=torch.int32)
    if factor is None:
        picks, _ = viterbi(w, states, table, len(w))
        return picks.to(torch.uint8) % 2**bits, _take(table, picks)
    error = w  # the weights, until their turn has come
    branches, levels = torch.empty_like(w, dtype=torch.uint8), torch.empty_like(w)
    for start in range(0, len(w), _SEARCH_BLOCK):
        passed = factor[:start, start : start + _SEARCH_BLOCK + _AHEAD].T @ error[:start]
        for first in range(start, min(start + _SEARCH_BLOCK, len(w)), _KEPT):
            kept, seen = slice(first, first + _KEPT), slice(first, first + _KEPT + _AHEAD)
            carried = passed[first - start :][: _KEPT + _AHEAD]
            carried = torch.addmm(carried, factor[start:first, seen].T, error[start:first])
            targets = error[seen] + making_up(factor[seen, seen], carried)
            picks, states = viterbi(targets, states, table, len(error[kept]))
            branches[kept] = picks
            levels[kept] = _take(table, picks)
            error[kept] -= levels[kept]
    return branches & 2**bits - 1, levels


def _take(table: Tensor, index: Tensor) -> Tensor:
    """`torch.take`, which Apple's GPUs lack."""
    return table.flatten().index_select(0, index.flatten()).view(index.shape)
