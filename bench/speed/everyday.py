"""What a user waits for: a saved model's first token, compiling it, and work beside a busy process.

python -m bench.speed.everyday CHECKPOINT [--quantize MODEL]
"""

import argparse
import copy
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import coquant  # isort: skip
import torch
from torchao.quantization import quantize_
from transformers import AutoModelForCausalLM

from bench.lib.common import conditions, publish, spread, table

ROUNDS = 3
FIRST_TOKEN = """
import sys, time, torch, torchao, transformers
transformers.AutoModelForCausalLM, transformers.PreTrainedModel
started = time.perf_counter()
import coquant
coquant.load(sys.argv[1]).generate(torch.arange(16)[None], max_new_tokens=1)
print(time.perf_counter() - started)
"""
COMPILED_TOKENS = """
import sys, time, torch, coquant
model = coquant.load(sys.argv[1])
started = time.perf_counter()
coquant.compile(model).generate(torch.arange(16)[None], min_new_tokens=4, max_new_tokens=4)
print(time.perf_counter() - started)
"""


@contextmanager
def busy_process() -> Iterator[None]:
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            yield
        finally:
            process.kill()


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def compile_seconds(checkpoint: Path) -> float:
    with tempfile.TemporaryDirectory() as empty:
        command = [sys.executable, "-c", COMPILED_TOKENS, checkpoint]
        environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": empty}
        return float(subprocess.check_output(command, env=environment))


def slowdown(name: str, work: Callable[[], object]) -> dict[str, str]:
    alone, beside = [], []
    for _ in range(ROUNDS):
        alone.append(seconds(work))
        with busy_process():
            beside.append(seconds(work))
    ratio = statistics.median(beside) / statistics.median(alone)
    return {
        "": name,
        "alone, s": spread(alone, 2),
        "beside a busy process, s": spread(beside, 2),
        "slower by": f"{ratio:.1f}×",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("--quantize", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    options = parser.parse_args()
    packed = coquant.load(options.checkpoint)
    two_blocks = AutoModelForCausalLM.from_pretrained(options.quantize, num_hidden_layers=2)

    def generate() -> None:
        packed.generate(torch.arange(16)[None], min_new_tokens=128, max_new_tokens=128)

    def quantize() -> None:
        model = copy.deepcopy(two_blocks)
        calibration = coquant.calibrate(model, torch.randint(1000, (4, 512)))
        quantize_(model, coquant.coquant_config(calibration, head_bits=None))

    generate()  # builds the kernels if need be, and records the step
    command = [sys.executable, "-c", FIRST_TOKEN, options.checkpoint]
    first = [float(subprocess.check_output(command)) for _ in range(ROUNDS)]
    rows = [
        {"": "import coquant, load, first token", "alone, s": spread(first, 2)},
        {"": "compile, four tokens", "alone, s": f"{compile_seconds(options.checkpoint):.0f}"},
        slowdown("generate 128 tokens", generate),
        slowdown("quantize two blocks", quantize),
    ]
    publish(
        "everyday",
        f"# Waiting times: {Path(options.quantize).name}",
        f"{conditions()} The median and range of {ROUNDS} runs. The first row starts in a new "
        "process, once torch, torchao and transformers are imported, with the kernels built. "
        "Compiling runs once, with an empty cache.",
        table(rows),
    )


if __name__ == "__main__":
    main()
