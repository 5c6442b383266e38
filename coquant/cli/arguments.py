"""The command line's grammar."""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

from coquant.calibration.batches import SAMPLES, SEQ_LEN
from coquant.cli import commands, doctor, talking
from coquant.deploy.targets import TARGETS
from coquant.evaluation.tasks import PAPER_TASKS
from coquant.models.activation_bits import ACTIVATION_BITS_RULE, is_activation_bits
from coquant.recipes import OBJECTIVES, RECIPES


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive integer")
    return int(text)


def within(kind: Callable[[str], float], least: float, most: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not (math.isfinite(value := kind(text)) and least <= value <= most):
            raise argparse.ArgumentTypeError(f"{text!r} is not between {least} and {most}")
        return value

    return number


def nonempty(given: str) -> str:
    if not given:
        raise argparse.ArgumentTypeError("it cannot be empty")
    return given


def head_bits(text: str) -> int | None:
    return None if text.lower() == "none" else int(text)


def activation_bits(text: str) -> object:
    numbers = tuple(int(part) if part.isdecimal() else None for part in text.split(","))
    if not is_activation_bits(bits := numbers[0] if len(numbers) == 1 else numbers):
        raise argparse.ArgumentTypeError(f"{text!r} is not {ACTIVATION_BITS_RULE}, such as 4,8")
    return bits


def parser() -> argparse.ArgumentParser:
    root = argparse.ArgumentParser(
        "coquant", description="Quantize and run language models at about 4.5 bits."
    )
    subparsers = root.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[..., object]) -> Callable[..., object]:
        own = subparsers.add_parser(
            name, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        own.set_defaults(run=run)
        own.add_argument("--json", action="store_true", help="print the result as one JSON object")
        if run is doctor.doctor:
            return own.add_argument
        own.add_argument("model", metavar="MODEL", help="a folder, or a name on the hub")
        if run is not commands.verify:  # which never runs a model's code
            own.add_argument(
                "--trust-remote-code",
                action="store_true",
                help="run the Python code that comes with the model",
            )
        return own.add_argument

    add = command("quantize", commands.quantize)
    _add_output(add, "FOLDER")
    _add_data(add, "text of the model's own", f"windows to calibrate on (default: {SAMPLES})")
    add("--recipe", default="default", choices=RECIPES, metavar="NAME", help=", ".join(RECIPES))
    _add_overrides(add)
    add("--resume", action="store_true", help="continue an interrupted run")

    add = command("generate", talking.generate)
    add("prompt", metavar="PROMPT")
    _add_sampling(add, max_new_tokens=64)

    add = command("chat", talking.chat)
    add("--system", metavar="TEXT", help="the system prompt (default: the chat template's)")
    _add_sampling(add, max_new_tokens=1024)

    add = command("serve", talking.serve)
    add("--host", type=nonempty, default="127.0.0.1", help="default: 127.0.0.1, this machine alone")
    add("--port", type=within(int, 0, 65535), default=8000, metavar="N", help="default: 8000")
    _add_activation_bits(add)
    _add_device(add)

    add = command("eval", commands.evaluate)
    _add_data(add, "WikiText-2's test split", "windows to use, evenly spread (default: all)")
    add("--against", metavar="FLOAT_MODEL", help="add KL and top-token agreement with this model")
    add(
        "--tasks",
        nargs="*",
        metavar="TASK",
        help=f"lm-eval tasks, as NAME or NAME=FILE (default: {' '.join(PAPER_TASKS)})",
    )
    add("--limit", type=positive, metavar="N", help="questions per task (default: all)")
    add("--card", action="store_true", help="write the figures into the folder's model card")
    _add_activation_bits(add)

    _add_output(command("report", commands.report), "PAGE.html")

    command("verify", commands.verify)

    command("doctor", doctor.doctor)

    add = command("export", commands.export)
    _add_output(add, "FILE")
    add("--target", required=True, choices=TARGETS)
    add("--cache", action="store_true", help="a decoding step with its cache, not the full pass")
    add("--folder", action="store_true", help="the step, a tokenizer and a script that generates")
    add("--keep-operators", action="store_true", help="a faster .pt2, which needs coquant to run")
    add("--max-length", type=positive, metavar="N", help="the longest input")
    _add_activation_bits(add)
    return root


def _add_output(add: Callable[..., object], metavar: str) -> None:
    add("-o", "--output", type=Path, required=True, metavar=metavar)
    add("--overwrite", action="store_true", help="replace what is there")


def _add_overrides(add: Callable[..., object]) -> None:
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
    _add_activation_bits(add)


def _add_data(add: Callable[..., object], default: str, samples: str) -> None:
    add(
        "--data",
        metavar="FILE_OR_DATASET",
        help=f"a file, a folder, or NAME[:CONFIG[:SPLIT]] (default: {default})",
    )
    add("--column", metavar="NAME", help="the column that holds the text or the chat")
    add("--samples", type=positive, metavar="N", help=samples)
    add("--seq-len", type=positive, metavar="N", help=f"tokens a window (default: {SEQ_LEN})")
    _add_device(add)


def _add_sampling(add: Callable[..., object], max_new_tokens: int) -> None:
    share = within(float, 0, 1)
    add(
        "--max-new-tokens",
        type=positive,
        default=max_new_tokens,
        metavar="N",
        help="default: %(default)s",
    )
    add("--temperature", type=within(float, 0, 100), metavar="T", help="0 is greedy")
    add("--top-p", type=share, metavar="P", help="sample from the likeliest tokens that sum to P")
    add("--top-k", type=within(int, 0, 2**31), metavar="K", help="from the likeliest K; 0 is all")
    add("--min-p", type=share, metavar="P", help="from those at least P times the likeliest")
    add("--repetition-penalty", type=within(float, 0.01, 100), metavar="R", help="1 is none")
    add("--seed", type=within(int, 0, 2**63 - 1), metavar="N", help="makes sampling repeatable")
    add(
        "--stop",
        type=nonempty,
        action="append",
        default=[],
        metavar="TEXT",
        help="end before this text; may be repeated",
    )
    _add_activation_bits(add)
    _add_device(add)


def _add_activation_bits(add: Callable[..., object]) -> None:
    add(
        "--activation-bits",
        type=activation_bits,
        metavar="N[,N]",
        help="4 to 8, or one width for the prompt and one for the reply",
    )


def _add_device(add: Callable[..., object]) -> None:
    add("--device", default="cpu", help="where to compute (default: cpu)")
