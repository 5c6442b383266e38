"""The language-model head: a site like any other, but with 8-bit activations and its own width."""

from dataclasses import replace

import torch.nn.functional as F
from torch import Tensor

from coquant.models.install import Packed
from coquant.quantize.budget.plan import SitePlan
from coquant.quantize.sites import SiteProblem, SiteSolver, float_linear
from coquant.recipes import RECIPES, Recipe

KL_ALLOWANCE = 0.01
HIGH_FRACTION = 1 / 16


def solve_head(problem: SiteProblem, tied: bool, recipe: Recipe) -> Packed:
    """Unless told a width, take the narrowest that stays within the allowance. A tied embedding's
    own error cannot be seen from here, so it gets half of that, and at least 6 bits."""
    solver = SiteSolver(problem, replace(RECIPES["w4a8"], seed=recipe.seed, trellis=recipe.trellis))
    weight = problem.weights[solver.name]
    if recipe.head_bits != "auto" or recipe.is_sized:
        return solver.pack(weight.dtype)
    for bits in (6,) if tied else (4, 6):
        packed = solver.pack(weight.dtype, [(bits, 8)])
        divergence = _divergence(problem.statistics.sample, weight, packed.weights[solver.name])
        if divergence <= KL_ALLOWANCE / (1 + tied):
            return packed
    return solver.pack(weight.dtype)


def plan_head(width: int, recipe: Recipe) -> SitePlan:
    """For a head that no budget covers."""
    high = int(width * HIGH_FRACTION) // 8 * 8
    bits = recipe.head_bits if isinstance(recipe.head_bits, int) else 8
    return SitePlan(high, high, 8, [(bits, 8)])


def _divergence(sample: Tensor, weight: Tensor, quantized: Tensor) -> float:
    total = 0.0
    for hidden in sample.split(64):
        expected = float_linear(hidden, weight).log_softmax(-1)
        got = F.linear(hidden, quantized).log_softmax(-1)
        total += float(F.kl_div(got, expected, reduction="sum", log_target=True))
    return total / len(sample)
