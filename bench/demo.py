"""Quantizes distilgpt2 on text that it writes itself, and prints it beside the float model."""

import copy
import statistics
import sys
from functools import partial

import coquant  # isort: skip
import torch
from torchao.quantization import quantize_
from transformers import AutoModelForCausalLM, AutoTokenizer

from bench.lib.common import race
from coquant.data.sampling import sample_windows
from coquant.evaluation.likelihood import evaluate

NAME, PROMPT, NEW = "distilbert/distilgpt2", "The best way to learn a language is", 40


def say(step: str) -> None:
    print(f"==> {step}", file=sys.stderr, flush=True)


def main() -> None:
    say(f"Loading {NAME}")
    original, tokenizer = (
        AutoModelForCausalLM.from_pretrained(NAME),
        AutoTokenizer.from_pretrained(NAME),
    )
    say("Calibrating and quantizing")
    model = copy.deepcopy(original)
    quantize_(model, coquant.coquant_config(coquant.calibrate(model, samples=32, seq_len=256)))

    models, inputs = {"float": original, "coquant": model}, tokenizer(PROMPT, return_tensors="pt")
    options = {"min_new_tokens": NEW, "max_new_tokens": NEW, "no_repeat_ngram_size": 2}
    writers = {
        name: partial(
            own.generate, **inputs, **options, do_sample=False, pad_token_id=tokenizer.eos_token_id
        )
        for name, own in models.items()
    }
    say("Measuring both models")
    unseen = sample_windows(original, 8, 128, seed=1, tokenizer=tokenizer)
    divergence = {"float": 0.0, "coquant": evaluate(model, unseen, original)["kl"]}
    seconds = race(writers, 5)

    print(f"\n{NAME}: {torch.get_num_threads()} threads, {coquant.kernels.backend()} kernels")
    print(f"{'':10}{'MB':>8}{'KL':>8}{'tokens/s':>10}")
    for name, own in models.items():
        size, speed = (
            coquant.footprint(own).total_bytes / 1e6,
            NEW / statistics.median(seconds[name]),
        )
        print(f"{name:10}{size:8.0f}{divergence[name]:8.3f}{speed:10.0f}")
    for name, write in writers.items():
        print(f"\n{name}: {' '.join(tokenizer.decode(write()[0]).split())}")


if __name__ == "__main__":
    main()
