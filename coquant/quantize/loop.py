"""The core loop: it runs the float model a block at a time, and hands what it measures to a solver.

`Quantizer` solves for our own format, and `GgufQuantizer` for llama.cpp's.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

import torch
from torch import nn
from tqdm.auto import tqdm

from coquant.models.int8_linears import int8_linears
from coquant.models.offload import execution_device
from coquant.quantize.budget.candidates import Sensitivities
from coquant.quantize.budget.sensitivity import measure_sensitivities
from coquant.quantize.calibration import Calibration
from coquant.quantize.capture.hidden import HiddenStates
from coquant.quantize.capture.observer import (
    BlockStatistics,
    Observer,
    SiteStatistics,
    check_finite,
)
from coquant.quantize.capture.runner import plan_runner
from coquant.quantize.job.processes import ALONE, ProcessGroup
from coquant.quantize.reuse import Reuse
from coquant.recipes import Recipe
from coquant.solver.curvature import Curvature
from coquant.structure.parts import Block
from coquant.structure.watching import evaluating
from coquant.system.allocator import return_free_memory
from coquant.system.spinning import threads_that_sleep

AnyPlan = TypeVar("AnyPlan")  # what the budget has given each weight
Solved = TypeVar("Solved")  # the weights of one stage
Curvatures = dict[str, Curvature]  # by linear


class Loop(ABC, Generic[AnyPlan, Solved]):
    """Solves a model in stages: each block, then the ends. Every block is calibrated on the float
    model's activations, so each weight is valid whichever others end up quantized."""

    def __init__(
        self,
        calibration: Calibration,
        recipe: Recipe,
        device: torch.device | None = None,
        processes: ProcessGroup = ALONE,
    ) -> None:
        self.model, self.structure = calibration.model, calibration.structure
        self.calibration, self.recipe = calibration, recipe
        self.processes = processes
        self.device = device or execution_device(self.model)
        self.ends = [name for name in (self.structure.head, *self.structure.embeddings) if name]
        self.stages = len(self.structure.blocks) + bool(self.ends and recipe.head_bits)
        with self._calibrating():
            self.batches = calibration.all_batches
            example = self.batches[0].example()
            self.runner = plan_runner(self.model, self.structure, self.device, example)
        folder = calibration.measurements
        self.reuse = folder and Reuse(folder, self.runner, calibration, recipe, processes.is_main)

    @property
    @abstractmethod
    def block_bytes(self) -> int:
        """Of the blocks' packed weights, at most."""

    @abstractmethod
    def _allot(self, measured: Sensitivities) -> AnyPlan:
        """Shares out the budget."""

    @abstractmethod
    def _solve_block(
        self,
        block: Block,
        copy: nn.Module,
        observed: BlockStatistics,
        curvatures: Curvatures,
        plan: AnyPlan,
    ) -> Solved:
        """This process's share, on the CPU. `copy` holds the block's weights in float32."""

    @abstractmethod
    def _solve_ends(
        self, head_input: SiteStatistics | None, curvatures: Curvatures, plan: AnyPlan
    ) -> Solved:
        """Likewise for the head and the embeddings."""

    @abstractmethod
    def _joined(self, shares: list[Solved]) -> Solved:
        """Of all the processes."""

    def plan(self, store: HiddenStates) -> AnyPlan:
        allotted = self._allot(self._sensitivities(store)) if self.processes.is_main else None
        plan = self.processes.gather(allotted)[0]
        assert plan is not None
        return plan

    def solve(self, plan: AnyPlan, store: HiddenStates, start: int = 0) -> Iterator[Solved]:
        """A stage's inputs stay in the store until the caller asks for the next, so that it can
        first make the result safe."""
        stages, quiet = range(start, self.stages), not self.processes.is_main
        for stage in tqdm(stages, "Quantizing", self.stages, initial=start, delay=2, disable=quiet):
            return_free_memory()
            with self._calibrating():
                share = self._stage(stage, plan, store)
            yield self._joined(self.processes.gather(share))
            if stage not in self.runner.retained:
                store.drop(stage)

    def _stage(self, stage: int, plan: AnyPlan, store: HiddenStates) -> Solved:
        if stage == len(self.structure.blocks):
            head_input = self._head_input(store)
            return self._solve_ends(head_input, store.curvatures(stage, self.device), plan)
        copy = self.runner.copy(stage)
        with int8_linears(copy):
            observed = self._moments(stage, lambda: self._observe(stage, copy, store))
        curvatures = store.curvatures(stage, self.device)
        return self._solve_block(self.structure.blocks[stage], copy, observed, curvatures, plan)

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
            return measure_sensitivities(self.runner, self.calibration, self.recipe, store)

    def _moments(self, stage: int, measure: Callable[[], BlockStatistics]) -> BlockStatistics:
        return self.reuse.moments(stage, measure) if self.reuse else measure()

    def _observe(self, depth: int, copy: nn.Module, store: HiddenStates) -> BlockStatistics:
        """Runs a block's float copy on this process's batches, and stores its outputs."""
        block, recipe = self.structure.blocks[depth], self.recipe
        # Moments that are kept must also serve a later recipe that packs the cache.
        cache = recipe.kv_cache is not False or self.reuse is not None
        observer = Observer(block, copy, self.device, cache)
        weigh_sink = recipe.weigh_sink and block.causal
        for index in self.processes.share(range(len(self.batches))):
            batch = self.batches[index]
            written = batch.written if weigh_sink else None
            observer.sequences = None if written is None else written.shape
            state = self.runner.block(
                depth, copy, batch, store.get(self.runner.needs(depth), index)
            )
            if state is not None and depth + 1 < self.stages:
                store.put(depth + 1, index, state)
        return observer.merge(self.processes)

    def _head_input(self, store: HiddenStates) -> SiteStatistics | None:
        if (name := self.structure.head) is None:
            return None
        width = self.model.get_submodule(name).get_parameter("weight").shape[1]
        stage = len(self.structure.blocks)
        observed = self._moments(stage, lambda: self._observe_head(name, width, store))
        statistics = observed.sites[name]
        check_finite(statistics.moments, f"input of {name}")
        return statistics

    def _observe_head(self, name: str, width: int, store: HiddenStates) -> BlockStatistics:
        statistics = SiteStatistics(width, self.device)
        for index in self.processes.share(range(len(self.batches))):
            states = store.get(self.runner.needs(len(self.structure.blocks)), index)
            statistics.add(self.runner.head_input(self.batches[index], states))
        if self.processes.size > 1:
            statistics.moments.merge(self.processes.sum)
        return BlockStatistics({name: statistics}, {})
