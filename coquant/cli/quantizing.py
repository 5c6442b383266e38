"""`coquant quantize`."""

import argparse
import math
import re
import shlex
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import torch
from transformers import PreTrainedTokenizerBase

from coquant.checkpoint.options import open_device
from coquant.checkpoint.paths import check_apart, check_not_the_source, resolved
from coquant.checkpoint.shards import Shards
from coquant.cli.arguments import (
    Add,
    Commands,
    Result,
    add_activation_bits,
    add_output,
    several,
)
from coquant.cli.calibrating import Job, add_calibration, calibration_data, open_float_model
from coquant.cli.files import inputs_of
from coquant.data.batches import held_out_windows
from coquant.evaluation.agreement import describe_encoder
from coquant.evaluation.likelihood import KL_ON
from coquant.quantize.calibration import Calibration
from coquant.quantize.job.processes import launched_team
from coquant.quantize.job.source import download
from coquant.quantize.job.workspace import ON_OWN_TEXT, Loss, Workspace, count_weights
from coquant.quantize.loop import Quantizer
from coquant.recipes import OBJECTIVES, OVERRIDES, RECIPES, Recipe, make_recipe
from coquant.structure.parts import Batch
from coquant.system.allocator import reusing_memory


def declare(commands: Commands) -> None:
    add = commands.add("quantize", quantize)
    add_output(add, "FOLDER")
    add_calibration(add)
    add("--recipe", default="default", choices=RECIPES, metavar="NAME", help=", ".join(RECIPES))
    _add_overrides(add)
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
    """Quantize a model, one block in memory at a time."""
    device = open_device(options.device)
    recipes = _recipes(options)
    started = time.perf_counter()
    results, lines = [], []
    with _explaining_size(options), launched_team(device) as team, ExitStack() as claims:
        workspaces = {output: Workspace(output, team) for output in recipes}
        for workspace in workspaces.values():
            _check_paths(workspace, options)
            claims.enter_context(
                workspace.claim(resume=options.resume, overwrite=options.overwrite)
            )
        shared = workspace  # the last one's folder lasts longest
        model, tokenizer = open_float_model(options, shared.scratch, team)
        for workspace in workspaces.values():
            carried = workspace.carry(download(options.model), model, tokenizer)
            check_apart(workspace.replaced(carried), inputs_of(options))
        measurements = options.measurements
        if measurements is None and len(recipes) > 1:
            measurements = shared.folder / "measurements"
        job = Job(options, [*recipes.values()], quiet=not team.leads)
        calibration = job.calibrate(model, tokenizer, measurements, shared.folder)
        for output, recipe in recipes.items():
            quantizer = Quantizer(calibration, recipe, device, team)
            if team.leads:
                print(f"Quantizing into {output}.", file=sys.stderr)
            held_out = partial(_held_out, options, calibration, tokenizer, recipe.seed)
            loss = workspaces[output].quantize(calibration, quantizer, held_out)
            if team.leads:
                result, text = _summary(options, output, count_weights(model), loss)
                results.append(result | {"seconds": time.perf_counter() - started})
                lines.append(text)
                started = time.perf_counter()
    if not results:
        return None, ""
    return results[0] if len(results) == 1 else {"models": results}, "\n".join(lines)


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
    return {options.output / name: own for name, own in zip(names, recipes, strict=True)}


def _check_paths(workspace: Workspace, options: Namespace) -> None:
    check_not_the_source(workspace.output, options.model)
    check_apart(workspace.replaced(), inputs_of(options))
    kept = options.measurements and resolved(options.measurements)
    if kept and any(map(kept.is_relative_to, (workspace.output, workspace.folder))):
        raise ValueError("The measurements are no part of a model; keep them outside the output.")


def _held_out(
    options: Namespace, calibration: Calibration, tokenizer: PreTrainedTokenizerBase, seed: int
) -> list[torch.Tensor] | list[Batch]:
    """Windows of the data that calibration did not use."""
    if (data := calibration_data(options)) is None:
        return []
    seen = calibration.batches
    return held_out_windows(calibration.model, data, tokenizer, seen, options.seq_len, seed)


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


def _summary(
    options: Namespace, output: Path, weights: int, loss: Loss
) -> tuple[dict[str, object], str]:
    size = Shards.of_folder(resolved(output)).size
    bits = 8 * size / weights
    result = {"output": str(output), "bytes": size, "bits_per_weight": bits}
    wrote = f"Wrote {output}: {size / 1e6:,.1f} MB, {bits:.2f} bits per weight."
    if not isinstance(loss, str):
        lines = [wrote, _describe_loss(loss)]
        if loss.get("kl", 0) > vars(options).get("kl", math.inf):
            lines.append("That is above --kl, which goes by the prediction; lower it to be safe.")
        return result | {"held_out": loss}, "\n".join(lines)
    text = f"{wrote}\nThe loss was not measured, since {loss}."
    words = ["coquant", "eval", str(output), "--against", options.model]
    words += ["--trust-remote-code"] if options.trust_remote_code else []
    text += f" With other text, this measures it: {shlex.join(words)} --data FILE"
    return result | {"held_out": None}, text


def _describe_loss(loss: dict[str, float]) -> str:
    if "texts" in loss:
        return describe_encoder(loss)
    error = f" ± {loss['kl_stderr']:.2g}" if "kl_stderr" in loss else ""
    whose = " that the model wrote" if loss[ON_OWN_TEXT] else ""
    text = (
        f"On {loss['tokens']:,} held-out tokens{whose}: KL {loss['kl']:.4f}{error} nats from the "
        f"float model, and the same top token {loss['top_agreement']:.0%} of the time."
    )
    kinds = [f"{k.removeprefix(KL_ON)} {kl:.3f}" for k, kl in loss.items() if k.startswith(KL_ON)]
    return f"{text}\nKL on text that the model wrote: {', '.join(kinds)}." if kinds else text
