"""From a site's two second moments to its transform."""

import torch
import torch.nn.functional as F
from torch import Tensor

from coquant.formats.transform import Transform
from coquant.solver.subspace import (
    objective_matrix,
    reflector_onto,
    round_reflector,
    top_eigenvectors,
)


def balancing_scale(activations: Tensor, weights: Tensor, floor: float = 1e-4) -> Tensor:
    """From the moments' diagonals, the channel scale that minimises the product of their traces.
    The floor keeps a dead channel from getting an extreme one."""

    def relative(diagonal: Tensor) -> Tensor:
        alive = diagonal[diagonal > 0]
        return (diagonal / alive.median()).clamp(min=floor) if len(alive) else diagonal * 0 + 1

    return (relative(weights) / relative(activations)) ** 0.25


def solve_transform(
    activations: Tensor,
    weights: Tensor,
    channels: Tensor,
    *,
    high: int,
    rank: int,
    objective: str,
    mixing: bool,
    balance_rounds: int,
    generator: torch.Generator,
) -> Transform:
    """`rank` dimensions of the high subspace come from a reflector, and the rest are the most
    energetic channels. `channels` holds the mean and the starting scale."""
    mean, scale = channels.clone()
    width = len(scale)
    low, order, reflector, reflector_scales, signs = width - high, None, None, None, None
    free = torch.arange(width, device=scale.device)  # the channels that the reflector acts on
    if rank < high:
        energy = objective_matrix(
            activations.diag() * scale**2, weights.diag() / scale**2, objective
        )
        ranking = energy.argsort(stable=True)
        free = ranking[: low + rank].sort().values
        order = torch.cat([free, ranking[low + rank :]]).int()
    if rank:
        x, w = _scaled(activations, free, scale), _scaled(weights, free, 1 / scale)
        span = top_eigenvectors(objective_matrix(x, w, objective), rank, generator)
        for _ in range(balance_rounds):
            # Balance what is left for the low subspace; half steps converge.
            scale[free] *= balancing_scale(_outside(x, span), _outside(w, span)).sqrt()
            x, w = _scaled(activations, free, scale), _scaled(weights, free, 1 / scale)
            if objective == "joint":  # the error is the product of the two traces that are left
                matrix = x / _trace_outside(x, span) + w / _trace_outside(w, span)
            else:
                matrix = objective_matrix(x, w, objective)
            span = top_eigenvectors(matrix, rank, generator)
        q = F.pad(reflector_onto(span, low), (0, high - rank))
        reflector, reflector_scales = round_reflector(q, low)
    if mixing:
        signs = (torch.randint(2, (width,), generator=generator) * 2 - 1).to(
            scale.device, torch.int8
        )
    return Transform(torch.stack([mean, scale]), order, reflector, reflector_scales, signs, high)


def transformed_moment(transform: Transform, moment: Tensor) -> Tensor:
    """`Tᵀ moment T`, in slices so that the temporaries stay small."""
    result = torch.empty_like(moment)
    for source, target in zip(moment.split(512), result.split(512), strict=True):
        target.copy_(transform.linear_part(source))
    result = result.T.contiguous()
    for rows in result.split(512):
        rows.copy_(transform.linear_part(rows))
    return result


def _scaled(moment: Tensor, channels: Tensor, scale: Tensor) -> Tensor:
    scale = scale[channels]
    return moment[channels[:, None], channels].mul_(scale).mul_(scale[:, None])


def _trace_outside(moment: Tensor, span: Tensor) -> Tensor:
    """The floor is for poor data, which seems to leave nothing."""
    return _outside(moment, span).sum().clamp(min=0.05 * float(moment.trace()) + 1e-30)


def _outside(moment: Tensor, span: Tensor) -> Tensor:
    """The diagonal of the moment once `span` is projected out."""
    moved = moment @ span
    return (moment.diag() + ((span @ (span.T @ moved) - 2 * moved) * span).sum(1)).clamp(min=0)
