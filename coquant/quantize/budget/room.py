"""Turns the size that a user asks for into the bytes that the sites may share."""

import math

from coquant.quantize.budget.candidates import Candidates, Sensitivities
from coquant.quantize.budget.overhead import cache_bytes, file_overhead
from coquant.recipes import FEWEST_BITS, MOST_BITS


def room_for_sites(candidates: Candidates) -> int:
    """A size that cannot be reached is refused, with the nearest one that can."""
    structure, recipe = candidates.structure, candidates.recipe
    weights = sum(site.width * site.outputs for site in structure.sites)
    caches = cache_bytes(structure) if recipe.kv_cache is not False else 0
    narrowest = sum(site.byte_range()[0] for site in candidates.of_blocks(Sensitivities()))
    least = max(narrowest + caches, FEWEST_BITS * weights / 8)
    most = max(least, MOST_BITS * weights / 8)

    if recipe.bits is not None:
        if recipe.bits * weights / 8 < least:
            raise ValueError(
                f"This model cannot reach bits={recipe.bits}, with its scales and transforms "
                f"counted; the nearest is bits={math.ceil(800 * least / weights) / 100}."
            )
        return int(recipe.bits * weights / 8) - caches

    assert recipe.size is not None
    ends = [site.byte_range() for site in candidates.of_ends(Sensitivities())]
    overhead = file_overhead(candidates.model, structure, candidates.ends)
    smallest = math.ceil(least + sum(low for low, _ in ends) + overhead)
    largest = math.ceil(most + sum(high for _, high in ends) + overhead)
    if not smallest <= recipe.size <= largest:
        nearest = min(max(recipe.size, smallest), largest)
        raise ValueError(
            f"This model cannot be made {recipe.size / 1e6:,.1f} MB: its sizes run from "
            f"{smallest / 1e6:,.1f} to {largest / 1e6:,.1f} MB. The nearest is size={nearest}."
        )
    return recipe.size - overhead - caches
