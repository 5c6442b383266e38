"""What the commands share of the command line's grammar."""

import argparse
import math
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from coquant.data.batches import SEQ_LEN
from coquant.models.activation_bits import ACTIVATION_BITS_RULE, is_activation_bits

Add = Callable[..., object]  # a command's `add_argument`
Result = tuple[dict[str, Any] | None, str]  # as data for `--json`, and as text


class Commands:
    """The parser, to which each module of this package adds its commands."""

    def __init__(self) -> None:
        self.parser = argparse.ArgumentParser(
            "coquant", description="Quantize and run language models at about 4.5 bits."
        )
        self._subparsers = self.parser.add_subparsers(required=True, metavar="COMMAND")

    def add(
        self,
        name: str,
        run: Callable[[argparse.Namespace], Result],
        *,
        takes_model: bool = True,
        runs_code: bool = True,
    ) -> Add:
        """`runs_code` says whether the command may run the code that comes with a model."""
        parser = self._subparsers.add_parser(
            name, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        parser.set_defaults(run=run)
        add = parser.add_argument
        add("--json", action="store_true", help="print the result as one JSON object")
        if takes_model:
            add("model", type=expanded, metavar="MODEL", help="a folder, or a name on the hub")
        if takes_model and runs_code:
            add(
                "--trust-remote-code",
                action="store_true",
                help="run the Python code that comes with the model",
            )
        return add


def parse(parser: argparse.ArgumentParser, words: Sequence[str]) -> argparse.Namespace:
    """`--bits 3 4 5` is `--bits 3,4,5`. argparse's own lists would swallow a MODEL that follows."""
    options, left_over = parser.parse_known_args(words)
    if not left_over:
        return options
    joined: list[str] = []
    for word in words:
        follows_a_size = len(joined) > 1 and joined[-2] in ("--bits", "--size")
        if follows_a_size and re.fullmatch(r"[\d.]+ ?([kmgt]i?b?)?", word, re.IGNORECASE):
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return parser.parse_args(joined)


def several(kind: Callable[[str], object]) -> Callable[[str], list[object]]:
    def values(text: str) -> list[object]:
        return list(dict.fromkeys(map(kind, text.split(","))))

    values.__name__ = kind.__name__  # argparse names it in its error
    return values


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


def expanded(given: str) -> str:
    """A shell leaves `~` alone after `--flag=`, and a program that starts us always does."""
    return os.path.expanduser(nonempty(given))


def path(given: str) -> Path:
    return Path(expanded(given))


def activation_bits(text: str) -> object:
    numbers = tuple(int(part) if part.isdecimal() else None for part in text.split(","))
    if not is_activation_bits(bits := numbers[0] if len(numbers) == 1 else numbers):
        raise argparse.ArgumentTypeError(f"{text!r} is not {ACTIVATION_BITS_RULE}, such as 4,8")
    return bits


def add_output(add: Add, metavar: str) -> None:
    add("-o", "--output", type=path, required=True, metavar=metavar)
    add("--overwrite", action="store_true", help="replace what is there")


def add_data(add: Add, default: str, samples: str) -> None:
    add(
        "--data",
        type=expanded,
        metavar="FILE_OR_DATASET",
        help=f"a file, a folder, or NAME[:CONFIG[:SPLIT]] (default: {default})",
    )
    add("--column", metavar="NAME", help="the column that holds the text or the chat")
    add("--samples", type=positive, metavar="N", help=samples)
    add("--seq-len", type=positive, metavar="N", help=f"tokens a window (default: {SEQ_LEN})")
    add_device(add)


def add_activation_bits(add: Add) -> None:
    add(
        "--activation-bits",
        type=activation_bits,
        metavar="N[,N]",
        help="4 to 8, or one width for the prompt and one for the reply",
    )


def add_device(add: Add) -> None:
    add("--device", default="cpu", help="where to compute (default: cpu)")
