"""The loss's curvature on a linear's outputs, and rounding against it.

GPTQ passes an input's error on to later inputs. Where the loss cares about few combinations of
the outputs, an output's error can be passed on to later outputs as well (after YAQA, Tseng et al.,
2025). Outputs are rounded in a few groups, so that each group is still one GPTQ over many rows.
"""

from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from coquant.solver.subspace import principal_directions

_GROUPS = 6
_WORTH_GROUPS = 0.95  # if they would leave more of the cost, one group does
_LEAST_UNIQUE = 0.2  # share of an output's curvature that counts as its own
_UNPASSED = 0.3  # share of the common curvature that so few groups cannot pass on


class Curvature(NamedTuple):
    """`diag(unique) + common commonᵀ`, the second moment of the loss's gradient."""

    unique: Tensor  # [outputs]
    common: Tensor  # [outputs, rank]

    @classmethod
    def of_diagonal(cls, diagonal: Tensor) -> Self:
        """The floor is for outputs that the few measured tokens never moved."""
        floored = diagonal + diagonal.mean() * 0.01 + 1e-30
        return cls(floored, floored.new_zeros(len(floored), 0))

    @classmethod
    def of_gradients(cls, gradients: Tensor, rank: int, generator: torch.Generator) -> Self:
        """From `[tokens, outputs]`. Directions are found on some tokens and weighed on the
        others, so that chance leaves none."""
        # Halfway to equal norms, since a few tokens hold most of the energy.
        tamed = gradients / gradients.norm(dim=1, keepdim=True).sqrt().clamp(min=1e-15)
        tamed *= gradients.norm() / tamed.norm().clamp(min=1e-30)
        diagonal = cls.of_diagonal(tamed.square().mean(0)).unique
        tamed /= diagonal.sqrt()
        found, held = tamed[len(tamed) // 4 :], tamed[: len(tamed) // 4]
        rank = min(rank, len(found) // 4, len(diagonal) // 2)
        if rank < 1:
            return cls.of_diagonal(diagonal)
        directions = principal_directions(found, rank, generator)
        energy = (held @ directions).square().mean(0) / held.square().mean().clamp(min=1e-30)
        rest = ((len(diagonal) - energy.sum()) / (len(diagonal) - rank)).clamp(min=_LEAST_UNIQUE)
        stands_out = energy > 1.5 * rest
        common = directions[:, stands_out] * (energy[stands_out] - rest).sqrt()
        residual = (1 - common.square().sum(1)).clamp(min=_LEAST_UNIQUE)
        return cls(residual * diagonal, common * diagonal.sqrt()[:, None])

    @property
    def diagonal(self) -> Tensor:
        return self.unique + self.common.square().sum(1)

    @property
    def rounding_cost(self) -> Tensor:
        """What each output's squared rounding error costs, once it has been passed on."""
        return self.unique + _UNPASSED * self.common.square().sum(1)

    def is_informative(self) -> bool:
        """Not if the outputs never reached the loss, or overflowed on the way."""
        return 1e-25 < float(self.diagonal.mean()) < torch.inf


class Feedback:
    """Hands out one linear's outputs in groups, the costliest first, and shifts each group's
    weights to make up for the errors of the groups before it."""

    def __init__(self, curvature: Curvature, row_energy: Tensor, width: int) -> None:
        self.curvature = curvature
        self.order = (curvature.diagonal * row_energy).argsort(descending=True, stable=True)
        self.done = 0
        pays = curvature.rounding_cost.sum() < _WORTH_GROUPS * curvature.diagonal.sum()
        self.group = -(-len(row_energy) // (_GROUPS if pays else 1))  # outputs in one
        self.errors = row_energy.new_zeros(curvature.common.shape[1], width)  # commonᵀ (w - q)

    def turns(self, most: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Up to `most` outputs at a time, and the shift of their weights. `record` each turn's
        errors before you take the next."""
        while len(index := self._upcoming(min(self.group, most))):
            yield index, self._shift(len(index))

    def _upcoming(self, count: int) -> Tensor:
        return self.order[self.done : self.done + count]

    def _shift(self, count: int) -> Tensor:
        """For the upcoming outputs: their part of the best shift of all that remain."""
        rest = self.order[self.done :]
        common = self.curvature.common[rest]
        weighted = common / self.curvature.unique[rest, None]
        core = common.T @ weighted
        core.diagonal().add_(1)
        return torch.linalg.solve(core, weighted[:count].T).T @ self.errors

    def record(self, errors: Tensor) -> None:
        self.errors.addmm_(self.curvature.common[self._upcoming(len(errors))].T, errors)
        self.done += len(errors)
