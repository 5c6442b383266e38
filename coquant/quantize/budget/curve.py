"""Predicts a model's KL from the float one at every size, before any weight is rounded.

Put a price on a byte, and each site picks the option that is cheapest in loss and bytes together.
The sums of those losses and bytes are one point of the curve, and other prices give the others.
"""

import math
from typing import NamedTuple

import numpy as np

from coquant.quantize.budget.candidates import Candidates, Sensitivities
from coquant.quantize.budget.options import SiteOptions
from coquant.quantize.budget.overhead import cache_bytes, file_overhead
from coquant.quantize.budget.plan import Point
from coquant.recipes import FEWEST_BITS, MOST_BITS
from coquant.structure.parts import Structure

_BITS = np.arange(FEWEST_BITS, MOST_BITS + 0.1, 0.25)
_PRICES = 2 ** np.arange(20, -20, -0.25)  # relative to a typical one
# Measured KL over the summed costs, on real models. Narrow codes lose more than their noise says,
# since the errors that GPTQ passes on widen the weights that it has yet to round.
_MEASURED_SHARE = {3: 1.0, 4: 0.86, 5: 0.77, 6: 0.75}  # by bits


class _Totals(NamedTuple):
    """Of some sites, at each price."""

    costs: np.ndarray
    sizes: np.ndarray


def check_predicts_tokens(structure: Structure) -> None:
    if structure.head is None:
        raise ValueError(
            "This model has no language-model head, so it has no KL to predict. Quantize it with "
            "bits or a size, which measures its agreement with the float model."
        )


def loss_curve(
    candidates: Candidates,
    blocks: list[SiteOptions],
    ends: list[SiteOptions],
    measured: Sensitivities,
) -> list[Point]:
    """At every quarter of a bit that the model can reach."""
    structure = candidates.structure
    menus = [option.menu for option in blocks]
    typical = sum(np.median(m.costs) for m in menus) / sum(np.median(m.usage[:, 0]) for m in menus)
    of_blocks, of_ends = (_totals(options, typical * _PRICES) for options in (blocks, ends))

    block_bytes = of_blocks.sizes + cache_bytes(structure, candidates.recipe)
    bits = 8 * block_bytes / structure.block_weights
    sizes = block_bytes + of_ends.sizes
    sizes += file_overhead(candidates.model, structure, candidates.ends)
    kl = (of_blocks.costs + of_ends.costs) / measured.predictions
    kl *= np.interp(bits, list(_MEASURED_SHARE), list(_MEASURED_SHARE.values()))
    kl *= _on_unseen_text(structure, measured.tokens)
    if not (kl > 0).all():
        return []
    return [
        Point(float(width), round(np.interp(width, bits, sizes)), _rounded(width, bits, kl))
        for width in _BITS[(bits[0] <= _BITS) & (bits[-1] >= _BITS)]
    ]


def check_exists(curve: list[Point]) -> None:
    if not curve:
        raise ValueError(
            "This model's loss cannot be predicted: that takes at least 128 tokens of varied text, "
            "and blocks that can run one at a time. Give more text, or name bits or a size."
        )


def bits_for(curve: list[Point], kl: float) -> float:
    """The fewest bits per block weight that are predicted to lose at most `kl`."""
    check_exists(curve)
    if kl < curve[-1].kl:
        raise ValueError(
            f"No size is predicted to reach kl={kl}; the nearest is kl={curve[-1].kl}, at "
            f"bits={curve[-1].bits:g}."
        )
    losses = [-math.log(point.kl) for point in curve]
    bits = np.interp(-math.log(kl), losses, [point.bits for point in curve])
    return math.ceil(100 * bits) / 100


def _on_unseen_text(structure: Structure, tokens: int) -> float:
    """The fewer tokens there are for each input, the more the rounding fits their chance."""
    widest = max(site.width for site in structure.sites)
    return 0.65 + math.sqrt(min(max(widest / max(tokens, 1), 0.05), 4))


def _totals(options: list[SiteOptions], prices: np.ndarray) -> _Totals:
    costs, sizes = np.zeros_like(prices), np.zeros_like(prices)
    for menu in (option.menu for option in options):
        picks = (menu.costs + prices[:, None] * menu.usage[:, 0]).argmin(1)
        costs += menu.costs[picks]
        sizes += menu.usage[picks, 0]
    return _Totals(costs, sizes)


def _rounded(at: float, bits: np.ndarray, kl: np.ndarray) -> float:
    """KL falls by a like factor with each bit, so its logarithm is interpolated."""
    return float(f"{math.exp(np.interp(at, bits, np.log(kl))):.3g}")
