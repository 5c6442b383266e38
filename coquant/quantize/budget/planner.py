"""Shares a model's bytes among its sites, by what the survey says that their noise costs."""

import math
import statistics
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
from torch import nn

from coquant.formats.levels import STORED_WIDTHS
from coquant.quantize.budget.options import SIZES, SiteOptions, width_pairs
from coquant.quantize.budget.overhead import cache_bytes, file_overhead
from coquant.quantize.budget.plan import Plan, SitePlan, even_plan
from coquant.recipes import FEWEST_BITS, MOST_BITS, Recipe
from coquant.solver.budget import Menu, allocate
from coquant.solver.costs import Profile
from coquant.structure.parts import Site, Structure


@dataclass
class Findings:
    """What the survey measured."""

    profiles: dict[str, Profile] = field(default_factory=dict)  # by site
    experts: dict[str, float] = field(default_factory=dict)  # by kin: each weight's noise's cost


_SPARED = 1 / 10  # of the even plans' reflectors, whose last rows do little
_END_GUESS = 4  # an unmeasured head or embedding, against a typical block weight
_NARROW_CACHE_UP_TO = 3.25  # bits per weight; above, a 4-bit cache would spoil the weights


def surveyed_ranks(site: Site, recipe: Recipe) -> list[int]:
    basis = recipe.inner_basis if site.inner else recipe.basis
    widest = min(site.width // 4, 4 * recipe.inner_rank if site.inner else site.width)
    return [0, *(size for size in SIZES if basis == "reflector" and size <= widest)]


def end_sites(model: nn.Module, structure: Structure) -> list[Site]:
    sites = []
    for name in filter(None, (structure.head, *structure.embeddings)):
        outputs, width = model.get_submodule(name).get_parameter("weight").shape
        sites.append(Site([name], width, outputs, name))
    return sites


class Planner:
    """Making one checks that the recipe's size can be reached, which needs no data."""

    def __init__(self, model: nn.Module, structure: Structure, recipe: Recipe) -> None:
        self.model, self.structure, self.recipe = model, structure, recipe
        self.weights = sum(site.width * site.outputs for site in structure.sites)
        self.ends = end_sites(model, structure) if recipe.head_bits else []
        self.room = self._room() if recipe.is_sized else 0

    def plan(self, findings: Findings) -> Plan:
        if self.recipe.is_sized:
            return self._sized(findings)
        even = {site.name: even_plan(site, self.recipe) for site in self.structure.sites}
        return Plan(even | self._shared(findings.profiles, even), self.recipe.low_bits)

    def _shared(
        self, profiles: dict[str, Profile], even: dict[str, SitePlan]
    ) -> dict[str, SitePlan]:
        """The measured sites use no more of any resource than their even plans would."""
        recipe, options = self.recipe, []
        if not (recipe.share_budget and 0 < recipe.high_fraction < 0.5):
            return {}
        pairs = [(recipe.low_bits, recipe.high_bits)]
        if recipe.share_widths:
            pairs = width_pairs(STORED_WIDTHS[1:])
        for site in self.structure.sites:
            shapes = self._shapes(site, recipe.high_fraction / 4, 1 / 2)
            if shapes and site.name in profiles:
                outputs, profile = self._outputs(site), profiles[site.name]
                options.append(SiteOptions(site, outputs, shapes, pairs, recipe.low_bits, profile))
        if not options:
            return {}
        size, codes, high = np.sum([own.usage(even[own.site.name]) for own in options], 0)
        reflectors = sum(own.site.width * even[own.site.name].rank for own in options)
        limits = [size - _SPARED * reflectors, codes, high]
        menus, plans = zip(*(own.menu() for own in options), strict=True)
        if (allocation := allocate(menus, limits)) is None:
            return {}  # the sites are too narrow to have anything to share
        chosen = zip(options, plans, allocation.choices, strict=True)
        return {own.site.name: plan[choice] for own, plan, choice in chosen}

    def _sized(self, findings: Findings) -> Plan:
        recipe, (blocks, ends) = self.recipe, self._sized_options(findings)
        chosen = self._spend(blocks, ends)
        spent = sum(own.usage(chosen[own.site.kin])[0] for own in blocks)
        for own in blocks if recipe.prompt_bits is None else ():
            plan = chosen[own.site.kin]
            chosen[own.site.kin] = plan._replace(activation_bits=own.narrowest_activations(plan))
        narrow = 8 * spent / self.weights <= _NARROW_CACHE_UP_TO or recipe.prompt_bits == 4
        sites = {site.name: chosen[site.kin] for site in (*self.structure.sites, *self.ends)}
        return Plan(sites, 4 if narrow else 8)

    def _spend(self, blocks: list[SiteOptions], ends: list[SiteOptions]) -> dict[str, SitePlan]:
        """With `bits`, the ends are outside the budget, and pay the blocks' price for a byte."""
        options, menus, plans = blocks + ends, [], []
        for index, own in enumerate(options):
            menu, own_plans = own.menu()
            size, _, high = menu.usage.T
            menus.append(Menu(menu.costs, np.stack([size, high * (index < len(blocks))], 1)))
            plans.append(own_plans)
        count = len(options) if self.recipe.size else len(blocks)
        # Activations can be said to have four bits only while the high subspace stays small.
        fraction = self.recipe.high_fraction if self.recipe.prompt_bits == 4 else 1
        dimensions = sum(site.width for site in self.structure.sites)
        allocation = allocate(menus[:count], [self.room, fraction * dimensions])
        allocation = allocation or allocate(menus[:count], [self.room, dimensions])
        assert allocation is not None, "the room was checked"
        choices = allocation.choices + [menu.best_at(allocation.prices) for menu in menus[count:]]
        chosen = zip(options, plans, choices, strict=True)
        return {own.site.kin: plan[choice] for own, plan, choice in chosen}

    def _sized_options(self, findings: Findings) -> tuple[list[SiteOptions], list[SiteOptions]]:
        """Of the blocks' sites, one for each kin, and of the ends."""
        recipe, profiles, sites = self.recipe, findings.profiles, self.structure.sites
        measured = [
            float(profiles[site.name].costs(0, 0).weights.sum()) / (site.width * site.outputs)
            for site in sites
            if site.name in profiles
        ]
        typical = statistics.median(measured) if measured else 1.0
        kins = Counter(site.kin for site in sites)

        def options(site: Site) -> SiteOptions:
            profile, shapes = profiles.get(site.name), self._shapes(site, 1 / 64, 3 / 4)
            ranks = profile.remainders if profile else [0]
            shapes = [(high, rank) for high, rank in shapes if rank in ranks]
            if not shapes or site.name in self.structure.embeddings:
                shapes = [(0, 0)]
            pairs, bits = width_pairs(STORED_WIDTHS), recipe.prompt_bits or 8
            guess, copies = findings.experts.get(site.kin, typical), kins.get(site.kin, 1)
            outputs = self._outputs(site)
            return SiteOptions(site, outputs, shapes, pairs, bits, profile, guess, copies)

        ends = [
            replace(options(site), activation_bits=8, guess=_END_GUESS * typical)
            for site in self.ends
        ]
        if isinstance(recipe.head_bits, int):
            ends = [replace(own, pairs=[(recipe.head_bits, 8)]) for own in ends]
        return list(map(options, {site.kin: site for site in sites}.values())), ends

    def _shapes(self, site: Site, least: float, most: float) -> list[tuple[int, int]]:
        """Pairs of high width and rank. Thin reflectors differ little, so few of them are tried."""
        highs = [size for size in SIZES if least <= size / site.width <= most]
        ranks = surveyed_ranks(site, self.recipe)
        return [(h, rank) for h in highs for rank in ranks if not rank or h / 16 <= rank <= h]

    def _outputs(self, site: Site) -> list[int]:
        if site.of_experts or len(site.linears) == 1:
            return [site.outputs // len(site.linears)] * len(site.linears)
        layers = map(self.model.get_submodule, site.linears)
        return [layer.weight.numel() // site.width for layer in layers]  # type: ignore[operator]

    def _room(self) -> int:
        """The bytes that the budget may give to sites."""
        recipe, (blocks, ends) = self.recipe, self._sized_options(Findings())
        caches = cache_bytes(self.structure) if recipe.kv_cache is not False else 0
        least = max(
            sum(own.byte_range()[0] for own in blocks) + caches, FEWEST_BITS * self.weights / 8
        )
        most = max(least, MOST_BITS * self.weights / 8)
        if recipe.bits is not None:
            if recipe.bits * self.weights / 8 < least:
                raise ValueError(
                    f"This model cannot reach bits={recipe.bits}, with its scales and transforms "
                    f"counted; the nearest is bits={math.ceil(800 * least / self.weights) / 100}."
                )
            return int(recipe.bits * self.weights / 8) - caches
        assert recipe.size is not None
        overhead = file_overhead(self.model, self.structure, self.ends)
        smallest = math.ceil(least + sum(own.byte_range()[0] for own in ends) + overhead)
        largest = math.ceil(most + sum(own.byte_range()[1] for own in ends) + overhead)
        if not smallest <= recipe.size <= largest:
            nearest = min(max(recipe.size, smallest), largest)
            raise ValueError(
                f"This model cannot be made {recipe.size / 1e6:,.1f} MB: its sizes run from "
                f"{smallest / 1e6:,.1f} to {largest / 1e6:,.1f} MB. The nearest is size={nearest}."
            )
        return recipe.size - overhead - caches
