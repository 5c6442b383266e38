"""What each site is to get, and the bytes that it then takes."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Self

from coquant.formats.levels import stored_bits
from coquant.formats.packing import high_storage, packed_shape
from coquant.recipes import Recipe
from coquant.structure.parts import Site

Widths = tuple[int, int]  # bits of a linear's low and high weights


class SitePlan(NamedTuple):
    high: int
    rank: int  # of the reflector; the rest of the high subspace is chosen channels
    activation_bits: int  # unless the recipe names a width
    widths: list[Widths]  # by linear


class Point(NamedTuple):
    """Of the curve that predicts the loss at each size."""

    bits: float  # per block weight
    size: int  # bytes of the checkpoint's safetensors files
    kl: float


@dataclass
class Plan:
    sites: dict[str, SitePlan]  # the head and the embeddings too, if the budget covers them
    cache_bits: int
    curve: list[Point]  # empty where the loss is no KL, or was not measured

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        sites = {
            name: SitePlan(high, rank, bits, [(low, high_bits) for low, high_bits in widths])
            for name, (high, rank, bits, widths) in stored["sites"].items()
        }
        return cls(sites, stored["cache_bits"], [Point(*point) for point in stored["curve"]])


def even_high(width: int, fraction: float) -> int:
    """At least one dimension, unless the fraction is zero."""
    return min(max(int(width * fraction), int(fraction > 0)), width - 1)


def even_plan(site: Site, recipe: Recipe) -> SitePlan:
    """A site's plan when every site gets the same."""
    basis = recipe.inner_basis if site.inner else recipe.basis
    high = 0 if basis == "none" else even_high(site.width, recipe.high_fraction)
    widest = max(1, recipe.inner_rank * 8 * high // site.width) if site.inner else site.width // 4
    rank = min(high, widest) if basis == "reflector" else 0
    widths = [(recipe.low_bits, recipe.high_bits)] * len(site.linears)
    return SitePlan(high, rank, recipe.low_bits, widths)


@cache
def code_bytes(outputs: int, width: int, high: int, widths: Widths) -> int:
    low_shape = packed_shape(outputs, width - high, stored_bits(widths[0]))
    high_shape = packed_shape(outputs, high, high_storage(high, widths[1]))
    return math.prod(low_shape) + math.prod(high_shape)


def other_bytes(site: Site, high: int, rank: int) -> int:
    """The scales, and a transform that mixes."""
    channels, signs, order = 8, 1, 4 * (rank < high)  # bytes for each input
    return 12 * site.outputs + site.width * (channels + signs + order + rank) + 8 * rank
