"""Predicts, from a sample of a site's inputs, what its rounding noise would cost the loss.

Costs are in nats per unit of relative noise, for any width of the high subspace and any rank of
the reflector. They let the budget be shared before the first site is solved.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from coquant.solver.curvature import Curvature
from coquant.solver.subspace import objective_matrix, principal_directions
from coquant.solver.transform import balancing_scale

GPTQ_INFLATION = 1.5  # it makes the rows themselves less exact, to make their products more so
_ROWS = 2048  # of a weight, which stand for all of them


class Costs(NamedTuple):
    """The last dimension is the low subspace, then the high one."""

    activations: Tensor  # [2]
    weights: Tensor  # [linears, 2]


class Remainder(NamedTuple):
    """What a reflector leaves. Energies are summed over channels, the most energetic first."""

    energies: Tensor  # [2 + linears, width + 1]: inputs, their gradients, each linear's weights
    conditional: Tensor  # [width + 1]: the inputs' variance given the earlier ones


@dataclass
class Profile:
    spectrum: Tensor  # the inputs' variance along the reflector's directions
    remainders: dict[int, Remainder]  # by rank
    lookups: float = 0.0  # what noise costs in the weight's rows, as an embedding

    @classmethod
    def of_nothing(cls, width: int) -> Self:
        """For a weight that multiplies nothing."""
        return cls(torch.zeros(0), {0: _remainder(torch.zeros(3, width), torch.zeros(0), 0)})

    @classmethod
    def measure(
        cls,
        inputs: Tensor,
        weights: Sequence[Tensor],
        curvatures: Sequence[Curvature],
        ranks: Sequence[int],
        generator: torch.Generator,
    ) -> Self:
        """`inputs` is `[tokens, width]`; `ranks` rise from 0."""
        pairs = list(zip(weights, curvatures, strict=True))
        readers = torch.cat([_readers(weight, curvature) for weight, curvature in pairs])
        x = inputs - inputs.mean(0)
        scale = balancing_scale(x.square().mean(0), readers.square().sum(0))
        held, found = (half * scale / len(half) ** 0.5 for half in x.chunk(2))
        parts = [held, readers / scale]
        parts += [_heaviest(weight, curvature.rounding_cost) / scale for weight, curvature in pairs]
        both = torch.cat([rows / rows.norm().clamp(min=1e-30) for rows in (found, parts[1])])
        directions = principal_directions(both, ranks[-1], generator).flip(1)
        spectrum = (held @ directions).square().sum(0).cpu()
        energies = torch.stack([_energies_left(rows, directions, ranks) for rows in parts], 1).cpu()
        remainders = {
            rank: _remainder(energy, spectrum[rank:], rank)
            for rank, energy in zip(ranks, energies, strict=True)
        }
        return cls(spectrum, remainders)

    def costs(self, high: int, rank: int) -> Costs:
        totals, remainder = self.remainders[0].energies[:, -1], self.remainders[rank]
        width, moved = remainder.energies.shape[1] - 1, high - rank
        low = remainder.energies[:, -1] - remainder.energies[:, moved]
        energy = torch.stack([low, totals - low], 1).clamp(min=0)
        per_input = energy[1:] / torch.tensor([width - high, max(high, 1)])
        # GPTQ leaves each input's error times its variance given the inputs rounded after it.
        moved_variance = (remainder.conditional[moved] / max(moved, 1)).expand(moved)
        high_spectrum = torch.cat([self.spectrum[:rank], moved_variance])
        left = [
            remainder.conditional[-1] - remainder.conditional[moved],
            _conditional(high_spectrum).sum(),
        ]
        looked_up = self.lookups * torch.tensor([width - high, high]) / width
        if energy[0].any():
            looked_up *= GPTQ_INFLATION
        weights = per_input[1:] * torch.stack(left) + looked_up
        return Costs(per_input[0] * energy[0] / 2, weights / 2)


def _readers(weight: Tensor, curvature: Curvature) -> Tensor:
    """Rows whose second moment is that of the gradient that reaches the input through `weight`."""
    heaviest = _heaviest(weight, curvature.unique)
    if not curvature.common.shape[1]:
        return heaviest
    return torch.cat([heaviest, curvature.common.T @ weight.to(heaviest)])


def _heaviest(weight: Tensor, importance: Tensor) -> Tensor:
    """The rows that matter most, weighted, and scaled to the energy of all."""
    norms = torch.cat([rows.to(importance).norm(dim=1) for rows in weight.split(_ROWS)])
    energy = importance * norms.square()
    kept = energy.topk(min(_ROWS, len(energy))).indices
    factor = importance[kept] * energy.sum() / energy[kept].sum().clamp(min=1e-30)
    return weight[kept.to(weight.device)].to(importance) * factor.sqrt()[:, None]


def _energies_left(rows: Tensor, directions: Tensor, ranks: Sequence[int]) -> Tensor:
    """`[ranks, width]`: each channel's energy, once the first so many of the orthonormal directions
    are projected out."""
    along = rows @ directions
    overlaps = along.T @ along
    # Each channel's product with `along[:, k]`, once the directions before `k` are gone from it.
    shared = torch.addmm(rows.T @ along, directions, overlaps.triu(1), alpha=-1)
    removed = _running_sum(directions * (2 * shared - directions * overlaps.diag()))
    return (rows.square().sum(0) - removed[:, list(ranks)].T).clamp(min=0)


def _remainder(energies: Tensor, spectrum: Tensor, rank: int) -> Remainder:
    order = objective_matrix(energies[0], energies[1], "joint").argsort(descending=True)
    unseen = energies.shape[1] - rank - len(spectrum)
    tail = ((energies[0].sum() - spectrum.sum()) / unseen).clamp(min=0).expand(unseen)
    conditional = torch.cat([_conditional(torch.cat([spectrum, tail])), torch.zeros(rank)])
    return Remainder(*(_running_sum(each) for each in (energies[:, order], conditional)))


def _running_sum(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values.cumsum(-1), (1, 0))


def _conditional(spectrum: Tensor) -> Tensor:
    """The variance of each coordinate given those before it, once a vector with this spectrum is
    rotated at random. Knowing `k` coordinates acts as a ridge `κ`, where `k = Σ λ / (λ + κ)`."""
    if not spectrum.sum() > 0:
        return torch.zeros_like(spectrum)
    mean = float(spectrum.mean())
    relative, width = spectrum.double().numpy() / mean + 1e-3, len(spectrum)
    ridges = _ridges(width)
    known = (relative / (relative + ridges[:, None])).sum(1)
    variance = np.interp(np.arange(width) + 0.5, known, ridges * known / (width - known))
    return torch.from_numpy(variance * mean).float()


@cache
def _ridges(width: int) -> np.ndarray:
    return np.geomspace(1e3 * width, 1e-3 / width, 48)
