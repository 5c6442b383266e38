"""Each way of deploying a checkpoint: its KL to the float model, and its size.

python -m bench.runtimes CHECKPOINT FLOAT_MODEL [--test SOURCE] [--only TARGET ...]
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import coquant  # isort: skip
import torch
import torch.nn.functional as F
from transformers import AutoModelForCausalLM, AutoTokenizer

from bench.common import conditions, publish, table
from coquant.deploy.targets import TARGETS, write_program
from coquant.evaluation.likelihood import WIKITEXT, read_windows

RUNNER = Path(__file__).with_name("run_exported.py")


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("original")
    parser.add_argument("--name", help="for the result's file (default: the float model's)")
    parser.add_argument("--test", default=f"{WIKITEXT}:test")
    parser.add_argument(
        "--only", nargs="+", choices=["compile", *TARGETS], default=["compile", *TARGETS]
    )
    options = parser.parse_args()
    model, tokenizer = (
        coquant.load(options.checkpoint),
        AutoTokenizer.from_pretrained(options.original),
    )
    windows = torch.stack(read_windows(options.test, tokenizer, 4, 128))
    expected = AutoModelForCausalLM.from_pretrained(options.original)(windows).logits.log_softmax(
        -1
    )

    def divergence(logits: torch.Tensor) -> str:
        total = F.kl_div(logits.log_softmax(-1), expected, log_target=True, reduction="sum")
        return f"{total / windows.numel():.4f}"

    rows = [{"": "eager", "KL": divergence(model(windows).logits)}]
    for target in options.only:
        with tempfile.TemporaryDirectory() as folder:
            if target == "compile":
                logits, extra = coquant.compile(model)(windows).logits, {}
            else:
                write_program(model, path := Path(folder) / "model.pt2", target, max_length=128)
                exchange = Path(folder) / "tensors.pt"
                torch.save((list(windows.split(1)), []), exchange)
                subprocess.run([sys.executable, "-P", RUNNER, target, path, exchange], check=True)
                logits = torch.cat(torch.load(exchange))
                share = path.stat().st_size / coquant.footprint(model).total_bytes
                extra = {"of the footprint": f"{share:.2f}×"}
        rows.append({"": target, "KL": divergence(logits), **extra})
        print(rows[-1], file=sys.stderr)
    name = options.name or Path(options.original).name
    method = "4 windows of 128 test tokens. Each exported file runs in a new process."
    publish(f"runtimes-{name}", f"# Runtimes: {name}", f"{method} {conditions()}", table(rows))


if __name__ == "__main__":
    main()
