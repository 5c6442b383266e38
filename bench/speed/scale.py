"""Time and peak memory of `coquant quantize`, on models with random weights.

    python -m bench.speed.scale WORK_FOLDER [--only NAME ...]

Finished runs are kept in WORK_FOLDER, and all of them go into the table.
"""

import argparse
import json
import random
import subprocess
import sys
import time
from pathlib import Path

import coquant  # isort: skip
from transformers import AutoTokenizer, ByT5Tokenizer

from bench.lib.common import LLAMA_1B, checkpoint_bytes, conditions, publish, random_llama, table
from bench.lib.provenance import stored

_SMALL = LLAMA_1B | {
    "hidden_size": 512,
    "intermediate_size": 1536,
    "num_attention_heads": 8,
    "num_key_value_heads": 2,
    "vocab_size": 50257,
}
_QWEN_14B = _SMALL | {
    "hidden_size": 5120,
    "intermediate_size": 13824,
    "num_attention_heads": 40,
    "num_key_value_heads": 8,
    "vocab_size": 384,  # bytes, so that the time is the block's and not the head's
}

# The model's shape, and the number of 512-token windows.
RUNS = {
    "small": (_SMALL | {"num_hidden_layers": 3}, 16),
    "10x-layers": (_SMALL | {"num_hidden_layers": 30}, 16),
    "10x-samples": (_SMALL | {"num_hidden_layers": 3}, 160),
    "Llama-3.2-1B": (LLAMA_1B, 16),
    "Qwen2.5-14B-block": (_QWEN_14B | {"num_hidden_layers": 1}, 16),
}
# Blocks, hidden and feed-forward widths of the models that are estimated from that one block.
LARGER = {"8B": (32, 4096, 14336), "14B": (48, 5120, 13824), "70B": (80, 8192, 28672)}
ESTIMATES = (
    "**Estimates**, from the block of Qwen2.5-14B's shape, without the head. Time is the number of "
    "blocks times that block's, scaled by anything from the number of weights to the cube of the "
    "widths. Memory follows the square of the feed-forward width."
)
Row = dict[str, str | int]
_COMMAND = """
import sys
from bench.lib.common import peak_bytes
from coquant.cli import main
assert main(sys.argv[1:]) == 0
print(peak_bytes())
"""


def run(name: str, work: Path) -> Row:
    shape, samples = RUNS[name]
    source, data = random_llama(work / name / "float", **shape), work / "data.txt"
    tokenizer, generator = AutoTokenizer.from_pretrained("distilbert/distilgpt2"), random.Random(0)
    (tokenizer if shape["vocab_size"] >= len(tokenizer) else ByT5Tokenizer()).save_pretrained(
        source
    )
    data.write_text(
        tokenizer.decode(generator.choices(range(256, 50000), k=100_000)), encoding="utf-8"
    )
    packed = work / name / "default"
    arguments = [source, "-o", packed, "--data", data, "--samples", samples, "--overwrite"]
    started = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", _COMMAND, "quantize", *map(str, arguments)]
    )
    seconds = round(time.perf_counter() - started)
    bits = coquant.footprint(coquant.load(packed)).block_bits_per_weight
    sizes = (
        shape[key]
        for key in ("num_hidden_layers", "hidden_size", "intermediate_size", "vocab_size")
    )
    return {
        "": name,
        "blocks, hidden, feed-forward, vocabulary": ", ".join(map(str, sizes)),
        "windows": samples,
        "seconds": seconds,
        "peak GB": f"{int(output.split()[-1]) / 1e9:.2f}",
        "checkpoint MB": f"{checkpoint_bytes(packed) / 1e6:.0f}",
        "bits per block weight": f"{bits:.2f}",
    }


def estimate(name: str, block: Row) -> Row:
    blocks, *widths = LARGER[name]
    measured = _QWEN_14B["hidden_size"], _QWEN_14B["intermediate_size"]
    growths = (work(*widths) / work(*measured) for work in (_weights, _cubes))
    hours = sorted(blocks * float(block["seconds"]) * growth / 3600 for growth in growths)
    return {
        "": name,
        "blocks, hidden, feed-forward": ", ".join(map(str, LARGER[name])),
        "hours": " to ".join(dict.fromkeys(f"{h:.0f}" for h in hours)),
        "peak GB": f"{float(block['peak GB']) * (widths[1] / measured[1]) ** 2:.0f}",
    }


def _weights(hidden: int, inner: int) -> int:
    """Of a block with eight key heads of 128."""
    return hidden * (2 * hidden + 2 * 8 * 128 + 3 * inner)


def _cubes(hidden: int, inner: int) -> int:
    """Of the widths of a block's four sites."""
    return 3 * hidden**3 + inner**3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--only", nargs="+", choices=RUNS, default=RUNS)
    options = parser.parse_args()
    for name in options.only:
        row = run(name, options.work)
        stored(options.work, f"{name}.json").write_text(json.dumps(row))
    files = {name: stored(options.work, f"{name}.json") for name in RUNS}
    rows = {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}
    method = f"{conditions()} The whole command, imports and mapped files included, on bf16 models."
    paragraphs = [method, table([*rows.values()])]
    if block := rows.get("Qwen2.5-14B-block"):
        paragraphs += ESTIMATES, table([estimate(name, block) for name in LARGER])
    publish("scale", "# Scale", *paragraphs)


if __name__ == "__main__":
    main()
