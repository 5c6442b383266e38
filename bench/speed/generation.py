"""Whole models through `generate`, against transformers, torchao and llama.cpp.

    python -m bench.speed.generation WORK_FOLDER [--model NAME_OR_FOLDER] [--only NAME ...]
                          [--llama-cpp PREFIX] [--ik-llama-cpp PREFIX]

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
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import coquant  # isort: skip
import torch
from matplotlib.figure import Figure
from transformers import AutoConfig, AutoModelForCausalLM

from bench.lib.common import (
    LLAMA_1B,
    RESULTS,
    conditions,
    peak_bytes,
    publish,
    random_llama,
    spread,
    table,
)
from bench.lib.peers.torchao_int4 import TORCHAO
from bench.speed.contenders import FORKS, LLAMA_CPP, RECIPES, Setting, load, prepare
from coquant.kernels.cpu.compiler import TARGETS

PROMPT, NEW, PATIENCE = 512, 32, 10
ROUNDS = {"prefill": 3, "decode": 9, "decode, batch 8": 3, "decode after 2,048": 1}
# The batch, and the tokens of history.
DECODING = {"decode": (1, 16), "decode, batch 8": (8, 16), "decode after 2,048": (1, 2048)}
# These take turns, so that a noisy minute hits them all. The others would not fit in memory too.
CLOSE = (*RECIPES, "default, compiled", LLAMA_CPP, *FORKS)
CONTENDERS = (
    *CLOSE,
    *(f"{name}, compiled" for name in TORCHAO),
    *(f"{name}{mode}" for name in ("bf16", "fp32") for mode in (", compiled", "")),
)
_contender: Any = None  # of this process


def start(name: str, setting: Setting) -> dict[str, Any]:
    global _contender
    imported = peak_bytes()
    _contender = load(name, setting)
    started = time.perf_counter()
    _contender.run(1, 0, PROMPT, 3, PATIENCE)
    first = time.perf_counter() - started
    return {"first call": first, "bytes": _contender.bytes, "memory": peak_bytes() - imported}


def measure(task: str) -> float:
    """Tokens a second, over one prefill or one run of decoding steps."""
    if task == "prefill":
        began, ended = _contender.run(1, 0, PROMPT, 1, PATIENCE)
        return PROMPT / (ended - began)
    batch, history = DECODING[task]
    steps = _contender.run(batch, history, 1, NEW + 3, PATIENCE)[3:]  # the first may compile
    return batch * (len(steps) - 1) / (steps[-1] - steps[0])


def heat(names: list[str], setting: Setting) -> dict[str, dict[str, Any]]:
    with ExitStack() as stack:
        processes = {name: stack.enter_context(_process()) for name in names}
        results = {n: p.submit(start, n, setting).result() for n, p in processes.items()}
        for task in ROUNDS:
            spent = dict.fromkeys(names, 0.0)
            for name in names * ROUNDS[task]:
                if spent[name] < PATIENCE * len(names):
                    started = time.perf_counter()
                    speed = processes[name].submit(measure, task).result()
                    results[name].setdefault(task, []).append(speed)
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
    rounds = ", ".join(f"{count} of {task}" for task, count in ROUNDS.items()).replace(
        ", batch", " at batch"
    )
    plot(results, RESULTS / f"speed-{label}.png")
    publish(
        f"speed-{label}",
        f"# Speed: {label}",
        f"{conditions('torchao')} Tokens a second: the median and range of runs ({rounds}). A "
        f"prefill is {PROMPT} tokens, and a run of decoding {NEW} steps; a slow contender stops "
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
    for name in ("llama.cpp", "ik_llama.cpp"):
        flag = "--" + name.replace(".", "-").replace("_", "-")
        parser.add_argument(flag, type=Path, help=f"the folder with {name}'s include and lib")
    options = parser.parse_args()
    work, results = options.work.resolve(), {}
    work.mkdir(parents=True, exist_ok=True)
    source = options.model or str(random_llama(work / "float", **LLAMA_1B))
    setting = Setting(source, work, options.llama_cpp, options.ik_llama_cpp, not options.model)
    for name in options.only:
        with _process() as process:
            process.submit(prepare, name, setting).result()
    bandwidth, rate = machine_limits(work)
    label = options.name or (Path(options.model).name if options.model else "Llama-3.2-1B-shape")
    close = [name for name in options.only if name in CLOSE]
    for names in (close, *([name] for name in options.only if name not in CLOSE)):
        results |= heat(names, setting)
        if results:  # so that a peer which fails loses only its own row
            report(results, label, source, bandwidth, rate)


if __name__ == "__main__":
    main()
