"""The linears and the attention of Llama-3.2-1B, against torch's own in the same run.

    python -m bench.speed.kernels [--device cuda] [--widths]

Each call cycles through 16 layers, so that the operands come from memory and not from a cache.
With --widths, the product alone at each stored width.
"""

import argparse
import copy
import multiprocessing
import statistics
from functools import partial
from operator import truediv
from typing import Any, NamedTuple

import psutil
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchao.quantization import quantize_
from transformers import DynamicCache, LlamaConfig, LlamaForCausalLM

import coquant
from bench.lib.common import LLAMA_1B, conditions, publish, race, spread, table
from coquant.cache.layers import PackingCache
from coquant.formats import trellis
from coquant.formats.levels import STORED_WIDTHS
from coquant.formats.packing import packed_dtype, packed_shape
from coquant.kernels import ops

LAYERS = 16


class Format(NamedTuple):
    bits: int
    is_trellis: bool


def one_block(**changes: Any) -> tuple[Any, Any]:
    """A float block and its quantized copy, from random tokens: only speed is measured."""
    torch.manual_seed(0)
    config = LlamaConfig(**LLAMA_1B | {"num_hidden_layers": 1, "vocab_size": 1024} | changes)
    original = LlamaForCausalLM(config).eval()
    model = copy.deepcopy(original)
    calibration = coquant.calibrate(model, torch.randint(1024, (1, 64)))
    quantize_(model, coquant.coquant_config(calibration, head_bits=None))
    return original.model.layers[0], model.model.layers[0]


def linears(blocks: tuple[Any, Any], device: str) -> list[dict[str, Any]]:
    """Eager calls, so each of the seven linears transforms and quantizes its own input."""
    stacks = {
        name: [
            m
            for _ in range(LAYERS)
            for m in copy.deepcopy(block).to(device).modules()
            if isinstance(m, nn.Linear)
        ]
        for name, block in zip(("fp32", "coquant"), blocks, strict=True)
    }

    def run(layers: list[nn.Linear], inputs: dict[int, Tensor]) -> None:
        for layer in layers:
            layer(inputs[layer.in_features])

    rows = []
    for tokens, rounds in ((1, 15), (8, 5), (512, 3)):
        inputs = {width: torch.randn(tokens, width, device=device) for width in (2048, 8192)}
        seconds = race(
            {name: partial(run, layers, inputs) for name, layers in stacks.items()}, rounds
        )
        rows.append({"tokens": tokens, **_compare(seconds, 1e3, "ms")})
    return rows


def widths(device: str) -> list[dict[str, Any]]:
    """A feed-forward layer's two shapes in turn, with an eighth of the inputs high. Every width has
    about 128 MB of codes, and both subspaces have that width. A share is of the 4-bit scalar
    codes' rate or, for trellis codes, of the scalar codes' at their width."""

    def weight(outputs: int, width: int, kind: Format) -> tuple[int, list[list[Any]]]:
        shapes = (packed_shape(outputs, n, kind.bits) for n in (width // 8 * 7, width // 8))
        codes = [torch.randint(256, s, dtype=torch.uint8).view(packed_dtype(*kind)) for s in shapes]
        return width, [[t.to(device)] for t in (*codes, torch.rand(3, outputs))] + [[None]]

    def run(weights: list[tuple[int, Any]], bits: int, inputs: dict[int, Tensor]) -> None:
        for width, lists in weights:
            steps = inputs[width].new_ones(len(inputs[width]), 2, dtype=torch.float32)
            ops.product(inputs[width], steps, *lists, width // 8, bits, torch.float32)

    shapes, size = ((8192, 2048), (2048, 8192)), 8192 * 2048
    formats = [Format(bits, False) for bits in STORED_WIDTHS]
    formats = sorted(formats + [Format(bits, True) for bits in trellis.WIDTHS])
    stacks = {f: [weight(*s, f) for s in shapes * (32 // f.bits)] for f in formats}
    rows = {
        f: {"stored bits": f.bits, "codes": "trellis" if f.is_trellis else "scalar"}
        for f in formats
    }
    for tokens, rounds, count in ((1, 25, None), (256, 5, 2)):
        for activation_bits, deviation in ((4, 3), (8, 33)):  # of a Gaussian's codes
            normal = {n: torch.randn(tokens, n, device=device) * deviation for n in (2048, 8192)}
            inputs = {n: x.round().clamp(-127, 127).to(torch.int8) for n, x in normal.items()}
            seconds = race(
                {f: partial(run, w[:count], f.bits, inputs) for f, w in stacks.items()}, rounds
            )
            weights = {f: len(stacks[f][:count]) * size / 1e9 for f in formats}
            work = {f: n * (f.bits / 8 if tokens == 1 else 2 * tokens) for f, n in weights.items()}
            rates = {f: [work[f] / s for s in seconds[f]] for f in formats}
            for f, row in rows.items():
                unit = "one token, GB/s" if tokens == 1 else f"{tokens} tokens, GOP/s"
                row[f"A{activation_bits}: {unit}"] = spread(rates[f], int(tokens == 1))
                if tokens == 1:
                    peer = Format(f.bits if f.is_trellis else 4, False)
                    share = statistics.median(map(truediv, rates[f], rates[peer]))
                    row[f"A{activation_bits}: share"] = f"{share:.0%}"
    return list(rows.values())


def attention(codec: Any, device: str) -> list[dict[str, Any]]:
    """One decoding step. torch gets each group's queries as rows of one head, its fastest form."""
    rows, query = [], torch.randn(1, 32, 1, 64, device=device)

    def floats(caches: list[Tensor]) -> None:
        grouped = query.view(1, 8, 4, 64).to(caches[0].dtype)
        for keys, values in caches:
            F.scaled_dot_product_attention(grouped, keys, values)

    def packed(caches: list[tuple[Tensor, Tensor]]) -> None:
        for keys, values in caches:
            codec.attend(query, keys, values, None, 0.125, 0.0, False)

    for length in (1000, 4000, 8192, 16000, 32000):
        history = torch.randn(2, 1, 8, length, 64, device=device)
        contenders = {
            "fp32": partial(floats, [history.clone() for _ in range(LAYERS)]),
            "bf16": partial(floats, [history.bfloat16() for _ in range(LAYERS)]),
            "coquant": partial(packed, [codec.pack(*history) for _ in range(LAYERS)]),
        }
        seconds = race(contenders, 9)
        per_token = statistics.median(seconds["coquant"]) / LAYERS / length * 1e9
        rows.append(
            {
                "cached tokens": length,
                **_compare(seconds, 1e6 / LAYERS, "µs"),
                "ns per token": round(per_token),
            }
        )
    return rows


def _compare(seconds: dict[str, list[float]], factor: float, unit: str) -> dict[str, str]:
    medians = {name: statistics.median(values) for name, values in seconds.items()}
    ours = medians.pop("coquant")
    times = {
        f"{name}, {unit}": spread([s * factor for s in values]) for name, values in seconds.items()
    }
    return times | {"speed-up": f"{min(medians.values()) / ours:.2f}×"}


def cache_megabytes(codec: Any) -> float:
    """How much a process grows while it caches 8,192 tokens; in fp16 if there is no codec."""
    cache, step = DynamicCache(), torch.randn(2, 1, 8, 64, 64).half()
    writer = cache if codec is None else PackingCache(cache, codec)
    writer.update(*step, LAYERS)  # loads the kernels
    before = psutil.Process().memory_info().rss
    for _ in range(8192 // 64):
        for layer in range(LAYERS):
            writer.update(*step, layer)
    return (psutil.Process().memory_info().rss - before) / 1e6


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument("--widths", action="store_true")
    options = parser.parse_args()
    device = options.device
    if device == "cuda" and not torch.cuda.is_available():
        print("Skipped: there is no CUDA GPU.")
        return
    target = coquant.kernels.backend() if device == "cpu" else device
    if options.widths:
        method = f"{conditions()} {widths.__doc__} A4 and A8 are the activations' bits."
        method = " ".join(method.split()) + " Medians, with the range; the widths take turns."
        publish(f"widths-{target}", "# The product at each width", method, table(widths(device)))
        return
    blocks = one_block()
    codec = blocks[1].self_attn.kv_codec
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        half, packed = pool.map(cache_megabytes, [None, codec], chunksize=1)
    publish(
        f"kernels-{target}",
        "# Kernels at Llama-3.2-1B's shape",
        conditions()
        + (f" {torch.cuda.get_device_name()}." if device == "cuda" else "")
        + " Medians, with the range.",
        "All 16 layers' linears, transform and quantization included:",
        table(linears(blocks, device)),
        "One layer's attention in one decoding step, against the faster float cache:",
        table(attention(codec.to(device), device)),
        f"8,192 cached tokens grow the process by {packed:.0f} MB, against {half:.0f} MB in fp16.",
    )


if __name__ == "__main__":
    main()
