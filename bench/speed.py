"""Whole models through `generate`, against transformers, torchao and llama.cpp.

    python -m bench.speed WORK_FOLDER [--model NAME_OR_FOLDER] [--only NAME ...]

With no model, Llama-3.2-1B's shape with random weights. Each contender runs in turn, in a process
of its own and with the same threads. WORK_FOLDER keeps the converted models between runs.
"""

import argparse
import os
import shlex
import statistics
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import coquant  # isort: skip
import torch
from matplotlib.figure import Figure
from torchao.quantization import quantize_
from transformers import AutoConfig, AutoModelForCausalLM, DynamicCache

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
from bench.peers import TORCHAO, stored_bytes, torchao_model
from coquant.kernels.cpu.build import TARGETS

PROMPT, LONG, NEW = 512, 4096, 64
CONTENDERS = (
    *(f"{name}{mode}" for name in ("default", "w4a8") for mode in (", compiled", "")),
    "llama.cpp Q4_0",
    *(f"{name}, compiled" for name in TORCHAO),
    *(f"{name}{mode}" for name in ("bf16", "fp32") for mode in (", compiled", "")),
)


class Generator:
    """A transformers model, called as a user calls it."""

    def __init__(self, name: str, source: str, work: Path) -> None:
        kind = name.removesuffix(", compiled")
        if kind in ("default", "w4a8"):
            model: Any = coquant.load(work / kind)
            self.bytes = coquant.footprint(model).total_bytes
            self.model = model if kind == name else coquant.compile(model)
            return
        model = AutoModelForCausalLM.from_pretrained(
            source, dtype=torch.float32 if kind == "fp32" else torch.bfloat16
        )
        self.model = (
            torchao_model(model, TORCHAO[kind](), head=True)[0] if kind in TORCHAO else model
        )
        self.bytes = sum(map(stored_bytes, self.model.parameters()))
        if kind != name:
            self.model.forward = torch.compile(self.model.forward, dynamic=True)

    def run(self, batch: int, prompt: int, new: int) -> list[float]:
        ids, times, options = torch.randint(1000, (batch, prompt)), [], {}
        if prompt > PROMPT:  # a long history, repeated from a short one: only decoding is timed
            options["cache"] = cache = DynamicCache()
            for index, layer in enumerate(self._short_cache().layers):
                cache.update(
                    *(
                        t.repeat(1, 1, prompt // PROMPT, 1)[:, :, 1:]
                        for t in (layer.keys, layer.values)
                    ),
                    index,
                )

        def clock(ids: torch.Tensor, *_: Any, **__: Any) -> torch.Tensor:
            times.append(time.perf_counter())
            return torch.zeros(len(ids), dtype=torch.bool)

        times.append(time.perf_counter())
        options |= {
            "do_sample": False,
            "eos_token_id": None,
            "pad_token_id": 0,
            "stopping_criteria": [clock],
        }
        self.model.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=new, **options)
        return times

    def _short_cache(self) -> Any:
        ids = torch.randint(1000, (1, PROMPT))
        options = {"max_new_tokens": 1, "return_dict_in_generate": True, "pad_token_id": 0}
        return self.model.generate(ids, attention_mask=torch.ones_like(ids), **options).cache


def measure(name: str, source: str, work: Path) -> dict[str, Any]:
    """Tokens a second: of each prefill, and of each decoding step."""

    def decoding(batch: int, prompt: int) -> list[float]:
        steps = contender.run(batch, prompt, NEW + 4)[4:]  # the first steps may compile
        return [batch / (b - a) for a, b in pairwise(steps)]

    imported = peak_bytes()
    if name.startswith("llama.cpp"):
        from bench.llama_cpp_peer import LlamaCpp

        contender: Any = LlamaCpp(work / "q4_0.gguf")
    else:
        contender = Generator(name, source, work)
    started = time.perf_counter()
    contender.run(1, PROMPT, 3)
    result = {"first call": time.perf_counter() - started, "bytes": contender.bytes}
    result["prefill"] = [
        PROMPT / (b - a) for a, b in (contender.run(1, PROMPT, 1) for _ in range(3))
    ]
    result["decode"] = decoding(1, 16)
    result["memory"] = peak_bytes() - imported
    return result | {"decode, batch 8": decoding(8, 4), f"decode after {LONG:,}": decoding(1, LONG)}


def prepare(name: str, source: str, work: Path) -> None:
    kind = name.removesuffix(", compiled")
    if kind in ("default", "w4a8") and not (work / kind).exists():
        model = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32)
        calibration = coquant.calibrate(model, torch.randint(1000, (2, 256)))
        quantize_(model, coquant.coquant_config(calibration, kind))
        model.save_pretrained(work / kind)
    if name.startswith("llama.cpp") and not (work / "q4_0.gguf").exists():
        from bench.llama_cpp_peer import write_q4_0

        write_q4_0(AutoModelForCausalLM.from_pretrained(source), work / "q4_0.gguf")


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
    colours = ["#2b6cb0" if name.startswith(("default", "w4a8")) else "#a0aec0" for name in results]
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


def isolated(function: Any, *args: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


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
        isolated(prepare, name, source, work)
    bandwidth, rate = machine_limits(work)
    for name in options.only:
        results[name] = isolated(measure, name, source, work)
    label = options.name or (Path(options.model).name if options.model else "Llama-3.2-1B-shape")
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
    peers = ["llama_cpp_python"] if "llama.cpp Q4_0" in results else []
    plot(results, RESULTS / f"speed-{label}.png")
    publish(
        f"speed-{label}",
        f"# Speed: {label}",
        f"{conditions('torchao', *peers)} Tokens a second: the median and range of three "
        f"prefills of {PROMPT}, and of {NEW} decoding steps. Peak memory is the growth after "
        "imports, through batch-1 decoding, compiler included. "
        f"The machine read {bandwidth:.1f} GB/s and multiplied bytes at {rate:.0f} GOP/s.",
        table(rows),
    )


if __name__ == "__main__":
    main()
