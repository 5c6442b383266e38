"""Time and peak memory of `coquant quantize`, on models with random weights.

    python -m bench.scale WORK_FOLDER [--only NAME ...]

Finished runs are kept in WORK_FOLDER, and all of them go into the table.
"""

import argparse
import json
import random
import subprocess
import sys
import time
from pathlib import Path

from bench.common import LLAMA_1B, conditions, publish, random_llama, table  # isort: skip
from transformers import AutoTokenizer, ByT5Tokenizer

from bench.provenance import stored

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
_COMMAND = """
import sys
from bench.common import peak_bytes
from coquant.cli import main
assert main(sys.argv[1:]) == 0
print(peak_bytes())
"""


def run(name: str, work: Path) -> dict[str, str | int]:
    shape, samples = RUNS[name]
    source, data = random_llama(work / name / "float", **shape), work / "data.txt"
    tokenizer, generator = AutoTokenizer.from_pretrained("distilbert/distilgpt2"), random.Random(0)
    (tokenizer if shape["vocab_size"] >= len(tokenizer) else ByT5Tokenizer()).save_pretrained(
        source
    )
    data.write_text(
        tokenizer.decode(generator.choices(range(256, 50000), k=100_000)), encoding="utf-8"
    )
    arguments = [
        source,
        "-o",
        work / name / "default",
        "--data",
        data,
        "--samples",
        samples,
        "--overwrite",
    ]
    started = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, "-c", _COMMAND, "quantize", *map(str, arguments)]
    )
    sizes = (
        shape[key]
        for key in ("num_hidden_layers", "hidden_size", "intermediate_size", "vocab_size")
    )
    return {
        "": name,
        "blocks, hidden, feed-forward, vocabulary": ", ".join(map(str, sizes)),
        "windows": samples,
        "seconds": round(time.perf_counter() - started),
        "peak GB": f"{int(output.split()[-1]) / 1e9:.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--only", nargs="+", choices=RUNS, default=RUNS)
    options = parser.parse_args()
    for name in options.only:
        row = run(name, options.work)
        stored(options.work, f"{name}.json").write_text(json.dumps(row))
    finished = [path for name in RUNS if (path := stored(options.work, f"{name}.json")).exists()]
    publish(
        "scale",
        "# Scale",
        f"{conditions()} The whole command, imports and mapped files included, on bf16 models.",
        table([json.loads(path.read_text()) for path in finished]),
    )


if __name__ == "__main__":
    main()
