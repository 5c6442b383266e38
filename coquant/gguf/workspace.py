"""A resumable run whose output is one GGUF file."""

import filecmp
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from coquant.checkpoint.publishing import commit
from coquant.formats.ggml import TYPES, rounded_activations
from coquant.gguf.budget import TypePlan
from coquant.gguf.matching import Piece
from coquant.gguf.quantizer import GgufQuantizer, Rounded
from coquant.models.install import Packed
from coquant.quantize.calibration import Calibration
from coquant.quantize.job.resuming import HeldOut, Loss, ResumableRun, identity_of
from coquant.quantize.loss import InputRounding


class GgufWorkspace(ResumableRun[GgufQuantizer, TypePlan, Rounded]):
    def quantize(
        self, calibration: Calibration, quantizer: GgufQuantizer, held_out: HeldOut
    ) -> Loss:
        self.identity = identity_of(quantizer) | {"size or type": asdict(quantizer.budget.target)}
        return self._run(calibration, quantizer, held_out)

    def _check_output(self) -> None:
        """An unfinished run may have got as far as putting its file in place."""
        if self.output.is_dir():
            raise IsADirectoryError(f"{self.output} is a folder; a GGUF file needs a file's name.")
        if self.output.exists() and not (self.overwriting or (self.resuming and self._read("run"))):
            raise self._taken()

    def _plan_from(self, stored: dict[str, Any]) -> TypePlan:
        return TypePlan(**stored)

    def _write_stage(self, stage: int, stages: int, solved: Rounded) -> dict[str, Any]:
        save_file(solved, self.folder / "shard")
        commit(self.folder / "shard", self._shard(stage))
        return {}

    def _publish(self, quantizer: GgufQuantizer) -> None:
        plan, source = self._plan_from(self._read("run")["plan"]), quantizer.budget.source
        by_tensor = quantizer.budget.by_tensor

        def packed(tensor: str) -> Tensor:
            places = torch.cat([piece.places for piece in by_tensor[tensor]])
            return torch.cat([self._bytes(piece) for piece in by_tensor[tensor]])[places.argsort()]

        source.write(staged := self.folder / "whole.gguf", plan.types, packed, plan.label)
        is_taken = self.output.exists() and not self.overwriting
        if is_taken and not filecmp.cmp(staged, self.output, shallow=False):
            raise self._taken()
        commit(staged, self.output)

    def _read_stage(self, quantizer: GgufQuantizer, stage: int) -> Packed:
        """As floats, which the `gguf` package makes of the bytes."""
        gguf, types = quantizer.budget.source.library, self._read("run")["plan"]["types"]
        weights: dict[str, Any] = {}
        for layer, pieces in quantizer.pieces.items():
            if pieces[0].stage == stage:
                kinds = (gguf.GGMLQuantizationType[types[piece.tensor]] for piece in pieces)
                parts = map(
                    gguf.dequantize, (self._bytes(piece).numpy() for piece in pieces), kinds
                )
                order = torch.cat([piece.rows for piece in pieces]).argsort()
                weights[layer] = torch.cat([*map(torch.from_numpy, parts)])[order]
        if stage == len(quantizer.structure.blocks):  # the ends run in the model's own type
            weights = {name: weight.to(quantizer.model.dtype) for name, weight in weights.items()}
        return Packed(weights)

    def _input_rounding(self, quantizer: GgufQuantizer) -> InputRounding:
        types = self._read("run")["plan"]["types"]
        return {
            layer: partial(rounded_activations, block=TYPES[types[pieces[0].tensor]].block)
            for layer, pieces in quantizer.pieces.items()
            if layer not in quantizer.structure.embeddings
        }

    def _shard(self, stage: int) -> Path:
        return self.folder / f"stage-{stage}.safetensors"

    def _bytes(self, piece: Piece) -> Tensor:
        with safe_open(self._shard(piece.stage), "pt") as file:
            return file.get_tensor(piece.key)

    def _taken(self) -> FileExistsError:
        return FileExistsError(f"{self.output} exists; choose another name, or pass --overwrite.")
