"""What `quantize` and `plan` share: opening the float model, saying what lies ahead, and the text
to calibrate on."""

import argparse
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from coquant.checkpoint.configs import read_config
from coquant.cli.arguments import Add, add_data, path
from coquant.data.batches import SAMPLES, load_tokenizer, window_length
from coquant.data.files import read_source
from coquant.data.records import Document
from coquant.data.text import characters_needed
from coquant.quantize.budget.curve import check_predicts_tokens
from coquant.quantize.budget.planner import Planner
from coquant.quantize.calibration import Calibration, prepare
from coquant.quantize.job.forecast import SAMPLING, WEIGHING, Workload, about
from coquant.quantize.job.offloading import keep_what_sampling_reads
from coquant.quantize.job.processes import ALONE, ProcessGroup
from coquant.quantize.job.source import check_is_float, fits_in_memory, open_source
from coquant.quantize.own_text import writes_text
from coquant.recipes import Recipe
from coquant.structure.probe import probe_without_data


def add_calibration(add: Add) -> None:
    add_data(add, "text of the model's own", f"windows to calibrate on (default: {SAMPLES})")
    add(
        "--own-text",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="add varied text that the model writes to the data",
    )
    add(
        "--measurements",
        type=path,
        metavar="FOLDER",
        help="keep what is measured on the float model here, for later sizes and recipes",
    )


def calibration_data(options: Namespace) -> Iterator[Document] | None:
    if options.data is None:
        return None
    characters = characters_needed((options.samples or SAMPLES) * (options.seq_len or 2048))
    return read_source(options.data, options.column, characters, "train")


def open_float_model(
    options: Namespace, scratch: Path, processes: ProcessGroup = ALONE
) -> tuple[PreTrainedModel, PreTrainedTokenizerBase]:
    name, trust = options.model, options.trust_remote_code
    config = read_config(name, trust)
    check_is_float(name, config)
    tokenizer = load_tokenizer(name, trust)
    calibration_data(options)  # a wrong path fails before the weights are downloaded
    model = open_source(name, config, scratch, trust, offload=True, processes=processes)
    if options.own_text and writes_text(model) and (options.data is None or fits_in_memory(name)):
        keep_what_sampling_reads(model)
    return model, tokenizer


@dataclass
class CalibrationJob:
    options: Namespace
    recipes: list[Recipe]
    only_plans: bool = False
    quiet: bool = False

    def calibrate(
        self,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        measurements: Path | None,
        work: Path,
    ) -> Calibration:
        """Checks and announces the run before the model samples, which takes long."""
        options = self.options
        samples_now = options.data is None and options.own_text and writes_text(model)
        if samples_now:
            structure = probe_without_data(model)
            tokens = (options.samples or SAMPLES) * window_length(model, options.seq_len)
            self._begin(Workload(model, structure, tokens, tokens))
        calibration = prepare(
            model,
            calibration_data(options),
            tokenizer,
            options.samples,
            options.seq_len,
            self.recipes[0].seed,
            options.own_text,
            measurements,
            work,
        )
        if not samples_now:
            self._begin(Workload.of(calibration))
        return calibration

    def _begin(self, workload: Workload) -> None:
        if self.only_plans:
            check_predicts_tokens(workload.structure)
        for recipe in self.recipes:
            Planner(workload.model, workload.structure, recipe)  # refuses a size out of reach
        if not self.quiet:
            print(self._announcement(workload), file=sys.stderr)

    def _announcement(self, workload: Workload) -> str:
        stages = workload.seconds(self.recipes)
        if self.only_plans:
            stages = {name: stages[name] for name in (SAMPLING, WEIGHING) if name in stages}
        count = f"{len(stages)} stages follow" if len(stages) > 1 else "1 stage follows"
        if not can_be_timed(self.options, workload):
            return f"{count}: {', '.join(stages)}."
        each = ", ".join(f"{name} ({about(seconds)})" for name, seconds in stages.items())
        less = ", less what the measurements already hold" if self.options.measurements else ""
        return f"{count}: {each}. In all about {about(sum(stages.values()))}{less}."


def can_be_timed(options: Namespace, workload: Workload) -> bool:
    return workload.is_text and torch.device(options.device).type == "cpu"
