"""What a LoRA adapter gains on the packed distilgpt2, beside what it gains on the float one.

python -m bench.accuracy.lora [--calibration SOURCE] [--test SOURCE] [--steps N]
"""

import copy
import time
from typing import Any

import coquant  # isort: skip
import peft
import torch
from torch import Tensor
from torchao.quantization import quantize_
from tqdm.auto import tqdm
from transformers import AutoModelForCausalLM, AutoTokenizer, get_linear_schedule_with_warmup

from bench.lib.common import conditions, publish, table
from bench.lib.variants import mean_and_error, megabytes, parser
from coquant.evaluation.likelihood import read_windows

NAME = "distilbert/distilgpt2"
LENGTH, RANK, RATE, TEST_WINDOWS = 64, 8, 1e-3, 32


@torch.no_grad()
def losses(model: Any, windows: list[Tensor]) -> Tensor:
    return torch.stack([model.eval()(ids[None], labels=ids[None]).loss for ids in windows])


def train(model: Any, windows: list[Tensor]) -> Any:
    """Without dropout, so that two runs differ only in their frozen model."""
    torch.manual_seed(0)
    config = peft.LoraConfig(r=RANK, lora_alpha=2 * RANK, target_modules="all-linear")
    model = peft.get_peft_model(model, config).eval()
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], RATE)
    schedule = get_linear_schedule_with_warmup(optimizer, len(windows) // 20, len(windows))
    for index in tqdm(torch.randperm(len(windows)).tolist(), "Training"):
        ids = windows[index][None]
        model(ids, labels=ids, use_cache=False).loss.backward()
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
    return model


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--steps", type=int, default=200)
    options, tokenizer = arguments.parse_args(), AutoTokenizer.from_pretrained(NAME)
    windows = read_windows(options.calibration, tokenizer, options.steps, LENGTH)
    test = read_windows(options.test, tokenizer, TEST_WINDOWS, LENGTH)
    packed = AutoModelForCausalLM.from_pretrained(NAME)
    calibration = coquant.calibrate(packed, torch.stack(windows[::3]))
    models = {"fp32": copy.deepcopy(packed), "default": packed}
    quantize_(packed, coquant.coquant_config(calibration))
    rows, before, after = [], {}, {}
    for name, model in models.items():
        size, before[name], started = megabytes(model), losses(model, test), time.process_time()
        adapted = train(model, windows)
        step = (time.process_time() - started) / len(windows)
        after[name] = losses(adapted, test)
        rows.append(
            {
                "frozen model": name,
                "MB": size,
                "loss before": f"{before[name].mean():.3f}",
                "loss after": f"{after[name].mean():.3f}",
                "gain": mean_and_error((before[name] - after[name]).tolist(), 3),
                "CPU seconds a step": f"{step:.2f}",
            }
        )
    own, strict = (
        (before[start] - after["default"]).mean() / (before["fp32"] - after["fp32"]).mean()
        for start in ("default", "fp32")
    )
    method = (
        f"Rank {RANK} on every block linear, {len(windows)} steps of {LENGTH} tokens, AdamW at "
        f"{RATE} with linear decay. Losses are nats a token on {len(test)} × {LENGTH} held-out "
        f"tokens. {conditions('peft')}"
    )
    shares = (
        f"The packed model gains {own:.0%} of what the float model gains. Counted from the float "
        f"model's first loss, so that undoing the rounding earns nothing, it gains {strict:.0%}."
    )
    publish("lora", f"# LoRA on {NAME}", method, table(rows), shares)


if __name__ == "__main__":
    main()
