"""Exports a checkpoint for each runtime: how long that takes, the file's size, and its KL to the
float model. The exports stay in FOLDER, for `bench.speed.exported`; the same code adds to them.

python -m bench.speed.runtimes CHECKPOINT FLOAT_MODEL FOLDER [--test SOURCE] [--only TARGET ...]
"""

import argparse
import json
import os
from pathlib import Path

import coquant  # isort: skip
import torch
import torch.nn.functional as F
from transformers import AutoModelForCausalLM, AutoTokenizer

from bench.lib.common import conditions, publish, table
from bench.lib.provenance import stored
from coquant.evaluation.likelihood import WIKITEXT, read_windows
from coquant.exports.folder import write_folder
from coquant.exports.generate import Model
from coquant.exports.targets import TARGETS

FLOAT = "float-onnx"
WINDOWS, WINDOW, MAX_LENGTH = 4, 128, 256
METHOD = (
    f"A decoding step with room for {MAX_LENGTH} tokens, from the model in float32. Seconds are "
    f"CPU time, the compiler's included, once the model is loaded. KL is over {WINDOWS} windows of "
    f"{WINDOW} test tokens, each given to the saved file in two halves."
)


def cpu_seconds() -> float:
    return sum(os.times()[:4])


def exported_logits(model: Model, ids: list[int]) -> torch.Tensor:
    half = len(ids) // 2
    first, cache = model(ids[:half], 0, model.empty_cache())
    second, _ = model(ids[half:], half, cache)
    return torch.cat([torch.as_tensor(first), torch.as_tensor(second)], 1)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("original")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--name", help="for the result's file (default: the float model's)")
    parser.add_argument("--test", default=f"{WIKITEXT}:test")
    parser.add_argument("--only", nargs="+", choices=[*TARGETS, FLOAT], default=[*TARGETS, FLOAT])
    options = parser.parse_args()
    model = coquant.load(options.checkpoint, dtype=torch.float32)
    original = AutoModelForCausalLM.from_pretrained(options.original, dtype=torch.float32)
    tokenizer = AutoTokenizer.from_pretrained(options.original)
    windows = torch.stack(read_windows(options.test, tokenizer, WINDOWS, WINDOW))
    expected = original(windows).logits.log_softmax(-1)

    def divergence(logits: torch.Tensor) -> str:
        total = F.kl_div(logits.log_softmax(-1), expected, log_target=True, reduction="sum")
        return f"{abs(total) / windows.numel():.4f}"

    for name in options.only:
        source, target = (original, "onnx") if name == FLOAT else (model, name)
        folder, started = stored(options.folder, name), cpu_seconds()
        write_folder(source, tokenizer, folder, target, max_length=MAX_LENGTH)
        seconds, exported = cpu_seconds() - started, Model(folder, torch.get_num_threads())
        print(f"{name}: {seconds:.0f} s", flush=True)
        logits = torch.cat([exported_logits(exported, ids) for ids in windows.tolist()])
        size = (folder / exported.about["file"]).stat().st_size
        row = {"KL": divergence(logits), "MB": f"{size / 1e6:.1f}", "export, s": f"{seconds:.0f}"}
        (folder / "row.json").write_text(json.dumps({"": name, **row}))
        del exported
    size = coquant.footprint(model).total_bytes
    rows = [{"": "eager", "KL": divergence(model(windows).logits), "MB": f"{size / 1e6:.1f}"}]
    files = (stored(options.folder, name) / "row.json" for name in (*TARGETS, FLOAT))
    rows += [json.loads(file.read_text()) for file in files if file.exists()]
    name = options.name or Path(options.original).name
    publish(f"runtimes-{name}", f"# Runtimes: {name}", f"{METHOD} {conditions()}", table(rows))


if __name__ == "__main__":
    main()
