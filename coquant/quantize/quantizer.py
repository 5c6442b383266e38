"""Solves a model into our own format. `quantize_` and the command are thin adapters around it."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import torch

from coquant.models.footprint import describe_reasons
from coquant.models.install import Packed
from coquant.models.offload import stored
from coquant.quantize.budget.candidates import Sensitivities
from coquant.quantize.budget.plan import Plan, SitePlan
from coquant.quantize.budget.planner import Planner
from coquant.quantize.caches import solve_codec
from coquant.quantize.calibration import Calibration
from coquant.quantize.capture.hidden import HiddenStates
from coquant.quantize.capture.observer import BlockStatistics, SiteStatistics
from coquant.quantize.embeddings import solve_embedding
from coquant.quantize.head import plan_head, solve_head
from coquant.quantize.job.processes import ALONE, ProcessGroup
from coquant.quantize.loop import Curvatures, Loop
from coquant.quantize.sites import SiteProblem, SiteSolver
from coquant.recipes import Recipe
from coquant.structure.floats import ADAPTER
from coquant.structure.parts import Block, Site


class Quantizer(Loop[Plan, Packed]):
    def __init__(
        self,
        calibration: Calibration,
        recipe: Recipe,
        device: torch.device | None = None,
        processes: ProcessGroup = ALONE,
    ) -> None:
        structure = calibration.structure
        if recipe.kv_cache and not structure.attention:
            reason = structure.cache_obstacle or "it has none"
            raise ValueError(
                f"This model's KV cache cannot be packed: {reason}. Use kv_cache=False."
            )
        self.planner = Planner(calibration.model, structure, recipe)
        self._doubts: dict[str, list[str]] = {}
        # Calibration has already warned of the sites that are wider than its text is long.
        self._tokens = calibration.tokens if calibration.is_text else math.inf
        super().__init__(calibration, recipe, device, processes)
        self._warn_of_floats()

    @property
    def block_bytes(self) -> int:
        recipe = self.recipe
        bits = recipe.low_bits + recipe.high_fraction * (8 - recipe.low_bits) + 1
        return self.planner.room or int(self.structure.block_weights * bits / 8)

    def solve(self, plan: Plan, store: HiddenStates, start: int = 0) -> Iterator[Packed]:
        yield from super().solve(plan, store, start)
        self._warn_of_doubts()

    def solve_all(self, plan: Plan, store: HiddenStates) -> Packed:
        return self._joined(list(self.solve(plan, store)))

    def record(self) -> dict[str, Any]:
        """What a quantized model remembers about how it was made."""
        floats = dict(self.structure.floats)
        if self.structure.cache_obstacle and self.recipe.kv_cache is None:
            floats["the KV cache"] = self.structure.cache_obstacle
        asked = dict.fromkeys(self.ends if self.recipe.head_bits is None else (), "head_bits=None")
        return {"recipe": asdict(self.recipe), "floats": floats | asked}

    def _allot(self, measured: Sensitivities) -> Plan:
        return self.planner.plan(measured)

    def _solve_block(
        self, block: Block, copy: Any, observed: BlockStatistics, curvatures: Curvatures, plan: Plan
    ) -> Packed:
        packed, recipe = Packed(), self.recipe
        for site in self.processes.share(block.sites):
            statistics = observed.sites.pop(site.name)
            problem = _problem(block, site, copy, statistics, plan.sites[site.name], curvatures)
            solver = SiteSolver(problem, recipe)
            packed.update(solver.pack(site.dtype))
            if solver.warning and site.width <= self._tokens:
                self._doubts.setdefault(solver.warning, []).append(site.name)
            del statistics, problem, solver
        for layer in (
            block.attention if recipe.kv_cache is not False and self.processes.is_main else ()
        ):
            output = copy.get_submodule(block.local(layer.output)).weight if layer.output else None
            codec = solve_codec(layer, observed.heads[layer.name], output, plan.cache_bits, recipe)
            packed.codecs |= dict.fromkeys((layer.name, *layer.readers), codec)
        return _on_cpu(packed)

    def _solve_ends(
        self, head_input: SiteStatistics | None, curvatures: Curvatures, plan: Plan
    ) -> Packed:
        packed, head = Packed(), self.structure.head
        if head and head_input and self.processes.is_main:
            weight = stored(self.model.get_submodule(head), "weight")
            head_plan = plan.sites.get(head) or plan_head(weight.shape[1], self.recipe)
            problem = SiteProblem({head: weight}, head_input, head_plan, curvatures)
            packed = solve_head(problem, self.structure.tied, self.recipe)
        for name in self.processes.share(self.structure.embeddings):
            weight = stored(self.model.get_submodule(name), "weight")
            site_plan = plan.sites.get(name)
            packed.update(solve_embedding(name, weight, site_plan, self.recipe, self.device))
        return _on_cpu(packed)

    def _joined(self, shares: list[Packed]) -> Packed:
        packed = Packed()
        for share in shares:
            packed.update(share)
        return packed

    def _warn_of_doubts(self) -> None:
        doubts = {name: doubt for doubt, names in self._doubts.items() for name in names}
        if doubts:
            message = f"More varied calibration data would help: {describe_reasons(doubts)}"
            warnings.warn(message, stacklevel=2)

    def _warn_of_floats(self) -> None:
        expected = ("head_bits=None", ADAPTER)
        floats = {n: why for n, why in self.record()["floats"].items() if why not in expected}
        if floats and self.processes.is_main:
            warnings.warn(f"Left in float: {describe_reasons(floats)}", stacklevel=2)


def _problem(
    block: Block,
    site: Site,
    copy: Any,
    statistics: SiteStatistics,
    plan: SitePlan,
    curvatures: Curvatures,
) -> SiteProblem:
    weights = {name: copy.get_submodule(block.local(name)).weight for name in site.linears}
    norm = copy.get_submodule(block.local(site.norm)) if site.norm else None
    of_site = {name: curvatures[name] for name in site.linears if name in curvatures}
    return SiteProblem(weights, statistics, plan, of_site, site.inner, norm)


def _on_cpu(packed: Packed) -> Packed:
    weights: Any = {name: weight.to("cpu") for name, weight in packed.weights.items()}
    return Packed(
        weights, {name: codec.cpu() for name, codec in packed.codecs.items()}, packed.errors
    )
