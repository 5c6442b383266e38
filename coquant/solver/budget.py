"""Shares one budget of high dimensions among sites."""

import torch
from torch import Tensor

from coquant.solver.transform import balancing_scale

# A site's error falls roughly as (fraction + _KNEE) ** -_DECAY: fitted on validation text.
_KNEE, _DECAY = 0.05, 0.4


def even_high(width: int, fraction: float) -> int:
    """At least one dimension, unless the fraction is zero."""
    return min(max(int(width * fraction), int(fraction > 0)), width - 1)


def sensitivity(inputs: Tensor, gradients: Tensor) -> float:
    """How much the loss would rise from noise in proportion to each token's input.

    Both are `[tokens, width]`. The inputs' top directions are left out, since even the smallest
    high subspace takes them.
    """
    x = inputs - inputs.mean(0)
    scale = balancing_scale(x.square().mean(0), gradients.square().mean(0))
    x, g = x * scale, gradients / scale
    span = x[: min(16, x.shape[1] // 8, len(x) // 8)].T
    for _ in range(3):
        span = torch.linalg.qr(x.T @ (x @ span)).Q
    x, g = x - x @ span @ span.T, g - g @ span @ span.T
    return float((x.square().sum(1) * g.square().sum(1)).double().mean() / x.shape[1])


def share_budget(
    widths: list[int], outputs: list[int], sensitivities: list[float], fraction: float
) -> list[int]:
    """High widths that equalise the gain per weight, and hold no more high weights in all than
    `fraction` at every site would. They are multiples of 8, which the kernels do not pad."""
    width, rows = torch.tensor(widths).double(), torch.tensor(outputs).double()
    even = [even_high(w, fraction) for w in widths]
    claim = (torch.tensor(sensitivities).double() / (width * rows)) ** (1 / (1 + _DECAY))
    least = (width * fraction / 4 / 8).ceil() * 8
    budget = float(torch.tensor(even).double() @ rows)
    if least @ rows > budget or (width < 32).any() or not claim.sum() > 0:
        return even  # too narrow to share in eights, or nothing to go by

    def highs(level: float) -> Tensor:
        wanted = ((level * claim / claim.mean() - _KNEE) * width / 8).round() * 8
        return wanted.clamp(least, width // 16 * 8)

    below, above = 0.0, 1e3
    for _ in range(60):
        level = (below + above) / 2
        below, above = (level, above) if highs(level) @ rows <= budget else (below, level)
    return [int(high) for high in highs(below)]
