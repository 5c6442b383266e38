"""The models that bench/speed.py times, each called as its users call it."""

import time
from pathlib import Path
from typing import Any

import coquant  # isort: skip
import torch
from torchao.quantization import quantize_
from transformers import AutoModelForCausalLM, DynamicCache

from bench.peers import TORCHAO, stored_bytes, torchao_model

RECIPES, LLAMA_CPP = ("default", "w4a8"), "llama.cpp Q4_0"


def prepare(name: str, source: str, work: Path) -> None:
    """Converts the model, unless `work` has the result."""
    kind = name.removesuffix(", compiled")
    if kind in RECIPES and not (work / kind).exists():
        model = AutoModelForCausalLM.from_pretrained(source)
        calibration = coquant.calibrate(model, torch.randint(1000, (2, 256)))
        quantize_(model, coquant.coquant_config(calibration, kind))
        model.save_pretrained(work / kind)
    if name == LLAMA_CPP and not (work / "q4_0.gguf").exists():
        from bench.llama_cpp_peer import write_q4_0

        write_q4_0(AutoModelForCausalLM.from_pretrained(source), work / "q4_0.gguf")


def load(name: str, source: str, work: Path) -> Any:
    if name != LLAMA_CPP:
        return Generator(name, source, work)
    from bench.llama_cpp_peer import LlamaCpp

    return LlamaCpp(work / "q4_0.gguf")


def _best_dtype(kind: str) -> torch.dtype:
    """torchao's weight-only kernel is fast only in bf16. Its other configuration ends in a float
    product, which in bf16 is five times slower on a CPU without those instructions."""
    native = torch.cpu.get_capabilities().get("avx512_bf16")
    slow_in_bf16 = kind in TORCHAO and "weight-only" not in kind and not native
    return torch.float32 if kind == "fp32" or slow_in_bf16 else torch.bfloat16


class Generator:
    """A transformers model."""

    def __init__(self, name: str, source: str, work: Path) -> None:
        kind = name.removesuffix(", compiled")
        if kind in RECIPES:
            model: Any = coquant.load(work / kind)
            self.bytes, self.eager = coquant.footprint(model).total_bytes, model.forward
            self.model = model if kind == name else coquant.compile(model)
            return
        model = AutoModelForCausalLM.from_pretrained(source, dtype=_best_dtype(kind))
        if kind in TORCHAO:
            model = torchao_model(model, TORCHAO[kind](), head=True)[0]
        self.model, self.eager = model, model.forward
        read = [p for p in model.parameters() if p is not model.get_input_embeddings().weight]
        self.bytes = sum(map(stored_bytes, {*read, model.get_output_embeddings().weight}))
        if kind != name:
            model.forward = torch.compile(model.forward, dynamic=True)

    def run(self, batch: int, history: int, prompt: int, new: int, patience: float) -> list[float]:
        """The times at which it starts, and at which each new token is ready. It stops early
        once it has taken `patience` seconds and a few steps."""
        ids = torch.randint(1000, (batch, history + prompt))
        options = {"cache": self._cache(batch, history)} if history else {}
        times = [time.perf_counter()]

        def clock(ids: torch.Tensor, *_: Any, **__: Any) -> torch.Tensor:
            times.append(time.perf_counter())
            return torch.full((len(ids),), len(times) > 8 and times[-1] - times[3] > patience)

        options |= {"do_sample": False, "eos_token_id": None, "pad_token_id": 0}
        self.model.generate(
            ids,
            attention_mask=torch.ones_like(ids),
            max_new_tokens=new,
            stopping_criteria=[clock],
            **options,
        )
        return times

    @torch.no_grad()
    def _cache(self, batch: int, length: int) -> Any:
        """A history repeated from a few tokens, since only the decoding after it is timed."""
        cache, short = DynamicCache(), self.eager(torch.randint(1000, (1, 4))).cache
        for index, layer in enumerate(short.layers):
            rows = (t.repeat(batch, 1, length // 4, 1) for t in (layer.keys, layer.values))
            cache.update(*rows, index)
        return cache
