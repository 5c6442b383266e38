"""Rounds weights one input at a time, passing each error on to the inputs not yet rounded.

This is GPTQ (Frantar et al., 2022), in the form that needs one factorisation `H = U D Uᵀ` and no
inverse: input `j` is rounded from `w_j + Σ_{i<j} U_ij (w_i - q_i)`.
"""

import math

import torch
from torch import Tensor

from coquant.formats.levels import weight_levels

DAMPING = 0.05  # of the diagonal's median, since one massive channel ruins the mean
_BLOCK = 64


def sampling_damping(width: int, tokens: int) -> float:
    """A Hessian's small eigenvalues are mostly chance, the more so the fewer tokens it has for
    each input. Error that is steered into them comes back on other text."""
    return min(max(math.sqrt(width / max(tokens, 1)), DAMPING), 1.0)


class Rounder:
    """Rounds rows of weights that share a Hessian. Without one, it rounds to the nearest level."""

    def __init__(self, hessian: Tensor | None, low: int, damping: float = DAMPING) -> None:
        self.low = low
        self.order: Tensor | None = None
        self.factor: Tensor | None = None
        if hessian is not None:
            # The high inputs go last, to absorb the error of the low ones.
            falling = hessian.diag()[:low].argsort(descending=True, stable=True)
            rest = torch.arange(low, len(hessian), device=hessian.device)
            self.order = torch.cat([falling, rest])
            self.factor = _unit_upper_factor(hessian, self.order, damping)

    def __call__(self, rows: Tensor, low_bits: int, high_bits: int) -> tuple[Tensor, Tensor]:
        """`[outputs, width]` -> int8 levels of that shape, and scales `[2, outputs]`."""
        low, u = self.low, self.factor
        w = (rows if self.order is None else rows[:, self.order]).T.contiguous()
        levels, scale = _round(w[:low], None if u is None else u[:low, :low], low_bits)
        high_scale = torch.zeros_like(scale)
        if low < len(w):
            target = w[low:]
            if u is not None:
                passed = u[:low, low:].T @ (w[:low] - levels * scale)
                target = target + torch.linalg.solve_triangular(
                    u[low:, low:].T, passed, upper=False
                )
            high_levels, high_scale = _round(
                target, None if u is None else u[low:, low:], high_bits
            )
            levels = torch.cat([levels, high_levels])
        levels = levels.to(torch.int8)
        if self.order is not None:
            levels = levels[self.order.argsort()]
        return levels.T.contiguous(), torch.stack([scale, high_scale])

    def values(self, levels: Tensor, scales: Tensor) -> Tensor:
        """The weights that a result stands for."""
        parts = levels[:, : self.low], levels[:, self.low :]
        return torch.cat(
            [part * scale[:, None] for part, scale in zip(parts, scales, strict=True)], 1
        )


def _unit_upper_factor(hessian: Tensor, order: Tensor, damping: float) -> Tensor:
    """`U`, damped further until the factorisation succeeds, as repetitive data may need."""
    diagonal, backwards = hessian.diag(), order.flip(0)
    typical = max(float(diagonal.median()), 1e-6 * float(diagonal.mean())) or 1.0
    for attempt in range(12):
        damped = hessian[backwards[:, None], backwards]
        damped.diagonal().add_(damping * typical * 10**attempt)
        lower, failed = torch.linalg.cholesky_ex(damped)
        del damped
        if not failed:
            return lower.div_(lower.diag()).flip(0, 1)
    raise ValueError("the activations' moments are not a valid covariance")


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
        return self.at(self.places(x))

    def places(self, x: Tensor) -> Tensor:
        return x.mul(self.PLACES_PER_LEVEL).add_(256)

    def at(self, places: Tensor, out: Tensor | None = None) -> Tensor:
        return torch.take(self.table, places.clamp_(0, 511).long(), out=out)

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
