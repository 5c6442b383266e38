"""Reads the packed rows that one process needs, and no others."""

from itertools import groupby
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from coquant.formats.packing import high_stored_bits, output_rows, tiled
from coquant.kernels.packed_linear import Codes, PackedLinear
from coquant.serving.vllm.checkpoint import Checkpoint
from coquant.serving.vllm.placement import PADDING
from coquant.tensor import SubspaceQuantizedTensor
from coquant.tensor.memory import Arena

PADDING_BYTES = 2**24  # more than vLLM's padding adds to any vocabulary


class Part(NamedTuple):
    linear: str
    outputs: Tensor


class RowReader:
    def __init__(self, checkpoint: Checkpoint, device: torch.device) -> None:
        self.checkpoint = checkpoint
        self.device = device
        self.unread = set(checkpoint.linears)
        if device.type == "cpu":
            shards = checkpoint.shards
            self.arena = Arena(shards.size + PADDING_BYTES, len(shards.names))

    def numbered(self, numbers: Tensor) -> list[PackedLinear]:
        """These rows, in this order: a `PackedLinear` for each run of them that can be joined."""
        present = numbers[numbers != PADDING]  # padding comes last
        if not len(present):
            raise ValueError("The vocabulary is too small to split over so many processes.")
        firsts, linears = self.checkpoint.firsts, self.checkpoint.linears
        owners = torch.bucketize(present, torch.tensor(firsts), right=True) - 1
        indices, lengths = (t.tolist() for t in owners.unique_consecutive(return_counts=True))
        parts = [
            Part(linears[index], run - firsts[index])
            for index, run in zip(indices, present.split(lengths), strict=True)
        ]
        self.unread -= {part.linear for part in parts}
        *runs, last = (list(run) for _, run in groupby(parts, self._kind))
        padding = len(numbers) - len(present)
        return [*(self._joined(run, 0) for run in runs), self._joined(last, padding)]

    def whole(self, linear: str) -> SubspaceQuantizedTensor:
        weight = self.checkpoint.weights[linear]
        codes = self._joined([Part(linear, torch.arange(len(weight)))], 0).codes
        weight.low_codes, weight.high_codes = codes.low_codes, codes.high_codes
        return weight

    def _packed(self, part: Part) -> PackedLinear:
        return self.checkpoint.weights[part.linear]._packed

    def _kind(self, part: Part) -> tuple[object, ...]:
        """Equal for rows that read one site, and are stored alike. Only its dtype tells a trellis
        code from a scalar one."""
        packed = self._packed(part)
        high_bits = high_stored_bits(packed.codes.high_codes, packed.transform.high)
        codes = packed.codes.low_codes, packed.codes.high_codes
        dtypes = [each.dtype for each in codes if each is not None]
        return packed.site, packed.codes.stored_bits, high_bits, *dtypes

    def _joined(self, parts: list[Part], padding: int) -> PackedLinear:
        """The padding's scales are zero."""
        first = self._packed(parts[0])
        scales = torch.cat([self._packed(part).codes.scales[:, part.outputs] for part in parts], 1)
        scales = F.pad(scales, (0, padding))

        def read(kind: str) -> Tensor:
            fetch = self.checkpoint.shards.fetch
            rows = torch.cat([output_rows(fetch(f"{p.linear}.{kind}"), p.outputs) for p in parts])
            packed = tiled(rows, scales.shape[1])
            if self.device.type == "cpu":
                return self.arena.copy(packed)
            return packed.to(self.device)

        high_codes = read("high_codes") if first.transform.high else None
        codes = Codes(read("low_codes"), high_codes, scales, first.codes.stored_bits)
        return first._replace(codes=codes)
