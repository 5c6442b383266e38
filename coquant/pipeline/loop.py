"""The core loop. `quantize_` and the streaming command are thin adapters around it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import torch
from torch import nn
from tqdm.auto import tqdm

from coquant.calibration.calibrate import Calibration
from coquant.discovery.structure import Block, Site
from coquant.discovery.watching import evaluating, is_decoder
from coquant.models.copies import float_copy
from coquant.models.footprint import describe_reasons
from coquant.models.install import Packed
from coquant.models.offload import execution_device, stored
from coquant.pipeline.caches import solve_codec
from coquant.pipeline.head import solve_head
from coquant.pipeline.hidden import HiddenStates
from coquant.pipeline.observer import Observer, SiteStatistics, check_finite
from coquant.pipeline.replay import Replay
from coquant.pipeline.sites import SiteProblem, SiteSolver
from coquant.pipeline.survey import choose_highs
from coquant.pipeline.team import ALONE, Team
from coquant.recipes import Recipe


class Quantizer:
    """Solves a model in stages: each block, then the head. Every block is calibrated on the float
    model's activations, so each weight is valid whichever others end up quantized."""

    def __init__(
        self,
        calibration: Calibration,
        recipe: Recipe,
        device: torch.device | None = None,
        team: Team = ALONE,
    ) -> None:
        self.model, self.structure = calibration.model, calibration.structure
        self.batches, self.recipe, self.team = calibration.batches, recipe, team
        self.replay = Replay(self.model, self.structure, device or execution_device(self.model))
        self.has_head = self.structure.head is not None and recipe.head_bits is not None
        self.stages = len(self.structure.blocks) + self.has_head
        self._doubts: dict[str, list[str]] = {}
        if recipe.kv_cache and not any(block.attention for block in self.structure.blocks):
            reason = self.structure.cache_obstacle or "it has none"
            raise ValueError(
                f"This model's KV cache cannot be packed: {reason}. Use kv_cache=False."
            )

    def choose_highs(self, store: HiddenStates) -> dict[str, int]:
        with self._calibrating():
            own = (
                choose_highs(self.replay, self.batches, self.recipe, store)
                if self.team.leads
                else {}
            )
        return self.team.gather(own)[0]

    def solve(self, highs: dict[str, int], store: HiddenStates, start: int = 0) -> Iterator[Packed]:
        """One `Packed` per stage, on the CPU. A stage's inputs stay in the store until the caller
        asks for the next, so that it can first make the result safe."""
        stages, quiet = range(start, self.stages), not self.team.leads
        for stage in tqdm(stages, "Quantizing", self.stages, initial=start, delay=2, disable=quiet):
            with self._calibrating():
                is_block = stage < len(self.structure.blocks)
                own = self._block(stage, highs, store) if is_block else self._head(store)
            packed = Packed()
            for part in self.team.gather(_on_cpu(own)):
                packed.update(part)
            yield packed
            store.drop(stage)
        self._warn()

    def record(self) -> dict[str, Any]:
        """What a quantized model remembers about how it was made."""
        floats = dict(self.structure.floats)
        if self.structure.cache_obstacle and self.recipe.kv_cache is None:
            floats["the KV cache"] = self.structure.cache_obstacle
        asked = (
            {self.structure.head: "head_bits=None"}
            if self.structure.head and not self.has_head
            else {}
        )
        return {"recipe": asdict(self.recipe), "floats": floats | asked}

    @contextmanager
    def _calibrating(self) -> Iterator[None]:
        no_autocast = torch.autocast(self.replay.device.type, enabled=False)
        with torch.inference_mode(False), torch.no_grad(), no_autocast, evaluating(self.model):
            yield

    def _observe(self, depth: int, copy: nn.Module, store: HiddenStates) -> Observer:
        """Runs a block's float copy on this process's batches, and stores its outputs."""
        block, recipe = self.structure.blocks[depth], self.recipe
        observer = Observer(block, copy, self.replay.device, cache=recipe.kv_cache is not False)
        weigh_sink = recipe.weigh_sink and is_decoder(self.model)
        for index in self.team.share(range(len(self.batches))):
            batch = self.batches[index]
            observer.sequences = (
                batch.tokens.shape if weigh_sink and batch.tokens is not None else None
            )
            output = self.replay.block(depth, copy, batch, store.get(depth, index))
            if depth + 1 < self.stages:
                store.put(depth + 1, index, output)
        observer.merge(self.team)
        return observer

    def _block(self, depth: int, highs: dict[str, int], store: HiddenStates) -> Packed:
        block, recipe = self.structure.blocks[depth], self.recipe
        original = self.model.get_submodule(block.name)
        copy: Any = float_copy(original, self.replay.device)
        observer, packed, dtype = self._observe(depth, copy, store), Packed(), _dtype(original)
        for site in self.team.share(block.sites):
            problem = _problem(block, site, copy, observer.sites.pop(site.name), highs[site.name])
            solver = SiteSolver(problem, recipe)
            packed.update(solver.pack(dtype))
            if solver.warning:
                self._doubts.setdefault(solver.warning, []).append(site.name)
            del problem, solver
        for layer in block.attention if observer.heads and self.team.leads else ():
            output = copy.get_submodule(block.local(layer.output)).weight if layer.output else None
            packed.codecs[layer.name] = solve_codec(
                layer.name, observer.heads[layer.name], output, recipe
            )
        return packed

    def _head(self, store: HiddenStates) -> Packed:
        name, depth = self.structure.head, len(self.structure.blocks)
        assert name is not None
        weight = stored(self.model.get_submodule(name), "weight")
        statistics = SiteStatistics(weight.shape[1], self.replay.device)
        for index in self.team.share(range(len(self.batches))):
            statistics.add(self.replay.head_input(self.batches[index], store.get(depth, index)))
        if self.team.size > 1:
            statistics.moments.merge(self.team.sum)
        check_finite(statistics.moments, f"input of {name}")
        if not self.team.leads:
            return Packed()
        return solve_head(name, weight, statistics, self.structure.tied, self.recipe)

    def _warn(self) -> None:
        doubts = {name: doubt for doubt, names in self._doubts.items() for name in names}
        if doubts:
            message = f"More varied calibration data would help: {describe_reasons(doubts)}"
            warnings.warn(message, stacklevel=2)
        floats = {n: why for n, why in self.record()["floats"].items() if n != self.structure.head}
        if floats and self.team.leads:
            warnings.warn(f"Left in float: {describe_reasons(floats)}", stacklevel=2)


def _problem(
    block: Block, site: Site, copy: Any, statistics: SiteStatistics, high: int
) -> SiteProblem:
    weights = {name: copy.get_submodule(block.local(name)).weight for name in site.linears}
    norm = copy.get_submodule(block.local(site.norm)) if site.norm else None
    return SiteProblem(weights, statistics, high, site.inner, norm)


def _dtype(module: nn.Module) -> torch.dtype:
    return max(module.parameters(), key=lambda parameter: parameter.numel()).dtype


def _on_cpu(packed: Packed) -> Packed:
    weights: Any = {name: weight.to("cpu") for name, weight in packed.weights.items()}
    return Packed(
        weights, {name: codec.cpu() for name, codec in packed.codecs.items()}, packed.errors
    )
