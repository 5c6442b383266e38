"""From a float GGUF file to quantized ones."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import tee
from pathlib import Path

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from coquant.checkpoint.options import open_device
from coquant.checkpoint.paths import check_apart, resolved
from coquant.gguf.budget import Goal, TypeBudget
from coquant.gguf.files import FloatFile
from coquant.gguf.matching import find_pieces
from coquant.gguf.mixes import MIXES
from coquant.gguf.opening import open_model
from coquant.gguf.quantizer import GgufQuantizer
from coquant.gguf.workspace import GgufWorkspace
from coquant.quantize.calibration import Calibration, prepare
from coquant.quantize.job.processes import ALONE, ProcessGroup
from coquant.quantize.job.resuming import Loss, claiming
from coquant.recipes import make_recipe
from coquant.structure.parts import Batch
from coquant.structure.probe import probe_without_data

# It is also given the folder that keeps measurements, if any, and a work folder.
Calibrate = Callable[[PreTrainedModel, PreTrainedTokenizerBase, Path | None, Path], Calibration]


def quantize_gguf(
    source: str | os.PathLike[str],
    output: str | os.PathLike[str],
    data: object = None,
    *,
    size: int | str | None = None,
    bits: float | None = None,
    type: str | None = None,
    samples: int | None = None,
    seq_len: int | None = None,
    seed: int = 0,
    own_text: bool = True,
    measurements: str | os.PathLike[str] | None = None,
    device: str = "cpu",
    resume: bool = False,
    overwrite: bool = False,
) -> dict[str, object]:
    """Quantize a float GGUF file into one that an unchanged llama.cpp runs.

    With `size` or `bits` the budget picks each tensor's type. With `type`, such as "Q4_K_M", each
    gets the one that llama-quantize would give it. The default is the size of Q4_K_M. `data` and
    its keywords are those of `calibrate`. Returns the file's `bytes`, and under `held_out` its
    loss, or the reason why that was not measured.
    """
    # The data is read once more for the loss, and may have no end.
    data, again = tee(data) if isinstance(data, Iterator) else (data, data)
    kept = None if measurements is None else resolved(measurements)
    inputs = [Path(data)] if isinstance(data, str | Path) and os.path.exists(data) else []
    job = GgufJob(Path(source).expanduser(), inputs, kept, seq_len, seed, resume, overwrite)

    def calibrate(
        model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, kept: Path | None, work: Path
    ) -> Calibration:
        return prepare(model, data, tokenizer, samples, seq_len, seed, own_text, kept, work)

    targets = {resolved(output): make_target(size, bits, type, seed)}
    ((path, loss, _),) = job.run(targets, calibrate, lambda: again, open_device(device))
    return {"bytes": path.stat().st_size, "held_out": loss}


def make_target(size: int | str | None, bits: float | None, mix: str | None, seed: int) -> Goal:
    checked = make_recipe("default", size=size, bits=bits, seed=seed)
    if mix is None:
        return Goal(checked.size, checked.bits)
    if checked.is_sized:
        raise ValueError("A type decides the size, so give it without bits or a size.")
    name = str(mix).upper()
    name = f"{name}_M" if f"{name}_M" in MIXES else name  # as llama-quantize reads Q4_K
    if name not in MIXES:
        raise ValueError(f"Unknown type {mix!r}; choose from {', '.join(MIXES)}.")
    return Goal(mix=name)


@dataclass
class GgufJob:
    source: Path
    inputs: list[Path]  # the other files that it reads
    measurements: Path | None
    seq_len: int | None
    seed: int
    resume: bool
    overwrite: bool
    processes: ProcessGroup = ALONE

    def run(
        self,
        targets: Mapping[Path, Goal],
        calibrate: Calibrate,
        data: Callable[[], object],
        device: torch.device,
    ) -> Iterator[tuple[Path, Loss, int]]:
        """Yields each output with its loss, and the model's number of weights. Everything that can
        be refused is refused before calibration."""
        source = FloatFile(self.source)
        workspaces = {output: GgufWorkspace(output, self.processes) for output in targets}
        runs = [*workspaces.values()]
        for workspace in runs:
            check_apart([workspace.output, workspace.folder], [self.source, *self.inputs])
        how = {"resume": self.resume, "overwrite": self.overwrite}
        with claiming(runs, self.measurements, **how) as kept:
            model, tokenizer = open_model(source)
            structure = probe_without_data(model)
            pieces = find_pieces(source, model, structure)
            budgets = {
                output: TypeBudget(source, pieces, target) for output, target in targets.items()
            }
            calibration = calibrate(model, tokenizer, kept, runs[-1].folder)
            held_out = partial(self._held_out, calibration, tokenizer, data)
            for output, workspace in workspaces.items():
                quantizer = GgufQuantizer(
                    calibration, budgets[output], self.seed, device, self.processes
                )
                loss = workspace.quantize(calibration, quantizer, held_out)
                yield output, loss, model.num_parameters()

    def _held_out(
        self,
        calibration: Calibration,
        tokenizer: PreTrainedTokenizerBase,
        data: Callable[[], object],
    ) -> list[torch.Tensor] | list[Batch]:
        return calibration.held_out(data(), tokenizer, self.seq_len, self.seed)
