"""`coquant quantize`."""

import argparse
import re
import shlex
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import torch
from transformers import PreTrainedModel

from coquant.checkpoint.configs import read_config
from coquant.checkpoint.options import open_device
from coquant.checkpoint.paths import check_apart, check_not_the_source
from coquant.checkpoint.shards import Shards
from coquant.cli.arguments import Add, Commands, Result, add_activation_bits, add_data, add_output
from coquant.cli.files import inputs_of
from coquant.data.batches import SAMPLES, held_out_windows, load_tokenizer
from coquant.data.files import read_source
from coquant.data.records import Document
from coquant.data.seq2seq import has_decoder_side
from coquant.data.text import characters_needed
from coquant.quantize.budget.planner import Planner
from coquant.quantize.calibration import prepare
from coquant.quantize.job.processes import launched_team
from coquant.quantize.job.source import check_is_float, download, open_source
from coquant.quantize.job.workspace import Loss, Workspace, count_weights
from coquant.quantize.loop import Quantizer
from coquant.recipes import OBJECTIVES, OVERRIDES, RECIPES, make_recipe
from coquant.structure.parts import Batch
from coquant.structure.probe import probe


def declare(commands: Commands) -> None:
    add = commands.add("quantize", quantize)
    add_output(add, "FOLDER")
    add_data(add, "text of the model's own", f"windows to calibrate on (default: {SAMPLES})")
    add("--recipe", default="default", choices=RECIPES, metavar="NAME", help=", ".join(RECIPES))
    _add_overrides(add)
    add("--resume", action="store_true", help="continue an interrupted run")


def _add_overrides(add: Add) -> None:
    """A flag that is not given leaves the recipe's own value. `make_recipe` checks the others."""
    add = partial(add, default=argparse.SUPPRESS)
    add("--bits", type=float, metavar="B", help="bits per block weight, all counted: 2.5 to 8")
    add("--size", metavar="SIZE", help="of the whole checkpoint's weights, such as 4GB or 900MB")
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


def quantize(options: Namespace) -> Result:
    """Quantize a model, one block in memory at a time."""
    device, started = open_device(options.device), time.perf_counter()
    overrides = {key: value for key, value in vars(options).items() if key in OVERRIDES}
    recipe, trust = make_recipe(options.recipe, **overrides), options.trust_remote_code
    with _explaining_size(options), launched_team(device) as team:
        workspace = Workspace(options.output, team)
        check_not_the_source(workspace.output, options.model)
        check_apart(workspace.replaced(), inputs_of(options))
        with workspace.claim(resume=options.resume, overwrite=options.overwrite):
            config = read_config(options.model, trust)
            check_is_float(options.model, config)
            tokenizer, data = load_tokenizer(options.model, trust), _calibration_data(options)
            # Weights are read from their files as needed. Sampling reads all of them for every
            # token, so then they stay mapped, and the system keeps what it has room for.
            model = open_source(
                options.model, config, workspace.scratch, trust, offload=data is not None, team=team
            )
            carried = workspace.carry(download(options.model), model, tokenizer)
            check_apart(workspace.replaced(carried), inputs_of(options))
            if data is None and recipe.is_sized and model.can_generate():  # sampling takes long
                example = Batch.of_tokens(torch.arange(4)[None])
                Planner(model, probe(model, example), recipe)
            calibration = prepare(
                model, data, tokenizer, options.samples, options.seq_len, recipe.seed
            )
            quantizer = Quantizer(calibration, recipe, device, team)

            def held_out() -> list[torch.Tensor]:
                text, seen = _calibration_data(options), calibration.batches
                return held_out_windows(model, text, tokenizer, seen, options.seq_len, recipe.seed)

            loss = workspace.quantize(calibration, quantizer, held_out)
    if not team.leads:
        return None, ""
    size = Shards.of_folder(workspace.output).size
    seconds, bits = time.perf_counter() - started, 8 * size / count_weights(model)
    result = {
        "output": str(options.output),
        "bytes": size,
        "bits_per_weight": bits,
        "seconds": seconds,
        "held_out": None if isinstance(loss, str) else loss,
    }
    wrote = f"Wrote {options.output}: {size / 1e6:,.1f} MB, {bits:.2f} bits per weight."
    return result, f"{wrote}\n{_describe_loss(loss, model, options)}"


@contextmanager
def _explaining_size(options: Namespace) -> Iterator[None]:
    """A size that is refused may only lack its unit."""
    try:
        yield
    except ValueError as error:
        size = vars(options).get("size", "")
        if re.fullmatch(r"[\d.]{1,5}", size) and "size" in str(error):
            error.add_note(f"--size {size} was read as bytes; add a unit, as in {size}MB.")
        raise


def _calibration_data(options: Namespace) -> Iterator[Document] | None:
    if options.data is None:
        return None
    characters = characters_needed((options.samples or SAMPLES) * (options.seq_len or 2048))
    return read_source(options.data, options.column, characters, "train")


def _describe_loss(loss: Loss, model: PreTrainedModel, options: Namespace) -> str:
    if isinstance(loss, str):
        reason = f"The loss was not measured, since {loss}."
        if not model.can_generate() or has_decoder_side(model):
            return reason
        words = ["coquant", "eval", str(options.output), "--against", options.model]
        words += ["--trust-remote-code"] if options.trust_remote_code else []
        return f"{reason} With other text, this measures it: {shlex.join(words)} --data FILE"
    error = f" ± {loss['kl_stderr']:.2g}" if "kl_stderr" in loss else ""
    return (
        f"On {loss['tokens']:,} held-out tokens: KL {loss['kl']:.4f}{error} nats from the float "
        f"model, and the same top token {loss['top_agreement']:.0%} of the time."
    )
