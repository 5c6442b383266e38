"""The models that bench/speed/generation.py times, each called as its users call it."""

import copy
import time
from ctypes import CDLL
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import coquant  # isort: skip
import torch
from torchao.quantization import quantize_
from transformers import AutoConfig, AutoModelForCausalLM, DynamicCache

from bench.lib.peers.llama_cpp import LlamaCpp, build, quantize, write_floats
from bench.lib.peers.torchao_int4 import TORCHAO, stored_bytes, torchao_model
from bench.lib.provenance import stored

RECIPES = ("default", "w4a8")
LLAMA_CPP = "llama.cpp Q4_0"
FORKS = ("ik_llama.cpp Q4_0", "ik_llama.cpp Q4_0, repacked")


@dataclass(frozen=True)
class Setting:
    source: str  # the float model
    work: Path  # keeps the converted ones
    llama_cpp: Path | None  # where each is installed
    ik_llama_cpp: Path | None
    random: bool  # then one block is quantized, and stands for all

    def library(self, name: str) -> CDLL:
        fork = name in FORKS
        if (prefix := self.ik_llama_cpp if fork else self.llama_cpp) is None:
            raise ValueError(f"{name} needs {'--ik-llama-cpp' if fork else '--llama-cpp'}.")
        return build(prefix.resolve(), self.work / f"peer-{name.replace(' ', '')}.so", fork)


def prepare(name: str, setting: Setting) -> None:
    """Converts the model, unless the work folder has the result."""
    kind, work = name.removesuffix(", compiled"), setting.work
    if kind in RECIPES and not stored(work, kind).exists():
        fewer = {"num_hidden_layers": 1} if setting.random else {}
        model = AutoModelForCausalLM.from_pretrained(setting.source, **fewer)
        dtype = model.dtype
        calibration = coquant.calibrate(model.float(), torch.randint(1000, (2, 256)))
        quantize_(model, coquant.coquant_config(calibration, kind))
        if setting.random:
            _repeat_block(model, AutoConfig.from_pretrained(setting.source).num_hidden_layers)
        model.to(dtype).save_pretrained(stored(work, kind))
    if name in (LLAMA_CPP, *FORKS) and not (work / "q4_0.gguf").exists():
        model = AutoModelForCausalLM.from_pretrained(setting.source)
        write_floats(model, floats := work / "float.gguf")
        quantize(setting.library(LLAMA_CPP), floats, work / "q4_0.gguf", "Q4_0", importance={})
        floats.unlink()


def _repeat_block(model: Any, count: int) -> None:
    """Each copy has tensors and sites of its own, so that a step reads as many bytes."""
    blocks = model.model.layers
    for index in range(1, count):
        blocks.append(block := copy.deepcopy(blocks[0], {id(model.config): model.config}))
        block.self_attn.layer_idx = index
        for weight in block.parameters():
            if isinstance(weight, coquant.SubspaceQuantizedTensor):
                site, *rest = weight.site_format
                weight.site_format = (site.replace(".0.", f".{index}."), *rest)
    model.config.num_hidden_layers = count


def load(name: str, setting: Setting) -> "Generator | LlamaCpp":
    if name in (LLAMA_CPP, *FORKS):
        return LlamaCpp(setting.library(name), setting.work / "q4_0.gguf", "repacked" in name)
    return Generator(name, setting.source, setting.work)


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
            model: Any = coquant.load(stored(work, kind))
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


class Checkpoint(Generator):
    """A saved model, as it opens."""

    def __init__(self, folder: Path) -> None:
        self.model = coquant.load(folder)
        self.bytes, self.eager = coquant.footprint(self.model).total_bytes, self.model.forward
