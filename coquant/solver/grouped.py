"""GPTQ onto llama.cpp's types, in which a group of neighbouring inputs shares a step.

Whole groups take their turns, the most energetic first. So a group's step can be searched for once
the errors of all the groups before it have reached its weights.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from coquant.formats.ggml import Blocks, GgmlType
from coquant.solver.factors import DAMPING, Factors, factorise, making_up
from coquant.solver.scalar import ScalarGrid

GROUP = 32  # the widest of any type
_LAZY = 256  # inputs that receive the earlier errors in one product
# Where a group's extreme weight is tried, in levels beyond the outermost one.
_REACHES = torch.linspace(-1.25, 0.625, 8)
_REACHES_WITH_OFFSETS = torch.linspace(-0.4, 0.5, 5)
_HEADROOM = 1.05  # of a block's units, since the errors that are passed on widen the weights


class Scales(NamedTuple):
    steps: Tensor
    offsets: Tensor

    def of(self, group: int) -> "Scales":
        return Scales(self.steps[group], self.offsets[group])


class GroupRounder:
    """Rounds rows of weights that share a Hessian. Without one, every input counts alike."""

    def __init__(self, hessian: Tensor | None, damping: float = DAMPING) -> None:
        self.hessian = hessian
        self.damping = damping
        self._factored: dict[int, tuple[Tensor, Factors]] = {}  # by the size of a group

    def __call__(self, rows: Tensor, kind: GgmlType) -> tuple[Tensor, Tensor]:
        """`[outputs, width]` -> each output's bytes, and the weights that they stand for."""
        outputs, width = rows.shape
        search = _Search(kind, rows.device)
        units = search.units(rows.T.reshape(-1, kind.group, outputs))
        order, factors = self._factor(width, kind.group, rows.device)
        error = rows.T[order]  # the weights, until their turn has come
        levels, scales = torch.empty_like(error), Scales(*map(torch.empty_like, units))
        groups = (order[:: kind.group] // kind.group).tolist()
        for first, group in zip(range(0, width, kind.group), groups, strict=True):
            inputs, start = slice(first, first + kind.group), first - first % _LAZY
            targets, importance, within = error[inputs], rows.new_ones(kind.group), None
            if factors is not None:
                u, importance = factors.upper, factors.variances[inputs]
                if first == start:
                    earlier = u[:start, start : start + _LAZY].T @ error[:start]
                passed = earlier[first - start :][: kind.group]
                passed = torch.addmm(passed, u[start:first, inputs].T, error[start:first])
                within = u[inputs, inputs]
                targets = targets + making_up(within, passed)
            step, offset = search.best(targets, importance, units.of(group))
            levels[inputs] = search.grid.in_turn((targets + offset) * _inverse(step), within)
            error[inputs] -= levels[inputs] * step - offset
            scales.steps[group], scales.offsets[group] = step, offset
        places = order.argsort()
        blocks = search.blocks(levels[places], scales, units)
        return kind.pack(blocks).view(outputs, -1), rows - error[places].T

    def _factor(
        self, width: int, group: int, device: torch.device
    ) -> tuple[Tensor, Factors | None]:
        if self.hessian is None:
            return torch.arange(width, device=device), None
        if group not in self._factored:
            self._factored.clear()  # frees its memory first
            order = group_order(self.hessian.diag(), group)
            self._factored[group] = order, factorise(self.hessian, order, self.damping)
        return self._factored[group]


def group_order(energy: Tensor, group: int) -> Tensor:
    """Of the inputs, by falling energy, with each group kept together."""
    by_group = energy.view(-1, group)
    groups = by_group.sum(1).argsort(descending=True, stable=True)
    inside = by_group[groups].argsort(dim=1, descending=True, stable=True)
    return (group * groups[:, None] + inside).flatten()


def _inverse(x: Tensor) -> Tensor:
    return x.reciprocal().nan_to_num_(0, 0, 0)


def _as_half(x: Tensor) -> Tensor:
    limit = torch.finfo(torch.half).max
    return x.clamp(-limit, limit).half().float()


class _Search:
    """Finds steps and offsets that a type can store. Weights are `[…, group, outputs]`."""

    def __init__(self, kind: GgmlType, device: torch.device) -> None:
        self.kind = kind
        self.levels = torch.tensor(kind.levels, dtype=torch.float32, device=device)
        self.grid = ScalarGrid(self.levels, device)
        self.spacing = (kind.levels[-1] - kind.levels[0]) / (len(kind.levels) - 1)

    def units(self, w: Tensor) -> Scales:
        """Of each group's block: the least that let all its groups reach their extreme weights."""
        kind = self.kind
        if kind.steps is None:
            return Scales(*w.new_ones(2, len(w), w.shape[2]))
        if kind.has_offsets:
            offsets = w.amin(1).clamp(max=0).neg()
            steps = (w.amax(1) + offsets) / kind.levels[-1]
        else:
            steps, offsets = w.abs().amax(1) / -kind.levels[0], torch.zeros_like(w[:, 0])
        groups = kind.block // kind.group
        most = (part.unflatten(0, (-1, groups)).amax(1) for part in (steps, offsets))
        units = (_as_half(largest * (_HEADROOM / kind.steps[-1])) for largest in most)
        return Scales(*(unit.repeat_interleave(groups, 0) for unit in units))

    def best(self, w: Tensor, importance: Tensor, units: Scales) -> Scales:
        """For one group: of all the candidates, the one whose nearest levels lose least."""
        steps, offsets = self._stored(self._candidates(w), units)
        scaled = (w + offsets[:, None]).mul_(_inverse(steps)[:, None])
        misses = self._nearest(scaled).sub_(scaled).square_()
        losses = (importance @ misses) * steps.square()
        losses = losses.where(steps != 0, torch.inf)  # any other step beats a flat group
        best = losses.argmin(0, keepdim=True)
        return Scales(steps.gather(0, best)[0], offsets.gather(0, best)[0])

    def blocks(self, levels: Tensor, scales: Scales, units: Scales) -> Blocks:
        """From `[inputs or groups, outputs]`."""
        groups = self.kind.block // self.kind.group

        def by_block(values: Tensor, count: int) -> Tensor:
            return values.T.reshape(-1, count)

        code_of = torch.bucketize(torch.arange(-128, 128).to(levels), self.levels).short()
        codes = code_of.index_select(0, levels.flatten().int() + 128).view(levels.shape)
        steps, offsets = (
            by_block((scale * _inverse(unit)).round(), groups).short()
            for scale, unit in zip(scales, units, strict=True)
        )
        halves = (by_block(part[::groups], 1) for part in (units if groups > 1 else scales))
        return Blocks(by_block(codes, self.kind.block), steps, offsets, *halves)

    def _candidates(self, w: Tensor) -> Scales:
        """Each is `[candidates, outputs]`. Without offsets, a step may have either sign."""
        lowest, highest = self.kind.levels[0], self.kind.levels[-1]
        least, most = w.amin(0), w.amax(0)
        if self.kind.has_offsets:
            reaches = _REACHES_WITH_OFFSETS.to(w)
            below, above = torch.cartesian_prod(reaches, reaches).T[:, :, None]
            least = least if self.kind.steps is None else least.clamp(max=0)
            steps = (most - least) / (highest + below + above)
            return Scales(steps, -least - below * steps)
        beyond = self.spacing * _REACHES.to(w)[:, None]
        upright = torch.maximum(most / (highest + beyond), least / (lowest - beyond))
        flipped = torch.maximum(-least / (highest + beyond), -most / (lowest - beyond))
        steps = torch.cat([upright, -flipped])
        return Scales(steps, torch.zeros_like(steps))

    def _stored(self, wanted: Scales, units: Scales) -> Scales:
        if (integers := self.kind.steps) is None:
            return Scales(*map(_as_half, wanted))
        counts = (scale * _inverse(unit) for scale, unit in zip(wanted, units, strict=True))
        steps, offsets = (count.round().clamp(integers[0], integers[-1]) for count in counts)
        return Scales(steps * units.steps, offsets * units.offsets)

    def _nearest(self, x: Tensor) -> Tensor:
        if isinstance(levels := self.kind.levels, range):  # which is faster than the table
            return x.round().clamp_(levels[0], levels[-1])
        return self.grid.nearest(x)
