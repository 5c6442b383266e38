"""The commands that judge a checkpoint: `eval`, `report` and `verify`."""

import os
import warnings
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from transformers import PreTrainedModel

from coquant.checkpoint import card, verifying
from coquant.checkpoint.publishing import write_whole
from coquant.cli.arguments import (
    Commands,
    Result,
    add_activation_bits,
    add_data,
    add_device,
    add_output,
    expanded,
    positive,
)
from coquant.cli.files import check_output_file
from coquant.cli.opening import open_model
from coquant.data.batches import load_tokenizer, window_length
from coquant.evaluation import likelihood
from coquant.evaluation.agreement import evaluate_source
from coquant.evaluation.evidence import Evidence
from coquant.evaluation.report import render_report
from coquant.evaluation.tasks import PAPER_TASKS, run_tasks
from coquant.integrations.loading import load
from coquant.models.activation_bits import has_reply_bits
from coquant.models.footprint import footprint
from coquant.quantize.own_text import writes_text


def declare(commands: Commands) -> None:
    add = commands.add("eval", evaluate)
    add_data(add, "WikiText-2's test split", "windows to use, evenly spread (default: all)")
    add(
        "--against",
        type=expanded,
        metavar="FLOAT_MODEL",
        help="add KL and top-token agreement with this model, or an encoder's cosine",
    )
    add(
        "--tasks",
        nargs="*",
        metavar="TASK",
        help=f"lm-eval tasks, as NAME or NAME=FILE (default: {' '.join(PAPER_TASKS)})",
    )
    add("--limit", type=positive, metavar="N", help="questions per task (default: all)")
    add("--card", action="store_true", help="write the figures into the folder's model card")
    add_activation_bits(add)

    add = commands.add("report", report)
    add_output(add, "PAGE.html")
    add(
        "--against",
        type=expanded,
        metavar="FLOAT_MODEL",
        help="measure the loss now, and show this model's replies beside the checkpoint's",
    )
    add_device(add)

    commands.add("verify", verify, runs_code=False)


def evaluate(options: Namespace) -> Result:
    """Perplexity, distance from a float model, and zero-shot tasks."""
    if options.card:
        card.own_card(Path(options.model))  # refuses before the work
    trust = options.trust_remote_code
    model = open_model(options.model, options.device, trust, options.activation_bits)
    tokenizer = load_tokenizer(options.model, trust)
    if options.tasks is not None and not model.can_generate():
        raise ValueError(f"{options.model} is not a causal language model, so it answers no tasks.")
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
        against = open_model(options.against, options.device, trust) if options.against else None
        result = evaluate_source(
            model, against, tokenizer, source, options.column, options.samples, length
        )
        method |= {"data": _public_name(source), "column": options.column, "seq_len": length}
        method["against"] = options.against and _public_name(options.against)
    figures = _figures(result)
    if options.tasks is not None:
        tasks = [task for given in options.tasks for task in given.split(",")] or list(PAPER_TASKS)
        try:
            result["tasks"] = run_tasks(model, tokenizer, tasks, options.limit)
        except BaseException as error:
            if figures:
                error.add_note(f"Measured before the tasks:\n{_table(figures)}")
            raise
        method |= {"tasks": " ".join(map(_public_task, tasks)), "limit": options.limit}
        for task, metrics in result["tasks"].items():
            figures |= _figures(metrics, f"{task} ")
    if options.card:
        method = {key: value for key, value in method.items() if value is not None}
        measured = {name: figure.strip() for name, figure in figures.items()}
        card.record_loss(Path(options.model), method, measured)
    return result, _table(figures)


def report(options: Namespace) -> Result:
    """Write a page on a checkpoint's size, loss and replies, and then on each of its layers."""
    check_output_file(options)
    model = load(options.model, trust_remote_code=options.trust_remote_code)
    folder = vars(model)["coquant_record"]["origin"].folder
    evidence = Evidence.of_card(card.recorded_loss(folder) if folder else {})
    text = f"Wrote {options.output}."
    if options.against:
        evidence = replace(_measure_evidence(model, options), recorded=evidence.recorded)
    elif writes_text(model):
        text += " With --against FLOAT_MODEL it also shows both models' replies."
    page = render_report(model, options.model, evidence)
    write_whole(options.output, page.encode(errors="replace"))
    return {"output": str(options.output), "footprint": asdict(footprint(model))}, text


def _measure_evidence(model: PreTrainedModel, options: Namespace) -> Evidence:
    if not writes_text(model):
        raise ValueError(
            "Only a causal language model writes replies to compare. Leave --against out; the page "
            "then shows what `coquant eval --against FLOAT_MODEL --data FILE --card` has measured."
        )
    trust = options.trust_remote_code
    tokenizer = load_tokenizer(options.model, trust)
    against = open_model(options.against, options.device, trust)
    seed = model.coquant_record["recipe"].get("seed", 0)
    return Evidence.measure(model.to(against.device), against, tokenizer, seed)


def verify(options: Namespace) -> Result:
    """Check a checkpoint's tensors against their checksums and its config."""
    found = verifying.verify(options.model)
    verdict = "all match their checksums"
    if not found.checksums_checked:
        verdict = "all have the right form, but version 1 has no checksums (a new save adds them)"
    text = f"{options.model}: {found.tensors:,} tensors, {found.bytes / 1e6:,.1f} MB; {verdict}."
    if not found.config_checked:
        text += " The config was not compared with them, as that would run the model's own code."
    return found._asdict(), text


def _public_name(name: str) -> str:
    """A card gets published, so of a path it holds only the last part."""
    return os.path.basename(os.path.abspath(name)) if os.path.exists(name) else name


def _public_task(task: str) -> str:
    return "=".join(map(_public_name, task.split("=", 1)))


def _table(figures: dict[str, str]) -> str:
    return "\n".join(f"{name:<28}{figure}" for name, figure in figures.items())


def _figures(values: dict[str, float], prefix: str = "") -> dict[str, str]:
    return {
        prefix + name: f"{value:>10.6g}"
        + (f" ± {values[f'{name}_stderr']:.2g}" if f"{name}_stderr" in values else "")
        for name, value in values.items()
        if not name.endswith("_stderr")
    }
