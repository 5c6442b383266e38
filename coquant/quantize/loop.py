"""The core loop. `quantize_` and the streaming command are thin adapters around it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from coquant.models.footprint import describe_reasons
from coquant.models.install import Packed
from coquant.models.int8_linears import int8_linears
from coquant.models.offload import execution_device, stored
from coquant.quantize.budget.candidates import Sensitivities
from coquant.quantize.budget.plan import Plan, SitePlan
from coquant.quantize.budget.planner import Planner
from coquant.quantize.budget.sensitivity import measure_sensitivities
from coquant.quantize.caches import solve_codec
from coquant.quantize.calibration import Calibration
from coquant.quantize.capture.hidden import HiddenStates
from coquant.quantize.capture.observer import (
    BlockStatistics,
    Observer,
    SiteStatistics,
    check_finite,
)
from coquant.quantize.capture.runner import plan_runner
from coquant.quantize.embeddings import solve_embedding
from coquant.quantize.head import plan_head, solve_head
from coquant.quantize.job.processes import ALONE, Team
from coquant.quantize.reuse import Reuse
from coquant.quantize.sites import SiteProblem, SiteSolver
from coquant.recipes import Recipe
from coquant.solver.curvature import Curvature
from coquant.structure.floats import ADAPTER
from coquant.structure.parts import Block, Site
from coquant.structure.watching import evaluating
from coquant.system.spinning import threads_that_sleep


class Quantizer:
    """Solves a model in stages: each block, then the ends. Every block is calibrated on the float
    model's activations, so each weight is valid whichever others end up quantized."""

    def __init__(
        self,
        calibration: Calibration,
        recipe: Recipe,
        device: torch.device | None = None,
        team: Team = ALONE,
    ) -> None:
        self.model, self.structure = calibration.model, calibration.structure
        self.recipe = recipe
        self.team = team
        self.device = device or execution_device(self.model)
        self.ends = [name for name in (self.structure.head, *self.structure.embeddings) if name]
        self.stages = len(self.structure.blocks) + bool(self.ends and recipe.head_bits)
        self._doubts: dict[str, list[str]] = {}
        if recipe.kv_cache and not any(block.attention for block in self.structure.blocks):
            reason = self.structure.cache_obstacle or "it has none"
            raise ValueError(
                f"This model's KV cache cannot be packed: {reason}. Use kv_cache=False."
            )
        self.planner = Planner(self.model, self.structure, recipe)
        with self._calibrating():
            self.batches = calibration.all_batches
            example = self.batches[0].example()
            self.runner = plan_runner(self.model, self.structure, self.device, example)
        folder = calibration.measurements
        self.reuse = folder and Reuse(folder, self.runner, self.batches, recipe, team.leads)
        self._warn_of_floats()

    def plan(self, store: HiddenStates) -> Plan:
        own = self.planner.plan(self._sensitivities(store)) if self.team.leads else None
        plan = self.team.gather(own)[0]
        assert plan is not None
        return plan

    def solve(self, plan: Plan, store: HiddenStates, start: int = 0) -> Iterator[Packed]:
        """One `Packed` per stage, on the CPU. A stage's inputs stay in the store until the caller
        asks for the next, so that it can first make the result safe."""
        stages, quiet = range(start, self.stages), not self.team.leads
        for stage in tqdm(stages, "Quantizing", self.stages, initial=start, delay=2, disable=quiet):
            with self._calibrating():
                is_block = stage < len(self.structure.blocks)
                own = self._block(stage, plan, store) if is_block else self._ends(plan, store)
            packed = Packed()
            for part in self.team.gather(_on_cpu(own)):
                packed.update(part)
            yield packed
            if stage not in self.runner.lasting:
                store.drop(stage)
        self._warn_of_doubts()

    def solve_all(self, plan: Plan, store: HiddenStates) -> Packed:
        packed = Packed()
        for part in self.solve(plan, store):
            packed.update(part)
        return packed

    def record(self) -> dict[str, Any]:
        """What a quantized model remembers about how it was made."""
        floats = dict(self.structure.floats)
        if self.structure.cache_obstacle and self.recipe.kv_cache is None:
            floats["the KV cache"] = self.structure.cache_obstacle
        asked = dict.fromkeys(self.ends if self.recipe.head_bits is None else (), "head_bits=None")
        return {"recipe": asdict(self.recipe), "floats": floats | asked}

    @contextmanager
    def _calibrating(self) -> Iterator[None]:
        no_autocast = torch.autocast(self.device.type, enabled=False)
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            no_autocast,
            evaluating(self.model),
            threads_that_sleep(),
        ):
            yield

    def _sensitivities(self, store: HiddenStates) -> Sensitivities:
        with self._calibrating():
            if self.reuse:
                return self.reuse.sensitivities(store)
            return measure_sensitivities(self.runner, self.batches, self.recipe, store)

    def _moments(self, stage: int, measure: Callable[[], BlockStatistics]) -> BlockStatistics:
        return self.reuse.moments(stage, measure) if self.reuse else measure()

    def _observe(self, depth: int, copy: nn.Module, store: HiddenStates) -> BlockStatistics:
        """Runs a block's float copy on this process's batches, and stores its outputs."""
        block, recipe = self.structure.blocks[depth], self.recipe
        # Moments that are kept must also serve a later recipe that packs the cache.
        cache = recipe.kv_cache is not False or self.reuse is not None
        observer = Observer(block, copy, self.device, cache)
        weigh_sink = recipe.weigh_sink and block.causal
        for index in self.team.share(range(len(self.batches))):
            batch = self.batches[index]
            written = batch.written if weigh_sink else None
            observer.sequences = None if written is None else written.shape
            state = self.runner.block(
                depth, copy, batch, store.get(self.runner.needs(depth), index)
            )
            if state is not None and depth + 1 < self.stages:
                store.put(depth + 1, index, state)
        return observer.merge(self.team)

    def _block(self, depth: int, plan: Plan, store: HiddenStates) -> Packed:
        block, recipe = self.structure.blocks[depth], self.recipe
        copy: Any = self.runner.copy(depth)
        with int8_linears(copy):
            observed = self._moments(depth, lambda: self._observe(depth, copy, store))
        packed, curvatures = Packed(), store.curvatures(depth, self.device)
        for site in self.team.share(block.sites):
            statistics = observed.sites.pop(site.name)
            problem = _problem(block, site, copy, statistics, plan.sites[site.name], curvatures)
            solver = SiteSolver(problem, recipe)
            packed.update(solver.pack(site.dtype))
            if solver.warning:
                self._doubts.setdefault(solver.warning, []).append(site.name)
            del statistics, problem, solver
        for layer in block.attention if recipe.kv_cache is not False and self.team.leads else ():
            output = copy.get_submodule(block.local(layer.output)).weight if layer.output else None
            codec = solve_codec(layer, observed.heads[layer.name], output, plan.cache_bits, recipe)
            packed.codecs |= dict.fromkeys((layer.name, *layer.readers), codec)
        return packed

    def _ends(self, plan: Plan, store: HiddenStates) -> Packed:
        packed = self._head(plan, store) if self.structure.head else Packed()
        for name in self.team.share(self.structure.embeddings):
            weight = stored(self.model.get_submodule(name), "weight")
            own = plan.sites.get(name)
            packed.update(solve_embedding(name, weight, own, self.recipe, self.device))
        return packed

    def _head(self, plan: Plan, store: HiddenStates) -> Packed:
        name = self.structure.head
        assert name is not None
        weight = stored(self.model.get_submodule(name), "weight")
        stage = len(self.structure.blocks)
        observed = self._moments(stage, lambda: self._observe_head(name, weight.shape[1], store))
        statistics = observed.sites[name]
        check_finite(statistics.moments, f"input of {name}")
        if not self.team.leads:
            return Packed()
        own = plan.sites.get(name) or plan_head(weight.shape[1], self.recipe)
        curvatures = store.curvatures(stage, self.device)
        problem = SiteProblem({name: weight}, statistics, own, curvatures)
        return solve_head(problem, self.structure.tied, self.recipe)

    def _observe_head(self, name: str, width: int, store: HiddenStates) -> BlockStatistics:
        statistics = SiteStatistics(width, self.device)
        for index in self.team.share(range(len(self.batches))):
            states = store.get(self.runner.needs(len(self.structure.blocks)), index)
            statistics.add(self.runner.head_input(self.batches[index], states))
        if self.team.size > 1:
            statistics.moments.merge(self.team.sum)
        return BlockStatistics({name: statistics}, {})

    def _warn_of_doubts(self) -> None:
        doubts = {name: doubt for doubt, names in self._doubts.items() for name in names}
        if doubts:
            message = f"More varied calibration data would help: {describe_reasons(doubts)}"
            warnings.warn(message, stacklevel=2)

    def _warn_of_floats(self) -> None:
        expected = ("head_bits=None", ADAPTER)
        floats = {n: why for n, why in self.record()["floats"].items() if why not in expected}
        if floats and self.team.leads:
            warnings.warn(f"Left in float: {describe_reasons(floats)}", stacklevel=2)


def _problem(
    block: Block,
    site: Site,
    copy: Any,
    statistics: SiteStatistics,
    plan: SitePlan,
    curvatures: dict[str, Curvature],
) -> SiteProblem:
    weights = {name: copy.get_submodule(block.local(name)).weight for name in site.linears}
    norm = copy.get_submodule(block.local(site.norm)) if site.norm else None
    own = {name: curvatures[name] for name in site.linears if name in curvatures}
    return SiteProblem(weights, statistics, plan, own, site.inner, norm)


def _on_cpu(packed: Packed) -> Packed:
    weights: Any = {name: weight.to("cpu") for name, weight in packed.weights.items()}
    return Packed(
        weights, {name: codec.cpu() for name, codec in packed.codecs.items()}, packed.errors
    )
