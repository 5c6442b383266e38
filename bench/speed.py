"""Whole models through `generate`, against transformers, torchao and llama.cpp.

    python -m bench.speed WORK_FOLDER [--model NAME_OR_FOLDER] [--only NAME ...]

With no model, Llama-3.2-1B's shape with random weights. Each contender has a process of its own,
and the same threads. WORK_FOLDER keeps the converted models between runs.
"""

import argparse
import os
import shlex
import statistics
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import coquant  # isort: skip
import torch
from matplotlib.figure import Figure
from transformers import AutoConfig, AutoModelForCausalLM

from bench.common import (
    LLAMA_1B,
    RESULTS,
    conditions,
    peak_bytes,
    publish,
    random_llama,
    spread,
    table,
)
from bench.contenders import LLAMA_CPP, RECIPES, load, prepare
from bench.peers import TORCHAO
from coquant.kernels.cpu.build import TARGETS

PROMPT, NEW, ROUNDS, PATIENCE = 512, 64, 3, 10
# The batch, and the tokens of history.
DECODING = {"decode": (1, 16), "decode, batch 8": (8, 16), "decode after 4,096": (1, 4096)}
# These take turns, so that a noisy minute hits them all. The others would not fit in memory too.
CLOSE = (*(f"{name}{mode}" for mode in (", compiled", "") for name in RECIPES), LLAMA_CPP)
CONTENDERS = (
    *CLOSE,
    *(f"{name}, compiled" for name in TORCHAO),
    *(f"{name}{mode}" for name in ("bf16", "fp32") for mode in (", compiled", "")),
)
_contender: Any = None  # of this process


def start(name: str, source: str, work: Path) -> dict[str, Any]:
    global _contender
    imported = peak_bytes()
    _contender = load(name, source, work)
    started = time.perf_counter()
    _contender.run(1, 0, PROMPT, 3, PATIENCE)
    first = time.perf_counter() - started
    return {"first call": first, "bytes": _contender.bytes, "memory": peak_bytes() - imported}


def measure(task: str) -> list[float]:
    """Tokens a second: of one prefill, or of each decoding step."""
    if task == "prefill":
        began, ended = _contender.run(1, 0, PROMPT, 1, PATIENCE)
        return [PROMPT / (ended - began)]
    batch, history = DECODING[task]
    steps = _contender.run(batch, history, 1, NEW + 3, PATIENCE)[3:]  # the first may compile
    return [batch / (b - a) for a, b in pairwise(steps)]


def heat(names: list[str], source: str, work: Path) -> dict[str, dict[str, Any]]:
    with ExitStack() as stack:
        processes = {name: stack.enter_context(_process()) for name in names}
        results = {n: p.submit(start, n, source, work).result() for n, p in processes.items()}
        for task in ("prefill", *DECODING):
            spent = dict.fromkeys(names, 0.0)
            for name in names * ROUNDS:
                if spent[name] < PATIENCE * len(names):
                    started = time.perf_counter()
                    speeds = processes[name].submit(measure, task).result()
                    results[name].setdefault(task, []).extend(speeds)
                    spent[name] += time.perf_counter() - started
            for name in names:
                print(f"{name}, {task}: {spread(results[name][task])}", file=sys.stderr)
    return results


def _process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, get_context("spawn"))


def machine_limits(work: Path) -> tuple[float, float]:
    flags = shlex.split(f"-std=c++20 -O2 -fopenmp {TARGETS[coquant.kernels.backend()]}")
    subprocess.run(
        ["g++", *flags, Path(__file__).with_name("limits.cpp"), "-o", work / "limits"], check=True
    )
    threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    bandwidth, rate = subprocess.check_output([work / "limits"], env=os.environ | threads).split()
    return float(bandwidth), float(rate)


def plot(results: dict[str, Any], path: Path) -> None:
    figure = Figure((10, 0.8 + 0.3 * len(results)), layout="constrained")
    colours = ["#2b6cb0" if name.startswith(RECIPES) else "#a0aec0" for name in results]
    for axes, key in zip(figure.subplots(1, 2, sharey=True), ("prefill", "decode"), strict=True):
        bars = axes.barh(
            list(results), [statistics.median(r[key]) for r in results.values()], color=colours
        )
        axes.bar_label(bars, fmt="%.0f", padding=3)
        axes.set(
            title=f"{key}, tokens a second", xticks=[], xmargin=0.12, yinverted=True, frame_on=False
        )
    figure.savefig(path, dpi=100)


def _share(speeds: list[float], per_token: float, limit: float) -> str:
    return f"{statistics.median(speeds) * per_token / limit / 1e9:.0%}"


def report(results: dict[str, Any], label: str, source: str, bandwidth: float, rate: float) -> None:
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(source))
    operations = 2 * model.num_parameters(exclude_embeddings=True)
    rows = [
        {"": name}
        | {key: spread(value) for key, value in result.items() if isinstance(value, list)}
        | {
            "MB": f"{result['bytes'] / 1e6:,.0f}",
            "peak MB": f"{result['memory'] / 1e6:,.0f}",
            "first call, s": f"{result['first call']:.0f}",
            "of peak rate": _share(result["prefill"], operations, rate),
            "of bandwidth": _share(result["decode"], result["bytes"], bandwidth),
        }
        for name, result in results.items()
    ]
    peers = ["llama_cpp_python"] if LLAMA_CPP in results else []
    plot(results, RESULTS / f"speed-{label}.png")
    publish(
        f"speed-{label}",
        f"# Speed: {label}",
        f"{conditions('torchao', *peers)} Tokens a second: the median and range of {ROUNDS} "
        f"prefills of {PROMPT}, and of {ROUNDS} × {NEW} decoding steps; a slow contender stops "
        f"sooner, after at least {PATIENCE} s. MB is what a token reads. Peak memory is the growth "
        "after imports, through the first call, compiler included. "
        f"The machine read {bandwidth:.1f} GB/s and multiplied bytes at {rate:.0f} GOP/s.",
        table(rows),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--model")
    parser.add_argument("--name", help="for the results' files (default: the model's)")
    parser.add_argument("--only", nargs="+", choices=CONTENDERS, default=CONTENDERS)
    options = parser.parse_args()
    work, results = options.work.resolve(), {}
    work.mkdir(parents=True, exist_ok=True)
    source = options.model or str(random_llama(work / "float", **LLAMA_1B))
    for name in options.only:
        with _process() as process:
            process.submit(prepare, name, source, work).result()
    bandwidth, rate = machine_limits(work)
    label = options.name or (Path(options.model).name if options.model else "Llama-3.2-1B-shape")
    close = [name for name in options.only if name in CLOSE]
    for names in (close, *([name] for name in options.only if name not in CLOSE)):
        results |= heat(names, source, work)
        if results:  # so that a peer which fails loses only its own row
            report(results, label, source, bandwidth, rate)


if __name__ == "__main__":
    main()
