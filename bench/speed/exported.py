"""Decoding speed and peak memory of what `bench.speed.runtimes` exported, beside Python's.

python -m bench.speed.exported CHECKPOINT FOLDER --name NAME [--only TARGET ...]
"""

import argparse
import copy
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import coquant  # isort: skip
import torch

from bench.lib.common import conditions, publish, spread, table
from bench.lib.provenance import stored
from bench.speed.runtimes import FLOAT, MAX_LENGTH

WORKER = Path(__file__).with_name("decode_exported.py")
NAMES = ["aoti", "onnx", FLOAT, "executorch"]
PROMPT, STEPS = 64, 16
Turn = Callable[[], tuple[float, float | None]]  # seconds, and peak bytes


def in_python(checkpoint: str) -> Turn:
    model = coquant.load(checkpoint, dtype=torch.float32)
    start = model(torch.arange(100, 100 + PROMPT)[None]).cache

    def turn() -> tuple[float, None]:
        token, cache, started = torch.tensor([[100]]), copy.deepcopy(start), time.perf_counter()
        for _ in range(STEPS):
            token = model(token, cache=cache).logits.argmax(-1)
        return time.perf_counter() - started, None

    return turn


def exported(folder: Path, stack: ExitStack) -> Turn:
    command = [sys.executable, "-P", WORKER, folder, torch.get_num_threads(), PROMPT, STEPS]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    worker = stack.enter_context(subprocess.Popen(list(map(str, command)), text=True, **pipes))

    def turn() -> tuple[float, float]:
        print(file=worker.stdin, flush=True)
        seconds, peak = map(float, worker.stdout.readline().split())
        return seconds, peak

    return turn


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--name", required=True, help="for the result's file")
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    folders = {name: stored(options.folder, name) for name in options.only}
    if missing := [name for name, folder in folders.items() if not folder.exists()]:
        parser.error(
            f"this code has not exported {', '.join(missing)}; run bench.speed.runtimes first"
        )
    with ExitStack() as stack:
        turns = {name: exported(folder, stack) for name, folder in folders.items()}
        turns = {"coquant in Python": in_python(options.checkpoint), **turns}
        rounds = [{name: turn() for name, turn in turns.items()} for _ in range(options.rounds + 1)]
    rows = [
        {
            "": name,
            "tokens a second": spread([STEPS / each[name][0] for each in rounds[1:]]),
            "peak MB": "" if peak is None else f"{peak / 1e6:.0f}",
        }
        for name, (_, peak) in rounds[-1].items()
    ]
    method = (
        f"{STEPS} steps after a prompt of {PROMPT} tokens, with room for {MAX_LENGTH}: the median "
        f"and range of {options.rounds} turns, taken in rotation. Each export has a process of its "
        f"own, and its peak memory is the growth after imports. {conditions('onnxruntime')}"
    )
    publish(f"exported-{options.name}", f"# Exported decoding: {options.name}", method, table(rows))


if __name__ == "__main__":
    main()
