"""Everything that one site could get, with what each choice costs in loss and in bytes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np
import torch

from coquant.formats.packing import high_storage
from coquant.quantize.budget.plan import SitePlan, Widths, code_bytes, other_bytes
from coquant.solver.budget import Menu
from coquant.solver.costs import Costs, Profile
from coquant.solver.noise import ACTIVATION_NOISE, weight_noise
from coquant.structure.parts import Site

# For high subspaces and ranks. From 64 on they are multiples of 32, which no width of code pads.
SIZES = (4, 8, 16, 32, *(step << shift for shift in range(4, 14) for step in (3, 4)))
_PRICES = np.array([0, *2 ** np.arange(-12, 10, 0.5), 1e30])  # of a byte, relative to a typical one
_SPOILING = 0.05  # of the weights' cost, which narrower activations may add


def width_pairs(widths: Sequence[int]) -> list[Widths]:
    return [(low, high) for low, high in combinations_with_replacement(widths, 2)]


@dataclass
class SiteOptions:
    site: Site
    outputs: list[int]  # by linear
    shapes: list[tuple[int, int]]  # high, rank
    pairs: list[Widths]
    activation_bits: int  # that the costs assume
    profile: Profile | None = None
    guess: float = 1.0  # without a profile: the cost of each weight's noise
    copies: int = 1  # sites that all get the same
    trellis: bool = False

    @property
    def menu(self) -> Menu:
        """The options that some price of a byte favours. The resources are bytes, bytes of codes,
        and high dimensions."""
        return self._offers[0]

    @property
    def plans(self) -> list[SitePlan]:
        """In the menu's order."""
        return self._offers[1]

    @cached_property
    def _offers(self) -> tuple[Menu, list[SitePlan]]:
        costs, usage, plans = [], [], []
        for high, rank in self.shapes:
            pairs = self._pairs(high)
            predicted = self._costs(high, rank)
            noise = self._noise(high, pairs)
            cost = predicted.weights.double().numpy() @ noise.T  # [linears, pairs]
            size = self._code_bytes(high, pairs)
            if self.site.of_experts:  # one kernel runs all the experts, so they share their widths
                cost, size = cost.sum(0, keepdims=True), size.sum(0, keepdims=True)
            prices = _PRICES * (np.median(cost.sum(0)) + 1e-30) / size.sum(0).mean()
            linears = np.arange(len(cost))
            fixed_cost = _activation_cost(predicted, self.activation_bits)
            by_price = (cost + prices[:, None, None] * size).argmin(2).tolist()
            for picks in sorted(set(map(tuple, by_price))):
                codes = size[linears, picks].sum()
                costs.append(self.copies * (fixed_cost + cost[linears, picks].sum()))
                usage.append(self._usage(high, rank, codes))
                widths = [pairs[pick] for pick in picks] * (len(self.outputs) // len(picks))
                plans.append(SitePlan(high, rank, self.activation_bits, widths))
        return Menu(np.array(costs), np.array(usage, dtype=np.float64)), plans

    def usage(self, plan: SitePlan) -> list[int]:
        pairs = zip(self.outputs, plan.widths, strict=True)
        codes = sum(code_bytes(count, self.site.width, plan.high, bits) for count, bits in pairs)
        return self._usage(plan.high, plan.rank, codes)

    def byte_range(self) -> tuple[int, int]:
        """At the narrowest widths and at the widest, each with its cheapest transform."""
        least, most = [], []
        for high, rank in self.shapes:
            codes = self._code_bytes(high, self._pairs(high)).sum(0)
            least.append(self._usage(high, rank, int(codes.min()))[0])
            most.append(self._usage(high, rank, int(codes.max()))[0])
        return min(least), min(most)

    def narrowest_activations(self, plan: SitePlan) -> int:
        costs = self._costs(plan.high, plan.rank)
        noise = torch.from_numpy(self._noise(plan.high, plan.widths))
        allowed = _activation_cost(costs, 8) + _SPOILING * float((costs.weights * noise).sum())
        return next(bits for bits in range(4, 9) if _activation_cost(costs, bits) <= allowed)

    def _noise(self, high: int, pairs: list[Widths]) -> np.ndarray:
        """`[pairs, 2]`."""
        return np.array([_noises(self.site.width, high, pair, self.trellis) for pair in pairs])

    def _usage(self, high: int, rank: int, codes: int) -> list[int]:
        each = codes + other_bytes(self.site, high, rank), codes, high
        return [self.copies * amount for amount in each]

    def _pairs(self, high: int) -> list[Widths]:
        """Where a narrow width would be stored in bytes anyway, it is no option."""
        exact = [pair for pair in self.pairs if high_storage(high, pair[1]) == pair[1]]
        return exact or self.pairs

    def _code_bytes(self, high: int, pairs: list[Widths]) -> np.ndarray:
        sizes = {
            count: [code_bytes(count, self.site.width, high, pair) for pair in pairs]
            for count in set(self.outputs)
        }
        return np.array([sizes[count] for count in self.outputs])

    def _costs(self, high: int, rank: int) -> Costs:
        if self.profile is not None:
            return self.profile.costs(high, rank)
        inputs = torch.tensor([self.site.width - high, 2.0 * high])  # chosen channels matter more
        weights = self.guess * torch.tensor(self.outputs)[:, None] * inputs
        return Costs(1.5 * weights.sum(0), weights)  # no GPTQ helps the activations


def _activation_cost(costs: Costs, bits: int) -> float:
    low, high = costs.activations.tolist()
    return low * ACTIVATION_NOISE[bits] + high * ACTIVATION_NOISE[8]


@cache
def _noises(width: int, high: int, widths: Widths, trellis: bool) -> tuple[float, float]:
    """Of the low codes and the high ones. High codes that are stored in bytes are scalar."""
    low_bits, bits = widths
    is_trellis = trellis and high_storage(high, bits) == bits
    return weight_noise(low_bits, width - high, trellis), weight_noise(bits, high, is_trellis)
