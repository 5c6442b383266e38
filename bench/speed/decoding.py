"""Decoding through a plain `generate`: against a release and llama.cpp, and with drafts.

    python -m bench.speed.decoding CHECKPOINT [--released PYTHON] [--float-cache CHECKPOINT]
        [--gguf FILE [--llama-cpp PREFIX] [--ik-llama-cpp PREFIX]] [--draft CHECKPOINT]

Each contender has a process of its own. They take short turns, so that a noisy moment hits them
all, and each ratio is between the turns of one round.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from bench.lib.common import conditions, publish, table

CHAT = "Explain why the sky is blue by day and red at sunset."
WRITING = "Write a Python function that merges two sorted lists, and tests for it."
EDITING = """Rename `total` to `result` in this code, and give all of the code back.

def column_means(rows):
    total = [0.0] * len(rows[0])
    for row in rows:
        if len(row) != len(total):
            raise ValueError("every row must have the same length")
        for index, value in enumerate(row):
            total[index] += float(value)
    return [value / len(rows) for value in total]
"""
DRAWING = {"do_sample": True, "temperature": 0.7, "top_p": 0.9}
LOOKUP = {"prompt_lookup_num_tokens": 15}


class Run(NamedTuple):
    contender: str
    prompt: str = CHAT
    options: dict[str, Any] = {}
    with_draft: bool = False


def comparisons(with_drafts: bool) -> dict[str, tuple[Run, Run]]:
    """By name, what is timed over what."""
    ours, floats = Run("ours"), Run("float cache")
    if not with_drafts:
        drawing = Run("ours", options=DRAWING)
        return {
            "greedy, over the release": (ours, Run("released")),
            "sampling, over the release": (drawing, drawing._replace(contender="released")),
            "greedy, over llama.cpp": (ours, Run("llama.cpp")),
            "greedy, over ik_llama.cpp": (ours, Run("ik_llama.cpp")),
            "float cache, over llama.cpp": (floats, Run("llama.cpp")),
        }
    editing, writing = Run("ours", EDITING), Run("ours", WRITING)
    return {
        "chat with lookup, over without": (ours._replace(options=LOOKUP), ours),
        "editing with lookup, over without": (editing._replace(options=LOOKUP), editing),
        "chat with a draft model, over without": (Run("drafted", with_draft=True), ours),
        "code with a draft model, over without": (Run("drafted", WRITING, {}, True), writing),
    }


def commands(options: argparse.Namespace, work: Path) -> dict[str, tuple[Any, ...]]:
    """Each contender's Python, and its arguments; only for those that the options give."""
    own, released = sys.executable, options.released
    contenders = {
        "ours": (own, "checkpoint", options.checkpoint),
        "drafted": (own, "checkpoint", options.checkpoint, options.draft),
        "float cache": (own, "checkpoint", options.float_cache),
        "released": (released, "checkpoint", options.checkpoint),
    }
    for name, prefix in (("llama.cpp", options.llama_cpp), ("ik_llama.cpp", options.ik_llama_cpp)):
        if prefix is not None:
            from bench.lib.peers.llama_cpp import build

            is_fork, library = name != "llama.cpp", work / f"{name}.so"
            build(prefix.resolve(), library, is_fork)
            contenders[name] = own, "llama.cpp", str(library), options.gguf, is_fork
    return {name: command for name, command in contenders.items() if None not in command}


def start(python: str, *arguments: Any) -> subprocess.Popen[str]:
    script = Path(__file__).with_name("decoding_turns.py")
    environment = os.environ | {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}
    # As a module, it imports the package in this folder. As a script, it imports the Python's own.
    entry = ["-m", "bench.speed.decoding_turns"] if python == sys.executable else ["-P", script]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([python, *entry, json.dumps(arguments)], env=environment, **pipes)


def take_turn(process: Any, run: Run, tokens: int) -> float:
    time.sleep(0.05)  # until the last contender's threads have stopped spinning
    print(json.dumps(run._asdict() | {"tokens": tokens}), file=process.stdin, flush=True)
    for line in process.stdout:
        if line.startswith("speed "):
            return float(line.split()[1])
    raise RuntimeError(f"{run.contender} has stopped; its error is above.")


def row(name: str, first: list[float], second: list[float]) -> dict[str, str]:
    ratios = [a / b for a, b in zip(first, second, strict=True)]
    low, median, high = statistics.quantiles(ratios, method="inclusive")
    return {
        "": name,
        "tokens a second": f"{statistics.median(first):.1f}",
        "the other's": f"{statistics.median(second):.1f}",
        "ratio (quartiles)": f"{median:.2f} ({low:.2f} to {high:.2f})",
    }


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("--released", help="a Python in which a release of coquant is installed")
    parser.add_argument("--float-cache", help="the same model, quantized without a packed cache")
    parser.add_argument("--gguf", help="the same model, for llama.cpp")
    parser.add_argument("--llama-cpp", type=Path, help="the folder with its include and lib")
    parser.add_argument("--ik-llama-cpp", type=Path, help="likewise")
    parser.add_argument("--draft", help="a smaller checkpoint with the same tokenizer")
    parser.add_argument("--only", choices=("plain", "drafts"))
    parser.add_argument("--rounds", type=int, default=12)
    parser.add_argument("--tokens", type=int, default=96, help="of one turn")
    parser.add_argument("--name", help="for the results' file; without it they are only printed")
    options = parser.parse_args()
    if (options.llama_cpp or options.ik_llama_cpp) and not options.gguf:
        parser.error("llama.cpp needs --gguf")
    if options.rounds < 2:
        parser.error("quartiles need at least two rounds")
    return options


def main() -> None:
    options = parse()
    wanted = {} if options.only == "drafts" else comparisons(with_drafts=False)
    wanted |= {} if options.only == "plain" else comparisons(with_drafts=True)
    with ExitStack() as stack:
        known = commands(options, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        pairs = {n: pair for n, pair in wanted.items() if all(r.contender in known for r in pair)}
        runs = {repr(run): run for pair in pairs.values() for run in pair}
        names = {run.contender for run in runs.values()}
        processes = {name: stack.enter_context(start(*known[name])) for name in names}
        speeds: dict[str, list[float]] = {key: [] for key in runs}
        for _ in range(1 + options.rounds):
            for key, run in runs.items():
                speeds[key].append(take_turn(processes[run.contender], run, options.tokens))
    rows = [row(name, *(speeds[repr(run)][1:] for run in pair)) for name, pair in pairs.items()]
    notes = (
        f"{conditions()} {options.rounds} rounds of {options.tokens} tokens after the prompt, "
        "which follow one round in which steps are recorded."
    )
    if options.name:
        publish(f"decoding-{options.name}", f"# Decoding: {options.name}", notes, table(rows))
    else:
        print(notes, table(rows), sep="\n\n")


if __name__ == "__main__":
    main()
