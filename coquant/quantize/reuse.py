"""Which kept measurements a recipe can use, and how a run reads and writes them."""

from collections.abc import Callable
from pathlib import Path

import torch

from coquant.quantize.budget.candidates import Sensitivities
from coquant.quantize.budget.sensitivity import measure_sensitivities, needs_sensitivities
from coquant.quantize.calibration import Calibration
from coquant.quantize.capture.hidden import HiddenStates
from coquant.quantize.capture.observer import BlockStatistics
from coquant.quantize.capture.runner import BlockRunner
from coquant.quantize.measurements import Measurements, read, write
from coquant.recipes import Recipe

_CPU = torch.device("cpu")


class Reuse:
    def __init__(
        self,
        folder: Path,
        runner: BlockRunner,
        calibration: Calibration,
        recipe: Recipe,
        writes: bool,
    ) -> None:
        self.runner, self.calibration, self.recipe = runner, calibration, recipe
        structure = runner.structure
        texts = calibration.all_batches, len(calibration.added)
        self.kept = Measurements(folder, runner.model, texts, repr(structure))
        stages = len(structure.blocks) + bool(structure.head and recipe.head_bits)
        self._moments = [self.kept.path("moments", d, recipe.weigh_sink) for d in range(stages)]
        # A block's moments need every earlier block to have run, so it is all of them or none.
        self._has_moments = all(path.exists() for path in self._moments)
        size = sum(4 * site.width**2 for site in structure.sites)
        self._writes = writes and not self._has_moments and self.kept.has_room(size, "moments")

    def moments(self, stage: int, measure: Callable[[], BlockStatistics]) -> BlockStatistics:
        if self._has_moments:
            return read(self._moments[stage], self.runner.device)
        statistics = measure()
        if self._writes:
            write(self._moments[stage], statistics)
        return statistics

    def sensitivities(self, store: HiddenStates) -> Sensitivities:
        """Like `measure_sensitivities`, it leaves each block's curvatures in the store."""
        recipe = self.recipe
        if not needs_sensitivities(recipe):
            return Sensitivities()
        settings = (
            recipe.seed,
            recipe.two_sided,
            recipe.mixing,
            recipe.basis,
            recipe.inner_basis,
            recipe.inner_rank,
        )
        summary = self.kept.path("sensitivities", settings)
        depths = range(len(self.runner.structure.blocks) + 1)
        curvatures = [self.kept.path("curvatures", depth, settings) for depth in depths]
        if all(path.exists() for path in (summary, *curvatures)):
            for depth, path in enumerate(curvatures):
                store.keep_curvatures(depth, read(path, _CPU))
            return read(summary, _CPU)
        found = measure_sensitivities(self.runner, self.calibration, recipe, store)
        for depth, path in enumerate(curvatures):
            write(path, store.curvatures(depth, _CPU))
        write(summary, found)
        return found
