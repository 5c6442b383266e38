"""`coquant quantize`."""

import argparse
import re
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import torch

from coquant.checkpoint.options import open_device
from coquant.checkpoint.paths import check_apart, check_not_the_source
from coquant.cli.arguments import (
    Add,
    Commands,
    Result,
    add_activation_bits,
    add_output,
    several,
)
from coquant.cli.calibrating import (
    CalibrationJob,
    add_calibration,
    calibration_data,
    open_float_model,
)
from coquant.cli.files import inputs_of
from coquant.cli.summaries import summary
from coquant.gguf.files import is_gguf
from coquant.gguf.job import GgufJob, make_target
from coquant.gguf.quantizer import gguf_recipe
from coquant.quantize.job.processes import ProcessGroup, launched_processes
from coquant.quantize.job.resuming import Loss, claiming
from coquant.quantize.job.source import download
from coquant.quantize.job.workspace import Workspace, count_weights
from coquant.quantize.quantizer import Quantizer
from coquant.recipes import OBJECTIVES, OVERRIDES, RECIPES, Recipe, make_recipe
from coquant.structure.parts import Batch
from coquant.system.allocator import reusing_memory

Outputs = Iterator[tuple[Path, Loss, int]]  # each with its loss, and the number of its weights


def declare(commands: Commands) -> None:
    add = commands.add("quantize", quantize)
    add_output(add, "FOLDER")
    add_calibration(add)
    add("--recipe", default="default", choices=RECIPES, metavar="NAME", help=", ".join(RECIPES))
    _add_overrides(add)
    add("--type", metavar="NAME", help="for a GGUF file: llama.cpp's own mix, such as Q4_K_M")
    add("--resume", action="store_true", help="continue an interrupted run")


def _add_overrides(add: Add) -> None:
    """A flag that is not given leaves the recipe's own value. `make_recipe` checks the others."""
    add = partial(add, default=argparse.SUPPRESS)
    add(
        "--bits",
        type=several(float),
        metavar="B",
        help="bits per block weight, all counted: 2.5 to 8; several values make a model each",
    )
    add(
        "--size",
        type=several(str),
        metavar="SIZE",
        help="of the whole checkpoint's weights, such as 4GB or 900MB; or several",
    )
    add("--kl", type=float, metavar="NATS", help="the smallest size that is predicted to lose this")
    add("--low-bits", type=int, metavar="N", help="bits of the low subspace, 2 to 8")
    add("--high-bits", type=int, metavar="N", help="bits of the high subspace, up to 8")
    add("--high-fraction", type=float, metavar="F", help="its share of the dimensions, 0 to 0.5")
    add("--objective", choices=OBJECTIVES, help="what chooses the high subspace")
    add(
        "--kv-cache",
        action=argparse.BooleanOptionalAction,
        help="insist on a packed cache, or leave it in float (default: packed where possible)",
    )
    add("--head-bits", type=head_bits, metavar="N", help="4 to 8, or none to leave it in float")
    add("--seed", type=int, metavar="N", help="of the rotations and the calibration windows")
    add_activation_bits(add)


def head_bits(text: str) -> int | None:
    return None if text.lower() == "none" else int(text)


@reusing_memory()
def quantize(options: Namespace) -> Result:
    """Quantize a model's folder into a checkpoint, or a float GGUF file into a smaller one."""
    device, started = open_device(options.device), time.perf_counter()
    wants_gguf = options.type or is_gguf(options.model) or options.output.suffix.lower() == ".gguf"
    make = _gguf_files if wants_gguf else _checkpoints
    results, lines = [], []
    with _explaining_size(options), launched_processes(device) as processes:
        for output, loss, weights in make(options, device, processes):
            if processes.is_main:
                result, text = summary(options, output, weights, loss)
                results.append(result | {"seconds": time.perf_counter() - started})
                lines.append(text)
                started = time.perf_counter()
    if not results:
        return None, ""
    return results[0] if len(results) == 1 else {"models": results}, "\n".join(lines)


def _checkpoints(options: Namespace, device: torch.device, processes: ProcessGroup) -> Outputs:
    recipes = _recipes(options)
    workspaces = {output: Workspace(output, processes) for output in recipes}
    runs = [*workspaces.values()]
    for workspace in runs:
        check_not_the_source(workspace.output, options.model)
        check_apart(workspace.replaced(), inputs_of(options))
    how = {"resume": options.resume, "overwrite": options.overwrite}
    with claiming(runs, options.measurements, **how) as measurements:
        model, tokenizer = open_float_model(options, runs[-1].scratch, processes)
        for workspace in runs:
            carried = workspace.carry(download(options.model), model, tokenizer)
            check_apart(workspace.replaced(carried), inputs_of(options))
        job = CalibrationJob(options, [*recipes.values()], quiet=not processes.is_main)
        calibration = job.calibrate(model, tokenizer, measurements, runs[-1].folder)

        def held_out() -> list[torch.Tensor] | list[Batch]:
            data = calibration_data(options)
            return calibration.held_out(data, tokenizer, options.seq_len, job.recipes[0].seed)

        for output, recipe in recipes.items():
            quantizer = Quantizer(calibration, recipe, device, processes)
            if processes.is_main:
                print(f"Quantizing into {output}.", file=sys.stderr)
            loss = workspaces[output].quantize(calibration, quantizer, held_out)
            yield output, loss, count_weights(model)


def _gguf_files(options: Namespace, device: torch.device, processes: ProcessGroup) -> Outputs:
    """Several sizes get a file each, named after the output."""
    given = [key for key in OVERRIDES if key in vars(options)]
    given += ["recipe"] if options.recipe != "default" else []
    if idle := [key for key in given if key not in ("bits", "size", "seed")]:
        flag = idle[0].replace("_", "-")
        raise ValueError(
            f"--{flag} is only for our own format; a GGUF file takes --size or --type."
        )
    output, seed = options.output, vars(options).get("seed", 0)
    targets = {}
    for path, recipe in _recipes(options).items():
        named = path if path == output else output.with_name(f"{output.stem}-{path.name}.gguf")
        targets[named] = make_target(recipe.size, recipe.bits, options.type, seed)
    calibration_data(options)  # a wrong path fails before the model is read
    job = CalibrationJob(options, [gguf_recipe(seed)] * len(targets), quiet=not processes.is_main)
    inputs, kept = [Path(options.data)] if options.data else [], options.measurements
    settings = options.seq_len, seed, options.resume, options.overwrite, processes
    files = GgufJob(Path(options.model), inputs, kept, *settings)
    return files.run(targets, job.calibrate, partial(calibration_data, options), device)


def _recipes(options: Namespace) -> dict[Path, Recipe]:
    """By output. Several sizes get a subfolder each."""
    overrides = {key: value for key, value in vars(options).items() if key in OVERRIDES}
    sizes = {key: overrides[key] for key in ("bits", "size") if key in overrides}
    firsts = {key: values[0] for key, values in sizes.items()}
    recipe = make_recipe(options.recipe, **overrides | firsts)  # which refuses both keys at once
    if all(len(values) == 1 for values in sizes.values()):
        return {options.output: recipe}
    ((key, values),) = sizes.items()
    names = [f"{value:g}-bits" if key == "bits" else value.replace(" ", "") for value in values]
    recipes = [make_recipe(options.recipe, **overrides | {key: value}) for value in values]
    return {options.output / name: sized for name, sized in zip(names, recipes, strict=True)}


@contextmanager
def _explaining_size(options: Namespace) -> Iterator[None]:
    """A size that is refused may only lack its unit."""
    try:
        yield
    except ValueError as error:
        for size in vars(options).get("size", ()):
            if re.fullmatch(r"[\d.]{1,5}", size) and "size" in str(error):
                error.add_note(f"--size {size} was read as bytes; add a unit, as in {size}MB.")
        raise
