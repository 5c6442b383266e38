"""The language-model head: a site like any other, but with 8-bit activations and its own width."""

from dataclasses import replace

import torch.nn.functional as F
from torch import Tensor

from coquant.models.install import Packed
from coquant.pipeline.observer import SiteStatistics
from coquant.pipeline.sites import SiteProblem, SiteSolver, float_linear
from coquant.recipes import RECIPES, Recipe

KL_ALLOWANCE = 0.01
HIGH_FRACTION = 1 / 16


def solve_head(
    name: str, weight: Tensor, statistics: SiteStatistics, tied: bool, recipe: Recipe
) -> Packed:
    """Unless told a width, take the narrowest stored one that stays within the allowance. A tied
    embedding's own error cannot be seen from here, so it gets half of that, and at least 6 bits."""
    own = replace(RECIPES["w4a8"], seed=recipe.seed)
    high = int(weight.shape[1] * HIGH_FRACTION) // 8 * 8
    solver = SiteSolver(SiteProblem({name: weight}, statistics, high), own)
    if recipe.head_bits != "auto":
        return solver.pack(weight.dtype, recipe.head_bits)
    for bits in (6,) if tied else (4, 6):
        packed = solver.pack(weight.dtype, bits)
        if _divergence(statistics.sample, weight, packed.weights[name]) <= KL_ALLOWANCE / (
            1 + tied
        ):
            return packed
    return solver.pack(weight.dtype, 8)


def _divergence(sample: Tensor, weight: Tensor, quantized: Tensor) -> float:
    total = 0.0
    for hidden in sample.split(64):
        expected = float_linear(hidden, weight).log_softmax(-1)
        got = F.linear(hidden, quantized).log_softmax(-1)
        total += float(F.kl_div(got, expected, reduction="sum", log_target=True))
    return total / len(sample)
