"""Chooses a type for each of the file's tensors, for the least loss within a size and a speed."""

import math
import statistics
from collections import Counter
from dataclasses import dataclass

import numpy as np

from coquant.formats.ggml import TYPES
from coquant.gguf.files import FloatFile
from coquant.gguf.matching import EMBEDDING, HEAD, Piece
from coquant.gguf.mixes import MIXES, Mixes
from coquant.gguf.speed import decoding_time
from coquant.quantize.budget.candidates import END_GUESS, Sensitivities
from coquant.solver.budget import Menu, allocate
from coquant.solver.costs import GPTQ_INFLATION
from coquant.solver.noise import GGML_NOISE
from coquant.structure.parts import Structure

USUAL = "Q4_K_M"  # whose size a file gets if nothing else is asked for
# A file may take this much longer to decode than llama.cpp's common mixes do at its size.
_SLOWDOWN = 1.07
_COMMON = ("Q2_K", "Q3_K_M", "IQ4_XS", "Q4_K_M", "Q5_K_M", "Q6_K", "Q8_0")


@dataclass(frozen=True)
class Goal:
    """At most one of these is given."""

    size: int | None = None  # of the file, in bytes
    bits: float | None = None  # per weight of the blocks' quantized tensors
    mix: str | None = None  # keeps llama.cpp's choice of types


@dataclass
class TypePlan:
    types: dict[str, str]  # by tensor
    label: str  # the mix of llama.cpp's that is nearest in size


class TypeBudget:
    """Making one checks that the target can be reached, which needs no data."""

    def __init__(self, source: FloatFile, pieces: list[Piece], target: Goal) -> None:
        self.source, self.pieces, self.target = source, pieces, target
        self.by_tensor: dict[str, list[Piece]] = {}
        self.outputs: Counter[str] = Counter()  # by layer
        for piece in pieces:
            self.by_tensor.setdefault(piece.tensor, []).append(piece)
            self.outputs[piece.layer] += len(piece.rows)
        self.tensors = list(self.by_tensor)
        mixes = Mixes(source)
        self.stock = {mix: {t: mixes.type_of(t, mix) for t in self.tensors} for mix in MIXES}
        # `bits` leaves the ends out, so there they pay the blocks' price for a byte.
        ends = (EMBEDDING, HEAD) if target.bits else ()
        self.counted = [tensor for tensor in self.tensors if tensor not in ends]
        self.room = self._room()

    def plan(self, measured: Sensitivities, structure: Structure) -> TypePlan:
        if self.target.mix:
            return TypePlan(self.stock[self.target.mix], self.target.mix)
        costs = self._noise_costs(measured, structure)
        menus = {tensor: self._menu(tensor, costs[tensor], measured) for tensor in self.tensors}
        limits = self.room, self._time_limit()
        allocation = allocate([menus[tensor] for tensor in self.counted], limits)
        assert allocation is not None, "the narrowest types fit the room, and are the fastest"
        choices = {tensor: menu.best_at(allocation.prices) for tensor, menu in menus.items()}
        choices |= dict(zip(self.counted, allocation.choices, strict=True))
        types = {tensor: self._kinds(tensor)[choice] for tensor, choice in choices.items()}
        size = self.source.size_with(types)
        label = min(MIXES, key=lambda mix: abs(self.source.size_with(self.stock[mix]) - size))
        return TypePlan(types, label)

    def _room(self) -> int:
        """For the counted tensors."""
        source, target = self.source, self.target
        narrowest = {
            t: min(self._kinds(t), key=lambda k: source.tensor_bytes(t, k)) for t in self.counted
        }
        least = sum(map(source.tensor_bytes, narrowest, narrowest.values()))
        if target.bits:
            weights = sum(math.prod(source.shape(tensor)) for tensor in self.counted)
            if target.bits * weights / 8 < least:
                raise ValueError(
                    f"llama.cpp's types cannot bring this model to bits={target.bits}; the nearest "
                    f"is bits={math.ceil(800 * least / weights) / 100}."
                )
            return int(target.bits * weights / 8)
        smallest = source.size_with(narrowest)
        size = target.size or source.size_with(self.stock[target.mix or USUAL])
        if size < smallest:
            raise ValueError(
                f"llama.cpp's types cannot bring this model below {smallest / 1e6:,.1f} MB. The "
                f"nearest is size={smallest}."
            )
        return least + size - smallest

    def _time_limit(self) -> float:
        """For the counted tensors. Between two mixes, it follows the line that joins them."""
        usages = [[self._usage(t, self.stock[mix][t]) for t in self.counted] for mix in _COMMON]
        sizes, times = zip(*sorted(np.sum(usages, 1).tolist()), strict=True)
        return _SLOWDOWN * float(np.interp(self.room, sizes, times))

    def _usage(self, tensor: str, kind: str) -> tuple[float, float]:
        return self.source.tensor_bytes(tensor, kind), decoding_time(self.source, tensor, kind)

    def _kinds(self, tensor: str) -> list[str]:
        width = self.source.shape(tensor)[1]
        return [name for name, kind in TYPES.items() if width % kind.block == 0]

    def _menu(self, tensor: str, noise_cost: float, measured: Sensitivities) -> Menu:
        """`noise_cost` is for a unit of noise in its weights."""
        kinds = self._kinds(tensor)
        costs = noise_cost * np.array([GGML_NOISE[kind] for kind in kinds])
        for piece in self.by_tensor[tensor]:
            if measured_costs := measured.grouped.get(piece.layer):
                share = len(piece.rows) / self.outputs[piece.layer]
                costs += share * np.array(
                    [measured_costs.activations[TYPES[kind].block] for kind in kinds]
                )
        return Menu(costs, np.array([self._usage(tensor, kind) for kind in kinds]))

    def _noise_costs(self, measured: Sensitivities, structure: Structure) -> dict[str, float]:
        """By tensor. What was not measured is taken to be typical."""
        widths = {piece.layer: self.source.shape(piece.tensor)[1] for piece in self.pieces}
        weights = {layer: self.outputs[layer] * width for layer, width in widths.items()}
        grouped = {layer: entry for layer, entry in measured.grouped.items() if layer in weights}
        per_weight = {layer: entry.weights / weights[layer] for layer, entry in grouped.items()}
        typical = statistics.median(per_weight.values() or [1.0])
        for site in (site for site in structure.sites if site.group in measured.experts):
            per_weight |= dict.fromkeys(site.linears, measured.experts[site.group])
        for layer in measured.profiles.keys() & weights:  # the embeddings
            inflation = GPTQ_INFLATION if layer == structure.head else 1
            lookups = inflation * measured.profiles[layer].lookups / 2 / weights[layer]
            per_weight[layer] = per_weight.get(layer, 0) + lookups
        costs = dict.fromkeys(self.tensors, 0.0)
        for piece in self.pieces:
            guess = typical * (END_GUESS if piece.tensor in (EMBEDDING, HEAD) else 1)
            cost = per_weight.get(piece.layer, guess)
            costs[piece.tensor] += cost * len(piece.rows) * widths[piece.layer]
        return costs
