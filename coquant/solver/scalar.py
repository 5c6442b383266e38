"""Rounds each weight to one of a few levels."""

import torch
from torch import Tensor

_BLOCK = 64  # inputs whose errors are passed on one at a time


class ScalarGrid:
    """Rising integer levels, from -128 to 127 at most."""

    PLACES_PER_LEVEL = 2

    def __init__(self, levels: Tensor, device: torch.device) -> None:
        levels = levels.to(device, torch.float32)
        self.top = float(levels[-1])
        # Boundaries between integer levels fall on halves, so a table of halves is exact.
        halves = torch.arange(-256, 256, device=device) / 2 + 0.25
        self.table = levels[(halves[:, None] - levels).abs().argmin(1)]

    def nearest(self, x: Tensor) -> Tensor:
        return self.at(self.places(x).flatten()).view(x.shape)

    def in_turn(self, error: Tensor, factor: Tensor | None) -> Tensor:
        """GPTQ's levels for the scaled weights `[inputs, outputs]`. With a factor, each weight is
        overwritten by its error once its turn has come."""
        if factor is None:
            return self.nearest(error)
        levels = torch.empty_like(error)
        for start in range(0, len(error), _BLOCK):
            block = slice(start, start + _BLOCK)
            # The inner loop is bound by the number of calls, so it works in the grid's own places.
            places = self.places(torch.addmm(error[block], factor[:start, block].T, error[:start]))
            feedback = factor[block, block].T.tril(-1) * self.PLACES_PER_LEVEL
            errors, columns = error[block], error[block].T
            rows = zip(places, feedback, levels[block], errors, strict=True)
            for place, shares, level, row_error in rows:
                row_error.sub_(self.at(place.addmv_(columns, shares), out=level))
        return levels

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
