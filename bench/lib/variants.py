"""A model of any kind beside its quantized variants, ours and torchao's."""

import argparse
import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import coquant  # isort: skip
import torch
import torch.nn.functional as F
from torch import nn
from torchao.quantization import (
    Int8WeightOnlyConfig,
    IntxWeightOnlyConfig,
    PerAxis,
    quantize_,
)

from bench.lib.peers.torchao_int4 import TORCHAO, stored_bytes
from bench.lib.provenance import stored
from coquant.data.files import read_source
from coquant.evaluation.likelihood import WIKITEXT

FLOAT = "fp32"
OURS: dict[str, dict[str, Any]] = {"default": {}, "w4a8": {"recipe": "w4a8"}}
INT4, INT8 = "torchao int4 weight-only", "torchao int8 weight-only"
PEERS = (
    "torchao packs every linear. Its token embeddings are int8, its smallest form for them, and a "
    "tied head shares them. Its int4 has groups of 32, and is timed in bf16, which its kernel "
    "needs; its quality is that of the same weights in float32."
)


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--calibration", default=f"{WIKITEXT}:train")
    result.add_argument("--test", default=f"{WIKITEXT}:test")
    result.add_argument("--work", type=Path, default=Path("build/bench"), help="keeps checkpoints")
    return result


def paragraphs(source: str, count: int, words: int) -> list[str]:
    """The starts of paragraphs from all over the source, without WikiText's escapes."""
    text = "\n".join(map(str, read_source(source, None, 2**21, "test")))
    for escaped, plain in {" @-@ ": "-", " @.@ ": ".", " @,@ ": ",", " ,": ",", " .": "."}.items():
        text = text.replace(escaped, plain)
    long = [line.split() for line in text.splitlines() if "<unk>" not in line]
    long = [line for line in long if len(line) >= words]
    if len(long) < count:
        raise ValueError(f"{source} has fewer than {count} paragraphs of {words} words.")
    return [" ".join(line[:words]) for line in long[:: len(long) // count][:count]]


def variants(original: Any, data: Any, work: Path, ours: dict[str, Any] = OURS) -> dict[str, Any]:
    """Ours are calibrated on `data`, unless `work` has them."""
    folders = {name: stored(work, Path(original.name_or_path).name) / name for name in ours}
    if not all(folder.exists() for folder in folders.values()):
        calibration = coquant.calibrate(original, data)
        for name, folder in folders.items():
            model = copy.deepcopy(original)
            quantize_(
                model, coquant.coquant_config(replace(calibration, model=model), **ours[name])
            )
            model.save_pretrained(folder)
    peers = {
        INT4: packed_by_torchao(copy.deepcopy(original).bfloat16(), TORCHAO[INT4]()),
        INT8: packed_by_torchao(copy.deepcopy(original), Int8WeightOnlyConfig()),
    }
    return {FLOAT: original} | {name: coquant.load(f) for name, f in folders.items()} | peers


def packed_by_torchao(model: Any, config: Any) -> Any:
    rows = getattr(model.config, "vocab_size", None)
    tables = [m for m in model.modules() if isinstance(m, nn.Embedding) and len(m.weight) == rows]
    sharers = [m for m in model.modules() if tables and _weight(m) is tables[0].weight]
    quantize_(model, config, lambda m, _: isinstance(m, nn.Linear) and m not in sharers)
    if tables:
        by_row = IntxWeightOnlyConfig(torch.int8, PerAxis(0))
        quantize_(model, by_row, lambda module, _: module is tables[0])
        for module in sharers:
            module.weight = tables[0].weight
    return model


def int4_in_floats(packed: Any, original: Any) -> Any:
    """What torchao's int4 weights stand for, run in float32. Without native bf16 that is several
    times faster, and it can only flatter the peer."""
    model = copy.deepcopy(original)
    for name, layer in model.named_modules():
        weight = _weight(packed.get_submodule(name))
        if hasattr(weight, "scale_and_zero"):  # it has no dequantize()
            scale, zero = weight.scale_and_zero.permute(2, 1, 0)[..., None]
            groups = layer.weight.bfloat16().unflatten(1, (scale.shape[1], -1))
            levels = ((groups - (zero - 8 * scale)) / scale).round().clamp(0, 15).float() - 8
            layer.weight = nn.Parameter((levels * scale + zero).flatten(1))
            row = torch.randn(1, weight.shape[1], dtype=torch.bfloat16)
            expected = F.linear(row, weight).float()
            assert (F.linear(row.float(), layer.weight) - expected).norm() < 0.01 * expected.norm()
        elif hasattr(weight, "qdata"):
            layer.weight = nn.Parameter(weight.dequantize().float())
    return model


def _weight(module: nn.Module) -> Any:
    return getattr(module, "weight", None)


def megabytes(model: Any) -> str:
    if hasattr(model, "coquant_record"):
        return f"{coquant.footprint(model).total_bytes / 1e6:.1f}"
    return f"{sum(map(stored_bytes, (*model.parameters(), *model.buffers()))) / 1e6:.1f}"


def mean_and_error(values: list[float], digits: int = 4) -> str:
    x = torch.tensor(values)
    return f"{x.mean():.{digits}f} ± {x.std() / len(x) ** 0.5:.{digits}f}"
