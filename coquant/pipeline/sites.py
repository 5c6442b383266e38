"""Solves one site: statistics and float weights in, packed weights out."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from coquant.formats.transform import Transform
from coquant.models.install import Packed
from coquant.pipeline.observer import SiteStatistics
from coquant.recipes import Recipe
from coquant.solver.budget import even_high
from coquant.solver.gptq import Rounder
from coquant.solver.noise import best_clip, expected_error
from coquant.solver.transform import balancing_scale, solve_transform, transformed_moment
from coquant.tensor import SiteFormat, SubspaceQuantizedTensor
from coquant.tensor.subspace_tensor import site_id

_CHUNK = 2**23  # weights handled at once, so that a large head needs no more memory than a block


def seeded(recipe: Recipe, name: str) -> torch.Generator:
    """A stream of its own for each site, whatever the order or the process that solves it."""
    digest = hashlib.sha256(f"{recipe.seed} {name}".encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7]))


def even_site_high(width: int, inner: bool, recipe: Recipe) -> int:
    """A site's high width when every site gets the same fraction."""
    return 0 if inner and recipe.inner_basis == "none" else even_high(width, recipe.high_fraction)


@dataclass
class SiteProblem:
    weights: dict[str, Tensor]  # [outputs, width] by linear, in any dtype, on any device
    statistics: SiteStatistics
    high: int
    inner: bool = False
    norm: nn.Module | None = None


class SiteSolver:
    """Finds the transform once; `pack` then rounds the weights at any width."""

    def __init__(self, problem: SiteProblem, recipe: Recipe) -> None:
        self.problem, self.recipe, self.name = problem, recipe, next(iter(problem.weights))
        moments = problem.statistics.moments
        self.device, width = moments.mean.device, len(moments.mean)
        self.warning: str | None = None
        weights = torch.zeros(width, width, device=self.device)
        for weight in problem.weights.values():
            for rows in self._chunks(weight):
                weights.addmm_(rows.T, rows)
        mean, scale = self._fixed_channels()
        activations = self._regularised(moments.about(mean), int(moments.tokens))
        if recipe.balance:
            scale = balancing_scale(activations.diag(), weights.diag())
        self.transform = self._transform(activations, weights, torch.stack([mean, scale]))
        del weights
        hessian = transformed_moment(self.transform, activations)
        del activations
        self.energy = hessian.diag()
        self.rounder = Rounder(hessian if recipe.gptq else None, width - problem.high)

    def pack(self, dtype: torch.dtype, weight_bits: int | None = None) -> Packed:
        recipe, transform = self.recipe, self.transform
        bits, activation_bits = (
            weight_bits or recipe.low_bits,
            recipe.activation_bits or recipe.low_bits,
        )
        high_bits = max(recipe.high_bits, activation_bits)
        clip = best_clip(transform.width, activation_bits) if recipe.clip else 1.0
        form = SiteFormat(
            site_id(self.name, transform), transform.high, bits, activation_bits, high_bits, clip
        )
        weights = self.problem.weights
        # Rows are independent, so narrow linears are rounded together.
        small = sum(weight.numel() for weight in weights.values()) <= _CHUNK
        sources = [torch.cat(list(weights.values()))] if small else weights.values()
        levels = torch.empty(
            sum(map(len, weights.values())), transform.width, dtype=torch.int8, device=self.device
        )
        scales = self.energy.new_empty(3, len(levels))
        weight_energy, done = torch.zeros_like(self.energy), 0
        for rows in (rows for source in sources for rows in self._chunks(source)):
            absorbed, chunk = transform.absorb(rows), slice(done, done := done + len(rows))
            weight_energy += absorbed.square().sum(0)
            levels[chunk], scales[:2, chunk] = self.rounder(absorbed, bits, recipe.high_bits)
            scales[2, chunk] = rows @ transform.channels[0]
        if not scales.isfinite().all():
            raise ValueError(f"The weights of {self.name} are too large, or not finite.")
        sizes, packed = [len(weight) for weight in weights.values()], Packed()
        for name, own_levels, own_scales in zip(
            weights, levels.split(sizes), scales.split(sizes, 1), strict=True
        ):
            packed.weights[name] = SubspaceQuantizedTensor._from_levels(
                own_levels, own_scales, transform, form, dtype
            )
        packed.errors[self.name] = self._errors(packed, form, weight_energy)
        return packed

    def _chunks(self, weight: Tensor) -> Iterator[Tensor]:
        for rows in weight.split(max(1024, _CHUNK // weight.shape[1])):
            yield rows.to(self.device, torch.float32)

    def _fixed_channels(self) -> tuple[Tensor, Tensor]:
        """The mean, and a scale that does not depend on the moments."""
        mean, norm = self.problem.statistics.moments.mean, self.problem.norm
        if self.recipe.fold_gains and norm is not None and _normalises(norm, len(mean)):
            # Measured rather than read, since each kind of norm stores its gain in its own way.
            signs = (torch.arange(len(mean), device=self.device) % 2 * 2 - 1.0)[None]
            plus, minus = norm(signs)[0], norm(-signs)[0]
            gain = (plus - minus) / 2 * signs[0]
            return (plus + minus) / 2, torch.where(gain.abs() > 1e-6, 1 / gain, 1.0)
        return (mean if self.recipe.centre else torch.zeros_like(mean)), torch.ones_like(mean)

    def _regularised(self, moment: Tensor, tokens: int) -> Tensor:
        """With few tokens, directions that look empty are only unseen, so they get energy too."""
        diagonal, width = moment.diagonal(), len(moment)
        energy = self.problem.statistics.moments.mean.square()
        diagonal[diagonal <= 1e-8 * energy] = 0  # what varies there is only float rounding
        typical = float(diagonal.median()) or float((diagonal + energy).mean()) or 1.0
        if tokens < width:
            self.warning = "fewer calibration tokens than inputs (the Hessian lacks full rank)"
            diagonal += (diagonal + typical) * (1 - tokens / width) / 2
        elif (dead := diagonal <= 1e-9 * typical).any():
            self.warning = "dead channels, which never varied in calibration"
            diagonal[dead] = typical / 100
        return moment

    def _transform(self, activations: Tensor, weights: Tensor, channels: Tensor) -> Transform:
        recipe, problem = self.recipe, self.problem
        basis = recipe.inner_basis if problem.inner else recipe.basis
        widest = len(weights) // 4
        if problem.inner:
            widest = max(1, recipe.inner_rank * 8 * problem.high // len(weights))
        return solve_transform(
            activations,
            weights,
            channels,
            high=problem.high,
            rank=min(problem.high, widest) if basis == "reflector" else 0,
            objective=recipe.objective,
            mixing=recipe.mixing,
            balance_rounds=2 if recipe.balance and not problem.inner else 0,
            generator=seeded(recipe, self.name),
        )

    def _errors(self, packed: Packed, form: SiteFormat, weight_energy: Tensor) -> dict[str, float]:
        """For the report. Errors are squared, and relative to the output's."""
        low, sample = self.transform.width - form.high, self.problem.statistics.sample
        (x_low, x_high), (w_low, w_high) = (
            (float(energy[:low].sum()), float(energy[low:].sum()))
            for energy in (self.energy, weight_energy)
        )
        errors = {
            "activation_share": x_high / (x_low + x_high or 1),
            "weight_share": w_high / (w_low + w_high or 1),
        }
        noise = expected_error(x_low, w_low, low, form.low_bits, form.weight_bits)
        noise += expected_error(
            x_high, w_high, form.high or 1, form.high_bits, self.recipe.high_bits
        )
        signal = error = 0.0
        for (name, weight), x in product(self.problem.weights.items(), sample.split(64)):
            exact = float_linear(x, weight)
            signal += float(exact.square().sum())
            error += float((F.linear(x, packed.weights[name]) - exact).square().sum())
        if signal > 0:
            errors |= {"predicted": noise * len(sample) / signal, "measured": error / signal}
        return {key: float(f"{value:.4g}") for key, value in errors.items()}


def float_linear(x: Tensor, weight: Tensor) -> Tensor:
    """In float32, without a float32 copy of a large weight."""
    return torch.cat([x @ rows.to(x).T for rows in weight.split(4096)], -1)


def _normalises(norm: nn.Module, width: int) -> bool:
    return getattr(getattr(norm, "weight", None), "shape", None) == (width,)
