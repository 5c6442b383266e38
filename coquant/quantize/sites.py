"""Solves one site: statistics and float weights in, packed weights out."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from coquant.formats.packing import LOW, OFFSET
from coquant.formats.transform import Transform
from coquant.models.activation_bits import with_activation_bits
from coquant.models.install import Packed
from coquant.quantize.budget.plan import SitePlan, Widths
from coquant.quantize.capture.observer import SiteStatistics
from coquant.recipes import Recipe
from coquant.solver.curvature import Curvature, Feedback
from coquant.solver.factors import DAMPING, sampling_damping
from coquant.solver.gptq import Rounder
from coquant.solver.noise import expected_error, unshrinking
from coquant.solver.transform import balancing_scale, solve_transform, transformed_moment
from coquant.tensor import SiteFormat, SubspaceQuantizedTensor
from coquant.tensor.subspace_tensor import site_id

_CHUNK = 2**23  # weights handled at once, so that a large head needs no more memory than a block


def seeded(recipe: Recipe, name: str) -> torch.Generator:
    """A stream of its own for each site, whatever the order or the process that solves it."""
    digest = hashlib.sha256(f"{recipe.seed} {name}".encode()).digest()
    return torch.Generator().manual_seed(int.from_bytes(digest[:7]))


@dataclass
class SiteProblem:
    weights: dict[str, Tensor]  # [outputs, width] by linear, in any dtype, on any device
    statistics: SiteStatistics
    plan: SitePlan
    curvatures: dict[str, Curvature]  # by linear; empty if the site was not measured
    inner: bool = False
    norm: nn.Module | None = None


class SiteSolver:
    """Finds the transform once; `pack` then rounds the weights at any width."""

    def __init__(self, problem: SiteProblem, recipe: Recipe) -> None:
        self.problem, self.recipe, self.name = problem, recipe, next(iter(problem.weights))
        moments = problem.statistics.moments
        self.device, width = moments.mean.device, len(moments.mean)
        self.warning: str | None = None
        weights = self._weight_moment(width)
        mean, scale = self._fixed_channels()
        activations = moments.about(mean)
        if recipe.centre and _says_little(activations, mean, int(moments.tokens)):
            mean = torch.zeros_like(mean)  # it is only some tokens' own, and would add to others
        activations = self._regularised(activations, int(moments.tokens))
        if recipe.balance:
            scale = balancing_scale(activations.diag(), weights.diag())
        self.transform = self._transform(activations, weights, torch.stack([mean, scale]))
        del weights
        hessian = transformed_moment(self.transform, activations)
        del activations
        self.energy = hessian.diag()
        damping = sampling_damping(width, int(moments.tokens)) if recipe.damp_by_data else DAMPING
        low = width - problem.plan.high
        self.rounder = Rounder(hessian if recipe.gptq else None, low, damping, recipe.trellis)

    def pack(self, dtype: torch.dtype, widths: list[Widths] | None = None) -> Packed:
        transform, weights, packed = self.transform, self.problem.weights, Packed()
        by_linear = dict(zip(weights, widths or self.problem.plan.widths, strict=True))
        form, energies = self._format(), []
        for names in self._rounded_together(by_linear):
            low_bits, high_bits = by_linear[names[0]]
            rows = [weights[name] for name in names]
            low_codes, high_codes, scales, energy = self._round(
                torch.cat(rows) if len(rows) > 1 else rows[0],
                self.problem.curvatures.get(names[0]),
                (low_bits, high_bits),
            )
            if not scales.isfinite().all():
                raise ValueError(f"The weights of {self.name} are too large, or not finite.")
            energies.append((energy, (low_bits, high_bits)))
            own_form, first = form._replace(weight_bits=low_bits), 0
            for name in names:
                span = slice(first, first := first + len(weights[name]))
                codes = low_codes[span], None if high_codes is None else high_codes[span]
                packed.weights[name] = SubspaceQuantizedTensor._from_rows(
                    *codes, scales[:, span], transform, own_form, dtype
                )
        packed.errors[self.name] = self._errors(packed, form, energies)
        return packed

    def _format(self) -> SiteFormat:
        """But for the weights' width, which each linear has for itself."""
        recipe, transform = self.recipe, self.transform
        form = SiteFormat(site_id(self.name, transform), transform.high, 0, 0, recipe.high_bits, 1)
        bits = recipe.activation_bits or self.problem.plan.activation_bits
        return with_activation_bits(form, transform.width, bits, recipe.clip)

    def _rounded_together(self, widths: dict[str, Widths]) -> list[list[str]]:
        """Without curvatures rows are independent, so narrow linears share one pass."""
        small = sum(weight.numel() for weight in self.problem.weights.values()) <= _CHUNK
        if small and not self.problem.curvatures and len(set(widths.values())) == 1:
            return [list(widths)]
        return [[name] for name in widths]

    def _round(
        self, weight: Tensor, curvature: Curvature | None, widths: Widths
    ) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
        """Low and high codes by output, scales, and the weights' energy on each input."""
        transform, (outputs, width) = self.transform, weight.shape
        lows, highs = [], []
        scales, energy = self.energy.new_empty(3, outputs), torch.zeros_like(self.energy)
        norms = torch.cat([rows.square().sum(1) for rows in self._chunks(weight)])
        feedback = Feedback(
            curvature or Curvature.of_diagonal(torch.ones_like(norms)), norms, width
        )
        for index, shift in feedback.turns(chunk_rows(width)):
            rows = weight[index.to(weight.device)].to(self.device, torch.float32)
            absorbed = transform.absorb(rows)
            energy += absorbed.square().sum(0)
            rounded = self.rounder(absorbed + shift, *widths)
            feedback.record(absorbed - rounded.values)
            lows.append(rounded.low_codes)
            if rounded.high_codes is not None:
                highs.append(rounded.high_codes)
            scales[:OFFSET, index] = rounded.scales
            scales[OFFSET, index] = rows @ transform.mean
        if self.recipe.unshrink:
            scales[LOW] *= unshrinking(
                widths[0], self.rounder.low, self.recipe.trellis, self.problem.plan.activation_bits
            )
        places = feedback.order.argsort()
        return torch.cat(lows)[places], torch.cat(highs)[places] if highs else None, scales, energy

    def _weight_moment(self, width: int) -> Tensor:
        """`Σw`, with outputs weighed by the loss where that was measured. Without a reflector,
        only its diagonal is needed."""
        moment = torch.zeros(width, width, device=self.device)
        for name, weight in self.problem.weights.items():
            for rows in self._readers(weight, self.problem.curvatures.get(name)):
                if self.problem.plan.rank:
                    moment.addmm_(rows.T, rows)
                else:
                    moment.diagonal().add_(rows.square().sum(0))
        return moment

    def _readers(self, weight: Tensor, curvature: Curvature | None) -> Iterator[Tensor]:
        if curvature is None:
            yield from self._chunks(weight)
            return
        common = curvature.unique.new_zeros(curvature.common.shape[1], weight.shape[1])
        parts = (part.split(chunk_rows(weight.shape[1])) for part in curvature)
        for rows, diagonal, shared in zip(self._chunks(weight), *parts, strict=True):
            yield rows * diagonal.sqrt()[:, None]
            common.addmm_(shared.T, rows)
        yield common

    def _chunks(self, weight: Tensor) -> Iterator[Tensor]:
        for rows in weight.split(chunk_rows(weight.shape[1])):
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
        return solve_transform(
            activations,
            weights,
            channels,
            high=problem.plan.high,
            rank=problem.plan.rank,
            objective=recipe.objective,
            mixing=recipe.mixing,
            balance_rounds=2 if recipe.balance and not problem.inner else 0,
            generator=seeded(recipe, self.name),
        )

    def _errors(
        self, packed: Packed, form: SiteFormat, energies: list[tuple[Tensor, Widths]]
    ) -> dict[str, float]:
        """For the report. Errors are squared, and relative to the output's."""
        low, sample = self.transform.width - form.high, self.problem.statistics.sample

        def by_subspace(energy: Tensor) -> tuple[float, float]:
            return float(energy[:low].sum()), float(energy[low:].sum())

        x_low, x_high = by_subspace(self.energy)
        w_low, w_high = by_subspace(torch.stack([energy for energy, _ in energies]).sum(0))
        errors = {
            "activation_share": x_high / (x_low + x_high or 1),
            "weight_share": w_high / (w_low + w_high or 1),
        }
        noise, trellis = 0.0, self.recipe.trellis
        for energy, (low_bits, high_bits) in energies:
            w_low, w_high = by_subspace(energy)
            noise += expected_error(x_low, w_low, low, form.low_bits, low_bits, trellis)
            noise += expected_error(
                x_high, w_high, form.high or 1, form.high_bits, high_bits, trellis
            )
        signal = error = 0.0
        for (name, weight), x in product(self.problem.weights.items(), sample.split(64)):
            exact = float_linear(x, weight)
            signal += float(exact.square().sum())
            error += float((F.linear(x, packed.weights[name]) - exact).square().sum())
        if signal > 0:
            errors |= {"predicted": noise * len(sample) / signal, "measured": error / signal}
        return {key: float(f"{value:.4g}") for key, value in errors.items()}


def _says_little(covariance: Tensor, mean: Tensor, tokens: int) -> bool:
    """Too few tokens, or the same one over and over."""
    return tokens < 16 or bool((covariance.diagonal() <= 1e-8 * mean.square()).all())


def chunk_rows(width: int) -> int:
    return max(1024, _CHUNK // width)


def float_linear(x: Tensor, weight: Tensor) -> Tensor:
    """In float32, without a float32 copy of a large weight."""
    return torch.cat([x @ rows.to(x).T for rows in weight.split(4096)], -1)


def _normalises(norm: nn.Module, width: int) -> bool:
    return getattr(getattr(norm, "weight", None), "shape", None) == (width,)
