"""Rounds weights in the order of their inputs, passing each error on to those not yet rounded.

This is GPTQ (Frantar et al., 2022), in the form that needs one factorisation `H = U D Uᵀ` and no
inverse: input `j` is rounded from `w_j + Σ_{i<j} U_ij (w_i - q_i)`. Trellis codes are chosen for a
few inputs at a time, from the values that would best make up for all the errors before them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from coquant.formats import trellis
from coquant.formats.levels import stored_bits, weight_levels
from coquant.formats.packing import high_storage, pack_rows
from coquant.kernels.viterbi import viterbi

DAMPING = 0.05  # of the diagonal's median, since one massive channel ruins the mean
_PANEL = 512  # of the factorisation
_BLOCK = 64
_KEPT = 16  # inputs that one search decides; they cannot make up for each other's errors
_AHEAD = 32  # inputs beyond those that it looks at, by which the best paths have merged
_SEARCH_BLOCK = 16 * _KEPT


def sampling_damping(width: int, tokens: int) -> float:
    """A Hessian's small eigenvalues are mostly chance, the more so the fewer tokens it has for
    each input. Error that is steered into them comes back on other text."""
    return min(max(math.sqrt(width / max(tokens, 1)), DAMPING), 1.0)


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
        low_codes, values[:split], scales[0] = _encode(w[:split], factor, low, low_order)
        high_codes = None
        if high.inputs:
            target, factor = w[split:], None if u is None else u[split:, split:]
            if u is not None:
                passed = u[:split, split:].T @ (w[:split] - values[:split])
                target = target + _making_up(u[split:, split:], passed)
            high_codes, values[split:], scales[1] = _encode(target, factor, high, high_order)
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
            self._factored = order, _unit_upper_factor(self.hessian, order, self.damping)
        return self._factored[1]


def _order(subspace: _Subspace, device: torch.device) -> Tensor:
    if subspace.is_trellis:
        return trellis.sequence(subspace.inputs, subspace.bits).to(device)
    return torch.arange(subspace.inputs, device=device)


def _unit_upper_factor(hessian: Tensor, order: Tensor, damping: float) -> Tensor:
    """`U`, damped further until the factorisation succeeds, as repetitive data may need."""
    diagonal, backwards = hessian.diag(), order.flip(0)
    padding = (backwards == len(hessian)).nonzero()[:, 0]
    backwards[padding] = 0
    typical = max(float(diagonal.median()), 1e-6 * float(diagonal.mean())) or 1.0
    for attempt in range(12):
        damped = hessian[backwards[:, None], backwards]
        damped.index_fill_(0, padding, 0).index_fill_(1, padding, 0)
        damped.diagonal().add_(damping * typical * 10**attempt)
        if _cholesky_in_place(damped):
            return damped.div_(damped.diag()).flip(0, 1)
    raise ValueError("the activations' moments are not a valid covariance")


def _cholesky_in_place(matrix: Tensor) -> bool:
    """Whether it succeeded. By panels, nearly all of the work is in large products, which run
    faster than LAPACK's own loop, and no copy is made."""
    for start in range(0, len(matrix), _PANEL):
        panel, below = slice(start, start + _PANEL), slice(start + _PANEL, None)
        matrix[start:, panel].addmm_(matrix[start:, :start], matrix[panel, :start].T, alpha=-1)
        corner, failed = torch.linalg.cholesky_ex(matrix[panel, panel])
        if failed:
            return False
        matrix[panel, panel] = corner
        matrix[panel, below] = 0
        rest = matrix[below, panel]
        rest.copy_(torch.linalg.solve_triangular(corner.T, rest, upper=True, left=False))
    return True


def _making_up(factor: Tensor, passed: Tensor) -> Tensor:
    """The shift of some inputs' weights that best cancels the errors passed on to them."""
    return torch.linalg.solve_triangular(factor.T, passed, upper=False)


def _encode(
    w: Tensor, factor: Tensor | None, subspace: _Subspace, order: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`[inputs in that order, outputs]` -> codes, their values, and a scale per output."""
    if subspace.is_trellis:
        scale = _trellis_scale(w, subspace)
        branches, levels = _search(w / scale, factor, subspace.bits)
        return trellis.pack_branches(branches, subspace.bits), levels.mul_(scale), scale
    levels, scale = _round(w, factor, subspace.bits)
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
            own = passed[first - start :][: _KEPT + _AHEAD]
            own = torch.addmm(own, factor[start:first, seen].T, error[start:first])
            targets = error[seen] + _making_up(factor[seen, seen], own)
            picks, states = viterbi(targets, states, table, len(error[kept]))
            branches[kept] = picks
            levels[kept] = _take(table, picks)
            error[kept] -= levels[kept]
    return branches & 2**bits - 1, levels


def _take(table: Tensor, index: Tensor) -> Tensor:
    """`torch.take`, which Apple's GPUs lack."""
    return table.flatten().index_select(0, index.flatten()).view(index.shape)


def _round(w: Tensor, factor: Tensor | None, bits: int) -> tuple[Tensor, Tensor]:
    """`[inputs, outputs]` -> levels, as floats, and a scale per output."""
    grid = _Grid(bits, w.device)
    scale = grid.best_scale(w)
    error = w / scale  # the weights, until their turn has come
    if factor is None:
        return grid.nearest(error), scale
    levels = torch.empty_like(error)
    for start in range(0, len(w), _BLOCK):
        block = slice(start, start + _BLOCK)
        # The inner loop is bound by the number of calls, so it works in the grid's own places.
        places = grid.places(torch.addmm(error[block], factor[:start, block].T, error[:start]))
        feedback, errors = factor[block, block].T.tril(-1) * grid.PLACES_PER_LEVEL, error[block]
        columns = errors.T
        for place, shares, level, own in zip(places, feedback, levels[block], errors, strict=True):
            own.sub_(grid.at(place.addmv_(columns, shares), out=level))
    return levels, scale


class _Grid:
    PLACES_PER_LEVEL = 2

    def __init__(self, bits: int, device: torch.device) -> None:
        levels = weight_levels(bits).to(device, torch.float32)
        self.top = float(levels[-1])
        # Boundaries between integer levels fall on halves, so a table of halves is exact.
        halves = torch.arange(-256, 256, device=device) / 2 + 0.25
        self.table = levels[(halves[:, None] - levels).abs().argmin(1)]

    def nearest(self, x: Tensor) -> Tensor:
        return self.at(self.places(x).flatten()).view(x.shape)

    def places(self, x: Tensor) -> Tensor:
        return x.mul(self.PLACES_PER_LEVEL).add_(256)

    def at(self, places: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.index_select(self.table, 0, places.clamp_(0, 511).long(), out=out)

    def best_scale(self, w: Tensor) -> Tensor:
        """The best of some clips under the 2.4-norm, judged on each output's histogram."""
        bins, peak = 512, w.abs().amax(0).clamp(min=1e-30)
        if self.top > 32:  # too fine for the histogram, and for clipping to pay
            return peak / self.top
        index = (w / peak).add_(1).mul_(bins / 2).clamp_(0, bins - 1).long()
        counts = w.new_zeros(bins, w.shape[1]).scatter_add_(0, index, w.new_ones(1).expand_as(w))
        centres = (torch.arange(bins, device=w.device) + 0.5) / (bins / 2) - 1
        steps = torch.linspace(1.05, 0.4, 27, device=w.device)[:, None] / self.top
        losses = (self.nearest(centres / steps) * steps - centres).abs() ** 2.4
        return peak * steps[(losses @ counts).argmin(0), 0]
