"""For a GPU's owner: checks every kernel against the reference, and times a whole model.

    python -m bench.gpu.check WORK_FOLDER [--model NAME_OR_FOLDER] [--only NAME ...]

It prints tables to paste into a report. With no model, it takes Llama-3.2-1B's shape with random
weights. WORK_FOLDER keeps the quantized model between runs.
"""

import argparse
import gc
import os
import re
import subprocess
import sys
from collections import Counter, defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import coquant  # isort: skip
import torch
from torchao.quantization import (
    Int4WeightOnlyConfig,
    Int8DynamicActivationInt8WeightConfig,
    quantize_,
)
from transformers import AutoModelForCausalLM

from bench.lib.common import LLAMA_1B, conditions, publish, race, random_llama, spread, table
from bench.lib.provenance import stored
from bench.speed.contenders import Setting, prepare

CHECKS = Path(__file__).parents[2] / "tests" / "kernels" / "triton_checks.py"
PROMPT, NEW, ROUNDS = 512, 64, 5
TORCHAO = {
    "torchao int4": partial(
        Int4WeightOnlyConfig, group_size=128, int4_packing_format="tile_packed_to_4d"
    ),
    "torchao int8": Int8DynamicActivationInt8WeightConfig,
}
# On a static cache `generate` compiles its decoding steps, with CUDA graphs, unless told not to.
MODES = {
    "eager": {},
    "static cache": {"cache_implementation": "static"},
    "coquant.compile": {"cache_implementation": "static", "disable_compile": True},
}
CONTENDERS = [
    *(f"{name}, {mode}" for name in ("float", *TORCHAO) for mode in ("eager", "static cache")),
    *(f"coquant, {mode}" for mode in MODES),
]


def checks(device: str, *selection: str) -> tuple[list[dict[str, Any]], bool]:
    """A row for each check, and whether all passed. On the CPU they run in Triton's interpreter."""
    command = [sys.executable, "-m", "pytest", "-v", "--tb=short", CHECKS, *selection]
    environment = os.environ | {"TRITON_INTERPRET": str(int(device == "cpu"))}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    if result.returncode:
        print(result.stdout, result.stderr, file=sys.stderr)
    outcomes = defaultdict(Counter)
    for name, outcome in re.findall(r"::test_(\w+)\S* (PASSED|FAILED|ERROR)", result.stdout):
        outcomes[name.replace("_", " ")][outcome == "PASSED"] += 1
    rows = [{"check": name, "passed": n[True], "failed": n[False]} for name, n in outcomes.items()]
    return rows, result.returncode == 0


def load(name: str, mode: str, setting: Setting, device: str, dtype: torch.dtype) -> Any:
    if name == "coquant":
        prepare("default", setting)
        model = coquant.load(stored(setting.work, "default"), dtype=dtype, device_map=device)
        is_ours = mode == "coquant.compile"
        return coquant.compile(model, mode="reduce-overhead") if is_ours else model
    model = AutoModelForCausalLM.from_pretrained(setting.source, dtype=dtype).to(device)
    if name in TORCHAO:
        quantize_(model, TORCHAO[name]())
    return model


def timings(contender: str, setting: Setting, device: str, dtype: torch.dtype) -> dict[str, Any]:
    name, mode = contender.split(", ")
    model = load(name, mode, setting, device, dtype)
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats()

    def generate(batch: int, prompt: int, new: int) -> None:
        ids = torch.randint(2, 200, (batch, prompt), device=device)
        lengths = {"min_new_tokens": new, "max_new_tokens": new}
        model.generate(ids, attention_mask=torch.ones_like(ids), **lengths, **MODES[mode])

    row = {}
    for column, batch, prompt, new in (
        (f"prefill of {PROMPT}", 1, PROMPT, 1),
        ("decode", 1, 16, NEW),
        ("decode, batch 8", 8, 16, NEW),
    ):
        run = partial(generate, batch, prompt, new)
        run()  # with the race's own, two rounds: one compiles, and one records CUDA graphs
        tokens = batch * (prompt if new == 1 else new)
        row[column] = spread([tokens / s for s in race({"": run}, ROUNDS)[""]], 0)
    if device != "cpu":
        row["peak, GB"] = f"{torch.cuda.max_memory_allocated() / 1e9:.2f}"
    return row


def reported(contender: str, *arguments: Any) -> dict[str, Any]:
    """One contender's failure is a result too."""
    try:
        return {"model": contender, **timings(contender, *arguments)}
    except Exception as error:
        reason = f"{type(error).__name__}: {error}".splitlines()[0].replace("|", "/")
        return {"model": contender, "failed": reason[:200]}
    finally:
        torch.compiler.reset()
        gc.collect()


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--model")
    parser.add_argument("--only", nargs="+", choices=CONTENDERS, default=CONTENDERS, metavar="NAME")
    parser.add_argument("--device", default="cuda", choices=["cuda", "cpu"], help="cpu rehearses")
    options = parser.parse_args(arguments)
    work, device = options.work, options.device
    if device == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no GPU. --device cpu rehearses the run without one.")
    has_bf16 = device == "cpu" or torch.cuda.is_bf16_supported(including_emulation=False)
    dtype = torch.bfloat16 if has_bf16 else torch.float16
    place = torch.cuda.get_device_name() if device == "cuda" else "A rehearsal on the CPU"
    checked, passed = checks(device)
    source = options.model or str(random_llama(work / "float", **LLAMA_1B))
    setting = Setting(source, work, None, None, random=not options.model)
    rows = [reported(contender, setting, device, dtype) for contender in options.only]
    publish(
        "gpu",
        f"# {place}",
        conditions("triton", "torchao"),
        f"The kernels against the reference: {'all passed' if passed else '**FAILED**'}.",
        table(checked),
        f"{options.model or 'Llama-3.2-1B’s shape'} in {dtype}, through `generate`. Tokens a "
        f"second: the median of {ROUNDS}, with the range. Decoding includes its prompt of 16.",
        table(rows),
        folder=work,
    )
    return int(not passed or any("failed" in r and r["model"].startswith("coquant") for r in rows))


if __name__ == "__main__":
    sys.exit(main())
