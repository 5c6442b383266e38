"""What the activations' width costs a reply, from one checkpoint opened at several widths.

python -m bench.accuracy.replies CHECKPOINT --against FLOAT_MODEL [--test FILE]
"""

import argparse
import time
from pathlib import Path

import coquant  # isort: skip
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer

from bench.lib.common import RESULTS, conditions, publish, table
from coquant.evaluation.likelihood import WIKITEXT, read_windows

WINDOWS, PROMPT, REPLY = 8, 384, 128
WIDTHS = (4, (4, 8), 5, 8)


def reply_logits(model: nn.Module, ids: Tensor) -> tuple[Tensor, float, float]:
    """`[windows, REPLY, vocabulary]`, from one call a position; and both parts' seconds."""
    started = time.process_time()
    cache = model(ids[:, :PROMPT], logits_to_keep=1).cache
    read = time.process_time()
    steps = [model(token, cache=cache).logits for token in ids[:, PROMPT:].split(1, 1)]
    return torch.cat(steps, 1), read - started, time.process_time() - read


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("--against", required=True)
    parser.add_argument("--name", help="for the results' folder (default: the float model's)")
    parser.add_argument("--test", default=f"{WIKITEXT}:test")
    options = parser.parse_args()
    tokenizer = AutoTokenizer.from_pretrained(options.against)
    ids = torch.stack(read_windows(options.test, tokenizer, WINDOWS, PROMPT + REPLY))
    original = AutoModelForCausalLM.from_pretrained(options.against, dtype=torch.float32)
    exact = [original(row[None], logits_to_keep=REPLY).logits[0].log_softmax(-1) for row in ids]
    del original
    rows = []
    for bits in WIDTHS:
        model = coquant.load(options.checkpoint, dtype=torch.float32, activation_bits=bits)
        logits, reading, replying = reply_logits(model, ids)
        pairs = zip(logits.log_softmax(-1), exact, strict=True)
        kl = torch.stack([F.kl_div(q, p, reduction="batchmean", log_target=True) for q, p in pairs])
        rows.append(
            {
                "activation_bits": bits,
                "the reply's KL": f"{kl.mean():.4f} ± {kl.std() / len(kl) ** 0.5:.4f}",
                "prompts, CPU s": f"{reading:.1f}",
                "replies, CPU s": f"{replying:.1f}",
            }
        )
    name = options.name or Path(options.against).name
    publish(
        "replies",
        f"# {name}: the activations' width",
        f"A checkpoint of {coquant.footprint(model).total_bytes / 1e6:.1f} MB, on {WINDOWS} "
        f"windows of {Path(options.test).name} in one batch: {PROMPT} tokens as a prompt, then "
        f"{REPLY} one at a time. Errors are standard errors over the windows; times are of one "
        "run. " + conditions(),
        table(rows),
        folder=RESULTS / name,
    )


if __name__ == "__main__":
    main()
