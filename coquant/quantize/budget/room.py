"""Turns the size that a user asks for into the bytes that the sites may share."""

import math

from coquant.quantize.budget.candidates import Candidates, Sensitivities
from coquant.quantize.budget.overhead import cache_bytes, file_overhead
from coquant.recipes import FEWEST_BITS, MOST_BITS


def room_for_sites(candidates: Candidates) -> int:
    """A size that cannot be reached is refused, with the nearest one that can. With `kl` the size
    is not known yet, and this is the most that it could be."""
    structure, recipe = candidates.structure, candidates.recipe
    weights = structure.block_weights
    caches = cache_bytes(structure, recipe)
    narrowest = sum(site.byte_range()[0] for site in candidates.of_blocks(Sensitivities()))
    least = max(narrowest + caches, FEWEST_BITS * weights / 8)
    most = max(least, MOST_BITS * weights / 8)

    if recipe.kl is not None:
        return room_for_bits(candidates, MOST_BITS)
    if recipe.bits is not None:
        if recipe.bits * weights / 8 < least:
            raise ValueError(
                f"This model cannot reach bits={recipe.bits}, with its scales and transforms "
                f"counted; the nearest is bits={math.ceil(800 * least / weights) / 100}."
            )
        return room_for_bits(candidates, recipe.bits)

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


def room_for_bits(candidates: Candidates, bits: float) -> int:
    structure = candidates.structure
    return int(bits * structure.block_weights / 8) - cache_bytes(structure, candidates.recipe)
