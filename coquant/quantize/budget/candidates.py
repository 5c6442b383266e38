"""Which high widths, reflector ranks and code widths the budget may choose from, site by site."""

import statistics
from collections import Counter
from dataclasses import dataclass, field, replace

from torch import nn

from coquant.formats.levels import STORED_WIDTHS
from coquant.quantize.budget.options import SIZES, SiteOptions, width_pairs
from coquant.quantize.budget.plan import Widths
from coquant.recipes import Recipe
from coquant.solver.costs import Profile
from coquant.solver.grouped_costs import GroupedCosts
from coquant.structure.parts import Site, Structure

Shape = tuple[int, int]  # the width of the high subspace, and the reflector's rank

END_GUESS = 4  # the cost of an unmeasured head's or embedding's weight, over a typical block's


@dataclass
class Sensitivities:
    """What noise costs the loss, wherever that could be measured."""

    profiles: dict[str, Profile] = field(default_factory=dict)  # by site
    experts: dict[str, float] = field(default_factory=dict)  # by expert group, for one weight
    grouped: dict[str, GroupedCosts] = field(default_factory=dict)  # by linear, for a GGUF file
    predictions: int = 0  # that the costs are summed over; an encoder makes none
    tokens: int = 0  # of the whole calibration


def end_sites(model: nn.Module, structure: Structure) -> list[Site]:
    """The head and the embeddings."""
    sites = []
    for name in filter(None, (structure.head, *structure.embeddings)):
        outputs, width = model.get_submodule(name).get_parameter("weight").shape
        sites.append(Site([name], width, outputs, name))
    return sites


def reflector_ranks(site: Site, recipe: Recipe) -> list[int]:
    """They rise from 0, which is no reflector."""
    basis = recipe.inner_basis if site.inner else recipe.basis
    widest = min(site.width // 4, 4 * recipe.inner_rank if site.inner else site.width)
    return [0, *(size for size in SIZES if basis == "reflector" and size <= widest)]


class Candidates:
    def __init__(self, model: nn.Module, structure: Structure, recipe: Recipe) -> None:
        self.model = model
        self.structure = structure
        self.recipe = recipe
        self.ends = end_sites(model, structure) if recipe.head_bits else []

    def near_recipe(self, measured: Sensitivities) -> list[SiteOptions]:
        """For a recipe with no size. Only the sites that were measured get a choice."""
        recipe = self.recipe
        pairs = [(recipe.low_bits, recipe.high_bits)]
        if recipe.share_widths:
            pairs = width_pairs(STORED_WIDTHS[1:])
        options = []
        for site in self.structure.sites:
            profile = measured.profiles.get(site.name)
            shapes = self._shapes(site, recipe.high_fraction / 4, 1 / 2)
            if profile and shapes:
                options.append(self._options(site, shapes, pairs, recipe.low_bits, profile))
        return options

    def of_blocks(self, measured: Sensitivities) -> list[SiteOptions]:
        """For a size. One site stands for each group of experts, since they share a plan."""
        typical = self._typical_cost(measured)
        members = Counter(site.group for site in self.structure.sites)
        representatives = {site.group: site for site in self.structure.sites}
        return [
            replace(
                self._any_width(site, measured),
                activation_bits=self.recipe.prompt_bits or 8,
                guess=measured.experts.get(group, typical),
                copies=members[group],
            )
            for group, site in representatives.items()
        ]

    def of_ends(self, measured: Sensitivities) -> list[SiteOptions]:
        """For a size. Their activations always have 8 bits."""
        guess = END_GUESS * self._typical_cost(measured)
        options = [replace(self._any_width(site, measured), guess=guess) for site in self.ends]
        if isinstance(self.recipe.head_bits, int):
            return [replace(end, pairs=[(self.recipe.head_bits, 8)]) for end in options]
        return options

    def _any_width(self, site: Site, measured: Sensitivities) -> SiteOptions:
        profile = measured.profiles.get(site.name)
        ranks = profile.remainders if profile else [0]
        shapes = [(high, rank) for high, rank in self._shapes(site, 1 / 64, 3 / 4) if rank in ranks]
        if not shapes or site.name in self.structure.embeddings:
            shapes = [(0, 0)]
        return self._options(site, shapes, width_pairs(STORED_WIDTHS), 8, profile)

    def _options(
        self,
        site: Site,
        shapes: list[Shape],
        pairs: list[Widths],
        activation_bits: int,
        profile: Profile | None,
    ) -> SiteOptions:
        outputs, trellis = self._outputs(site), self.recipe.trellis
        return SiteOptions(site, outputs, shapes, pairs, activation_bits, profile, trellis=trellis)

    def _typical_cost(self, measured: Sensitivities) -> float:
        """Of one weight's noise: the median over the blocks' measured sites."""
        costs = [
            float(profile.costs(0, 0).weights.sum()) / (site.width * site.outputs)
            for site in self.structure.sites
            if (profile := measured.profiles.get(site.name))
        ]
        return statistics.median(costs) if costs else 1.0

    def _shapes(self, site: Site, least: float, most: float) -> list[Shape]:
        """With `least` to `most` of the inputs high. Thin reflectors differ little from none, so
        those are left out."""
        highs = [size for size in SIZES if least <= size / site.width <= most]
        ranks = reflector_ranks(site, self.recipe)
        return [(h, rank) for h in highs for rank in ranks if not rank or h / 16 <= rank <= h]

    def _outputs(self, site: Site) -> list[int]:
        """Of each linear."""
        if site.of_experts or len(site.linears) == 1:
            return [site.outputs // len(site.linears)] * len(site.linears)
        layers = map(self.model.get_submodule, site.linears)
        return [layer.weight.numel() // site.width for layer in layers]  # type: ignore[operator]
