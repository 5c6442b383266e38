"""Predicts what llama.cpp's types would cost a linear, from a sample of its inputs."""

from typing import NamedTuple

import torch
from torch import Tensor

from coquant.formats.ggml import TYPES, rounded_activations
from coquant.solver.curvature import Curvature
from coquant.solver.factors import factorise, sampling_damping
from coquant.solver.grouped import GROUP, group_order

_PEAK = 5.5  # the largest square among 32 unit Gaussians
_ROWS = 4096  # of a weight, that are in float32 at once


class GroupedCosts(NamedTuple):
    """In nats."""

    weights: float  # for a unit of the noise that a type leaves on Gaussians
    activations: dict[int, float]  # by the size of a block, in which one outlier coarsens the rest


def grouped_costs(
    inputs: Tensor, hessian: Tensor, weights: list[Tensor], curvatures: list[Curvature]
) -> list[GroupedCosts]:
    """A group's noise follows its largest weight, and GPTQ leaves of each input's variance what the
    later inputs do not explain."""
    tokens, width = inputs.shape
    order = group_order(hessian.diag(), GROUP)
    variances = factorise(hessian, order, sampling_damping(width, tokens)).variances
    by_group = variances[order.argsort()].view(-1, GROUP).sum(1)
    noises = {
        block: (rounded_activations(inputs, block) - inputs).square_().mean(0)
        for block in {kind.block for kind in TYPES.values() if width % kind.block == 0}
    }
    costs = []
    for weight, curvature in zip(weights, curvatures, strict=True):
        of_weights, by_input = 0.0, torch.zeros_like(variances)
        parts = (weight, curvature.rounding_cost, curvature.diagonal)
        for rows, passed_on, whole in zip(*(part.split(_ROWS) for part in parts), strict=True):
            squares = rows.to(by_group).square()
            peaks = squares.unflatten(1, (-1, GROUP)).amax(2)
            of_weights += float(passed_on @ peaks @ by_group) / _PEAK / 2
            by_input += whole @ squares / 2
        of_activations = {block: float(by_input @ noise) for block, noise in noises.items()}
        costs.append(GroupedCosts(of_weights, of_activations))
    return costs
