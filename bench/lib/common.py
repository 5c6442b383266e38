"""Timing, shapes and result files, for every benchmark."""

import datetime
import platform
import re
import statistics
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import coquant.kernels  # isort: skip
import torch
from transformers import AutoModelForCausalLM, LlamaConfig

from bench.lib.provenance import COMMIT, command

RESULTS = Path(__file__).parents[1] / "results"
LLAMA_1B = {
    "hidden_size": 2048,
    "intermediate_size": 8192,
    "num_hidden_layers": 16,
    "num_attention_heads": 32,
    "num_key_value_heads": 8,
    "vocab_size": 128256,
    "tie_word_embeddings": True,
    "max_position_embeddings": 8192,
}


def race(contenders: dict[str, Callable[[], Any]], rounds: int) -> dict[str, list[float]]:
    """Seconds per call. Contenders take turns, so that a noisy moment hits them all."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for turn in range(rounds + 1):
        for name, run in contenders.items():
            started = time.perf_counter()
            run()
            if torch.cuda.is_available():
                torch.cuda.synchronize()
            if turn:  # the first turn warms up
                seconds[name].append(time.perf_counter() - started)
    return seconds


def spread(values: list[float], digits: int = 1) -> str:
    """The median, then the least and the most."""
    middle, least, most = statistics.median(values), min(values), max(values)
    return f"{middle:.{digits}f} ({least:.{digits}f}–{most:.{digits}f})"


def conditions(*packages: str) -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "transformers", *packages))
    return (
        f"{model[1] if model else platform.processor()}, {torch.get_num_threads()} threads, "
        f"{coquant.kernels.backend()} kernels; {versions}; commit {COMMIT}; "
        f"{datetime.date.today()}. Made by `{command()}`."
    )


def checkpoint_bytes(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.glob("*.safetensors"))


def table(rows: list[dict[str, Any]]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    cells = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in cells)


def publish(name: str, *paragraphs: str, folder: Path = RESULTS) -> None:
    text = "\n\n".join(paragraphs) + "\n"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.md").write_text(text, encoding="utf-8")
    print(text)


def random_llama(folder: Path, **shape: Any) -> Path:
    """Random bf16 weights, unless the folder has some. They show speed and memory only."""
    if not (folder / "config.json").exists():
        torch.manual_seed(0)
        with torch.device("meta"):
            model = AutoModelForCausalLM.from_config(LlamaConfig(**shape), dtype=torch.bfloat16)
        model.to_empty(device="cpu").tie_weights()
        for parameter in model.parameters():
            random = torch.randn(parameter.shape) * 0.02 if parameter.dim() > 1 else torch.ones(1)
            parameter.data.copy_(random)
        model.save_pretrained(folder)
    return folder


def peak_bytes() -> int:
    """The most memory that this process has had resident, mapped files included. Linux only."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])
