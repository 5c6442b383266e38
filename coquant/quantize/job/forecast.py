"""Predicts how long each stage of the command takes on this CPU, and the memory of a run.

The large matrix products are counted, and divided by rates that are measured on the spot. The other
work grows with the values, the weights or the calls from Python; its constants are estimates, which
docs/results.md checks against real runs.
"""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, Self

import torch
from torch import nn

from coquant.data.cues import KINDS
from coquant.data.sampling import BATCH, HELD_OUT, HELD_OUT_TOKENS, PASSAGE
from coquant.kernels.int8_rows import Int8Weight, int8_pays
from coquant.quantize.budget.candidates import end_sites, reflector_ranks
from coquant.quantize.budget.sensitivity import curvature_rank, needs_sensitivities, weighed_tokens
from coquant.quantize.calibration import Calibration
from coquant.quantize.job.resources import solving_memory
from coquant.quantize.own_text import writes_text
from coquant.recipes import Recipe
from coquant.structure.parts import Site, Structure

SAMPLING, WEIGHING = "sampling text", "weighing sites"
_CPU = torch.device("cpu")

# Elementwise work, in float32 operations that take as long.
_PER_VALUE = 400  # a linear's input or output, with the norms, gates and attention around it
_PER_WEIGHT, _PER_TRELLIS_WEIGHT = 7_000, 16_000  # rounding it
_PER_MOMENT = 7_000  # transforming and copying one entry
_PER_CACHED = 25  # one step's reading of a value in the cache
# Seconds of Python.
_PER_STEP = 2.5e-4  # of a site in one sampling step
_PER_SITE = 0.05  # of its options in the budget
_PER_INPUT = 1e-4  # of a linear, as it is rounded

_PYTHON_BYTES = 10**9  # with torch, transformers and a batch's tensors


class Rates(NamedTuple):
    """Operations a second."""

    float32: float
    int8: float


@cache
def _rates(_threads: int) -> Rates:
    x, weight = torch.ones(512, 1024), torch.ones(1024, 1024)

    def rate(product: Callable[[torch.Tensor], object]) -> float:
        times = []
        for _ in range(7):
            started = time.perf_counter()
            product(x)
            times.append(time.perf_counter() - started)
        return 2 * len(x) * weight.numel() / sorted(times)[len(times) // 2]

    float32 = rate(lambda rows: rows @ weight.T)
    return Rates(float32, rate(Int8Weight.of(weight)) if int8_pays(_CPU, 1024) else float32)


@dataclass(frozen=True)
class Workload:
    model: nn.Module
    structure: Structure
    tokens: int  # to calibrate on
    sampled: int  # of those, which the model writes
    is_text: bool = True  # how much work an image or an encoder's input makes is not known here

    @classmethod
    def of(cls, calibration: Calibration) -> Self:
        tokens = calibration.tokens
        sampled = tokens if calibration.is_sampled else tokens - calibration.given_tokens
        return cls(calibration.model, calibration.structure, tokens, sampled, calibration.is_text)

    def seconds(self, recipes: list[Recipe]) -> dict[str, float]:
        """By stage. The recipes share all that is measured on the float model."""
        rates, first = _rates(torch.get_num_threads()), recipes[0]
        stages = {}
        if self.sampled:
            stages[SAMPLING] = self._sampling(rates, -(-self.sampled // PASSAGE), PASSAGE)
        if needs_sensitivities(first):
            stages[WEIGHING] = self._weighing(rates, first)
        solving = sum(self._solving(rates, recipe) for recipe in recipes)
        stages["quantizing"] = self._observing(rates) + solving
        stages["measuring the loss"] = self._judging(rates, len(recipes))
        return stages

    def memory(self) -> int:
        """Sampling holds a byte for each weight, and a cache of floats."""
        ends = sum(site.width * site.outputs for site in end_sites(self.model, self.structure))
        sampling = self.structure.block_weights + 2 * BATCH * PASSAGE * self._cached_values()
        peak = max(solving_memory(self.structure), sampling if self.sampled else 0)
        return _PYTHON_BYTES + 5 * ends + peak

    def _sampling(self, rates: Rates, rows: int, steps: int) -> float:
        """A step of few rows waits for memory, as long as one of 16 takes."""
        batches = -(-rows // BATCH)
        products = 1.3 * self._forward(rates, self._all_sites(), max(rows, 16) * steps)
        attention = _PER_CACHED * self._cached_values() * rows * steps**2 / 2 / rates.float32
        return products + attention + _PER_STEP * len(self.structure.sites) * batches * steps

    def _weighing(self, rates: Rates, recipe: Recipe) -> float:
        """Three passes, and then products of each linear's gradients and weights with as many
        directions as its curvature and its widest reflector have."""
        tokens, operations = min(weighed_tokens(self.tokens), self.tokens), 0
        for site in (site for site in self.structure.sites if not site.of_experts):
            rank = min(curvature_rank(site, recipe), tokens // 5)
            operations += 14 * rank * tokens * site.outputs
            rows = tokens + 2048 * (2 * len(site.linears))
            operations += 14 * reflector_ranks(site, recipe)[-1] * rows * site.width
        passes = 3.3 * self._forward(rates, self._all_sites(), tokens)
        return passes + operations / rates.float32 + _PER_SITE * len(self.structure.sites)

    def _observing(self, rates: Rates) -> float:
        sites = self.structure.sites
        moments = sum(
            self._share(site) * self.tokens * site.width * (site.width + _PER_VALUE * 4)
            for site in sites
        )
        return self._forward(rates, sites, self.tokens) + moments / rates.int8

    def _solving(self, rates: Rates, recipe: Recipe) -> float:
        """The factorisation, GPTQ's feedback, and the rounding itself."""
        per_weight = _PER_TRELLIS_WEIGHT if recipe.trellis else _PER_WEIGHT
        seconds = 0.0
        for site in self._all_sites():
            width = site.width
            operations = width**3 / 2 + _PER_MOMENT * width**2
            operations += site.outputs * width * (2 * width + per_weight)
            seconds += operations / rates.float32 + _PER_INPUT * width * len(site.linears)
        return seconds

    def _judging(self, rates: Rates, models: int) -> float:
        """The float side runs in float32 here."""
        rows = HELD_OUT * len(KINDS) if writes_text(self.model) else 0
        tokens = rows * HELD_OUT_TOKENS + (2048 if self.sampled < self.tokens else 0)
        exact = self._forward(Rates(rates.float32, rates.float32), self._all_sites(), tokens)
        sampling = self._sampling(rates, rows, HELD_OUT_TOKENS) if rows else 0
        return sampling + 1.8 * exact * models

    def _forward(self, rates: Rates, sites: list[Site], tokens: int) -> float:
        seconds = 0.0
        for site in sites:
            rate = rates.int8 if int8_pays(_CPU, site.width) else rates.float32
            per_token = 2 * site.width * site.outputs / rate
            per_token += _PER_VALUE * (site.width + site.outputs) / rates.float32
            seconds += self._share(site) * tokens * per_token
        return seconds

    def _share(self, site: Site) -> float:
        """Of the tokens that a site sees. Experts are taken to be chosen two at a time."""
        if not site.of_experts:
            return 1.0
        experts = max(len(site.linears), self._group_sizes[site.group])
        return min(1.0, 2 / experts)

    @cached_property
    def _group_sizes(self) -> Counter[str]:
        return Counter(site.group for site in self.structure.sites)

    def _all_sites(self) -> list[Site]:
        head = end_sites(self.model, self.structure)[: bool(self.structure.head)]
        return [*self.structure.sites, *head]

    def _cached_values(self) -> int:
        """For one token."""
        layers = self.structure.attention
        return sum(layer.heads * (layer.key_width + layer.value_width) for layer in layers)


def about(seconds: float) -> str:
    if seconds < 90:
        return f"{max(10, round(seconds, -1)):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
