"""Decides what each site gets: its high subspace, its reflector and the widths of its codes.

Every site has a menu of options, each with a predicted loss and the resources that it uses. The
planner sets limits on those resources, and `allocate` picks the options with the least loss in all.

- With a size, the limit is the bytes that the size leaves for the sites.
- With no size, the limits are what the recipe would use if it treated every site alike.
"""

import numpy as np
from torch import nn

from coquant.quantize.budget.candidates import Candidates, Sensitivities
from coquant.quantize.budget.curve import bits_for, check_predicts_tokens, loss_curve
from coquant.quantize.budget.options import SiteOptions
from coquant.quantize.budget.plan import Plan, Point, SitePlan, even_plan
from coquant.quantize.budget.room import room_for_bits, room_for_sites
from coquant.recipes import Recipe
from coquant.solver.budget import Menu, allocate
from coquant.structure.parts import Structure

_SPARED = 1 / 10  # of the even plans' reflectors, whose last rows do little
_NARROW_CACHE_UP_TO = 3.25  # bits per weight; above, a 4-bit cache would spoil the weights


class Planner:
    """Making one checks that the recipe's size can be reached, which needs no data."""

    def __init__(self, model: nn.Module, structure: Structure, recipe: Recipe) -> None:
        if recipe.kl is not None:
            check_predicts_tokens(structure)
        self.sites = structure.sites
        self.recipe = recipe
        self.candidates = Candidates(model, structure, recipe)
        self.room = room_for_sites(self.candidates) if recipe.is_sized else 0

    def plan(self, measured: Sensitivities) -> Plan:
        blocks = self.candidates.of_blocks(measured)
        ends = self.candidates.of_ends(measured)
        curve = []
        if measured.predictions and (measured.profiles or measured.experts):
            curve = loss_curve(self.candidates, blocks, ends, measured)
        if self.recipe.is_sized:
            return self._plan_for_size(blocks, ends, curve)
        even = {site.name: even_plan(site, self.recipe) for site in self.sites}
        return Plan(even | self._redistribute(even, measured), self.recipe.low_bits, curve)

    def _redistribute(
        self, even: dict[str, SitePlan], measured: Sensitivities
    ) -> dict[str, SitePlan]:
        """Better plans for the measured sites, which together use no more than their even ones."""
        if not (self.recipe.share_budget and 0 < self.recipe.high_fraction < 0.5):
            return {}
        options = self.candidates.near_recipe(measured)
        if not options:
            return {}
        usage = [option.usage(even[option.site.name]) for option in options]
        all_bytes, code_bytes, high_inputs = np.sum(usage, 0)
        reflector_bytes = sum(option.site.width * even[option.site.name].rank for option in options)
        limits = [all_bytes - _SPARED * reflector_bytes, code_bytes, high_inputs]

        allocation = allocate([option.menu for option in options], limits)
        if allocation is None:  # The sites are too narrow to have anything to share.
            return {}
        chosen = zip(options, allocation.choices, strict=True)
        return {option.site.name: option.plans[choice] for option, choice in chosen}

    def _plan_for_size(
        self, blocks: list[SiteOptions], ends: list[SiteOptions], curve: list[Point]
    ) -> Plan:
        """The weights come first. The activations and the cache are then made to suit them."""
        room = self.room
        if self.recipe.kl is not None:
            room = room_for_bits(self.candidates, bits_for(curve, self.recipe.kl))
        by_group = self._share_bytes(blocks, ends, room)
        if self.recipe.prompt_bits is None:
            for option in blocks:
                plan = by_group[option.site.group]
                bits = option.narrowest_activations(plan)
                by_group[option.site.group] = plan._replace(activation_bits=bits)
        sites = {site.name: by_group[site.group] for site in (*self.sites, *self.candidates.ends)}
        spent = sum(option.usage(by_group[option.site.group])[0] for option in blocks)
        bits_per_weight = 8 * spent / self.candidates.structure.block_weights
        return Plan(sites, cache_bits(bits_per_weight, self.recipe), curve)

    def _share_bytes(
        self, blocks: list[SiteOptions], ends: list[SiteOptions], room: int
    ) -> dict[str, SitePlan]:
        """A plan for each site, or each group of experts. `size` counts the head and the
        embeddings. `bits` does not, so there they pay the blocks' price for a byte."""
        options = blocks + ends
        menus = [_bytes_and_high(option.menu, is_end=False) for option in blocks]
        menus += [_bytes_and_high(option.menu, is_end=True) for option in ends]
        counted = len(options) if self.recipe.size else len(blocks)

        inputs = sum(site.width for site in self.sites)
        allocation = None
        if self.recipe.prompt_bits == 4:
            # Activations can be said to have four bits only while the high subspace stays small.
            allocation = allocate(menus[:counted], [room, self.recipe.high_fraction * inputs])
        allocation = allocation or allocate(menus[:counted], [room, inputs])
        assert allocation is not None, "the room was checked"

        choices = allocation.choices + [menu.best_at(allocation.prices) for menu in menus[counted:]]
        chosen = zip(options, choices, strict=True)
        return {option.site.group: option.plans[choice] for option, choice in chosen}


def cache_bits(bits_per_weight: float, recipe: Recipe) -> int:
    """Of the cache's low subspace, in a model of that size."""
    return 4 if bits_per_weight <= _NARROW_CACHE_UP_TO or recipe.prompt_bits == 4 else 8


def _bytes_and_high(menu: Menu, is_end: bool) -> Menu:
    """The two resources that a size limits. Only the blocks' high inputs count."""
    all_bytes, _, high_inputs = menu.usage.T
    return Menu(menu.costs, np.stack([all_bytes, high_inputs * (not is_end)], 1))
