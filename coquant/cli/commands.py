"""Each command returns its result twice: as data for `--json`, and as text."""

import os
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from coquant.calibration.batches import SAMPLES, held_out_windows, load_tokenizer, window_length
from coquant.calibration.calibrate import prepare
from coquant.calibration.files import read_source
from coquant.calibration.records import Document
from coquant.calibration.text import characters_needed
from coquant.checkpoint import card, verifying
from coquant.checkpoint.configs import read_config
from coquant.checkpoint.loading import load
from coquant.checkpoint.options import open_device
from coquant.checkpoint.publishing import commit
from coquant.cli.opening import open_float, open_model
from coquant.deploy.folder import write_folder
from coquant.deploy.targets import write_program
from coquant.discovery.probe import probe
from coquant.discovery.structure import Batch
from coquant.evaluation import likelihood
from coquant.evaluation.report import render_report
from coquant.evaluation.tasks import PAPER_TASKS, run_tasks
from coquant.models.activation_bits import has_reply_bits
from coquant.models.footprint import footprint
from coquant.pipeline.loop import Quantizer
from coquant.pipeline.planner import Planner
from coquant.pipeline.streaming import Loss, Workspace, count_weights
from coquant.pipeline.team import launched_team
from coquant.recipes import OVERRIDES, make_recipe

Result = tuple[dict[str, Any] | None, str]


def quantize(options: Namespace) -> Result:
    """Quantize a model, one block in memory at a time."""
    device, started = open_device(options.device), time.perf_counter()
    overrides = {key: value for key, value in vars(options).items() if key in OVERRIDES}
    recipe, trust = make_recipe(options.recipe, **overrides), options.trust_remote_code
    if Path(options.model).resolve() == options.output.resolve():
        raise ValueError(
            "The output is the model's own folder; choose another, to keep the original."
        )
    with launched_team(device) as team:
        workspace = Workspace(options.output, team)
        with workspace.claim(resume=options.resume, overwrite=options.overwrite):
            config = read_config(options.model, trust)
            if getattr(config, "quantization_config", None):
                raise ValueError(
                    f"{options.model} is already quantized; start from its float weights."
                )
            tokenizer, data = load_tokenizer(options.model, trust), _calibration_data(options)
            # Weights are read from their files as needed. Sampling reads all of them for every
            # token, so then they stay mapped, and the system keeps what it has room for.
            placement: dict[str, Any] = {}
            if data is not None:
                placement = {
                    "device_map": {"": "disk"},
                    "offload_folder": workspace.folder / f"offload-{team.rank}",
                }
            model = open_float(options.model, config, trust_remote_code=trust, **placement)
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

            loss = workspace.quantize(calibration, quantizer, tokenizer, held_out)
    if not team.leads:
        return None, ""
    size = sum(path.stat().st_size for path in workspace.output.glob("model*.safetensors"))
    seconds, bits = time.perf_counter() - started, 8 * size / count_weights(model)
    result = {
        "output": str(options.output),
        "bytes": size,
        "bits_per_weight": bits,
        "seconds": seconds,
        "held_out": None if isinstance(loss, str) else loss,
    }
    wrote = f"Wrote {options.output}: {size / 1e6:,.1f} MB, {bits:.2f} bits per weight."
    return result, f"{wrote}\n{_describe_loss(loss)}"


def _calibration_data(options: Namespace) -> Iterator[Document] | None:
    if options.data is None:
        return None
    characters = characters_needed((options.samples or SAMPLES) * (options.seq_len or 2048))
    return read_source(options.data, options.column, characters, "train")


def _describe_loss(loss: Loss) -> str:
    if isinstance(loss, str):
        return f"The loss was not measured, since {loss}; `coquant eval --against` does that."
    error = f" ± {loss['kl_stderr']:.2g}" if "kl_stderr" in loss else ""
    return (
        f"On {loss['tokens']:,} held-out tokens: KL {loss['kl']:.4f}{error} nats from the float "
        f"model, and the same top token {loss['top_agreement']:.0%} of the time."
    )


def evaluate(options: Namespace) -> Result:
    """Perplexity, distance from a float model, and zero-shot tasks."""
    if options.card:
        card.own_card(Path(options.model))  # refuses before the work
    trust = options.trust_remote_code
    model = open_model(options.model, options.device, trust, options.activation_bits)
    tokenizer = load_tokenizer(options.model, trust)
    if not model.can_generate():
        raise ValueError(
            f"{options.model} is not a causal language model, so it has no perplexity."
        )
    if has_reply_bits(model):
        warnings.warn(
            "eval reads all its text as a prompt, so it measures the first of this model's two "
            "activation widths. Give --activation-bits the second to measure that.",
            stacklevel=1,
        )
    result: dict[str, Any] = {}
    method: dict[str, object] = {"activation_bits": options.activation_bits}
    if options.data or options.against or options.tasks is None:
        length = window_length(model, options.seq_len)
        source = options.data or likelihood.WIKITEXT
        windows = likelihood.read_windows(
            source, tokenizer, options.samples, length, options.column
        )
        against = open_model(options.against, options.device, trust) if options.against else None
        result = likelihood.evaluate(model, windows, against)
        method |= {"data": _public_name(source), "column": options.column, "seq_len": length}
        method["against"] = options.against and _public_name(options.against)
    figures = _figures(result)
    if options.tasks is not None:
        tasks = [task for given in options.tasks for task in given.split(",")] or list(PAPER_TASKS)
        result["tasks"] = run_tasks(model, tokenizer, tasks, options.limit)
        method |= {"tasks": " ".join(map(_public_task, tasks)), "limit": options.limit}
        for task, own in result["tasks"].items():
            figures |= _figures(own, f"{task} ")
    if options.card:
        method = {key: value for key, value in method.items() if value is not None}
        measured = {name: figure.strip() for name, figure in figures.items()}
        folder = Path(options.model)
        _write_whole(folder / card.CARD, card.with_loss(folder, method, measured))
    return result, "\n".join(f"{name:<28}{figure}" for name, figure in figures.items())


def report(options: Namespace) -> Result:
    """Write a page that shows where the bytes and the error went."""
    _check_output_file(options)
    model = load(options.model, trust_remote_code=options.trust_remote_code)
    _write_whole(options.output, render_report(model, options.model).encode(errors="replace"))
    return {
        "output": str(options.output),
        "footprint": asdict(footprint(model)),
    }, f"Wrote {options.output}."


def export(options: Namespace) -> Result:
    """Write a quantized model for another runtime."""
    (_check_output_folder if options.folder else _check_output_file)(options)
    choices = {name: getattr(options, name) for name in ("keep_operators", "max_length")}
    opening = {name: getattr(options, name) for name in ("trust_remote_code", "activation_bits")}
    if options.folder:
        tokenizer = load_tokenizer(options.model, options.trust_remote_code)
        model = load(options.model, **opening)
        size = write_folder(model, tokenizer, options.output, options.target, **choices)
    else:
        model = load(options.model, **opening)
        write_program(model, options.output, options.target, cache=options.cache, **choices)
        size = options.output.stat().st_size
    result = {"output": str(options.output), "target": options.target, "bytes": size}
    return result, f"Wrote {options.output}: {size / 1e6:,.1f} MB."


def verify(options: Namespace) -> Result:
    """Check a checkpoint's tensors against their checksums and its config."""
    found = verifying.verify(options.model)
    verdict = "all match their checksums"
    if not found.checksums_checked:
        verdict = "all have the right form, but version 1 has no checksums; save it again for them"
    text = f"{options.model}: {found.tensors:,} tensors, {found.bytes / 1e6:,.1f} MB; {verdict}."
    if not found.config_checked:
        text += " The config was not compared with them, as that would run the model's own code."
    return found._asdict(), text


def _check_output_folder(options: Namespace) -> None:
    if options.output.is_file():
        raise NotADirectoryError(f"{options.output} is a file; with --folder, -o needs a folder.")
    if (options.output / "config.json").exists():
        raise FileExistsError(f"{options.output} holds a checkpoint; choose another folder.")
    if options.output.exists() and any(options.output.iterdir()) and not options.overwrite:
        raise FileExistsError(
            f"{options.output} is not empty; choose another, or pass --overwrite."
        )


def _check_output_file(options: Namespace) -> None:
    if options.output.is_dir():
        raise IsADirectoryError(f"{options.output} is a folder; -o needs a file's name.")
    if options.output.exists() and not options.overwrite:
        raise FileExistsError(f"{options.output} exists; choose another name, or pass --overwrite.")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(options.output.parent, os.W_OK):
        raise PermissionError(f"{options.output.parent} cannot be written to.")


def _write_whole(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(content)
    commit(partial, path)


def _public_name(name: str) -> str:
    """A card gets published, so of a path it holds only the last part."""
    return os.path.basename(os.path.abspath(name)) if os.path.exists(name) else name


def _public_task(task: str) -> str:
    return "=".join(map(_public_name, task.split("=", 1)))


def _figures(values: dict[str, float], prefix: str = "") -> dict[str, str]:
    return {
        prefix + name: f"{value:>10.6g}"
        + (f" ± {values[f'{name}_stderr']:.2g}" if f"{name}_stderr" in values else "")
        for name, value in values.items()
        if not name.endswith("_stderr")
    }
