"""What it costs to quantize with no data, against a data file of as many tokens.

python -m bench.speed.own_text [--model MODEL]
"""

import argparse
import time

import coquant  # isort: skip
import torch
from torchao.quantization import quantize_
from transformers import AutoModelForCausalLM

from bench.lib.common import conditions, publish, table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    name = parser.parse_args().model
    model = AutoModelForCausalLM.from_pretrained(name)
    coquant.kernels.backend()  # builds them, if need be
    coquant.calibrate(model, samples=1, seq_len=2)  # and this imports what sampling needs
    started = time.process_time()
    windows = [batch.tokens for batch in coquant.calibrate(model).batches]
    sampled = time.process_time()
    quantize_(
        model, coquant.coquant_config(coquant.calibrate(model, torch.cat(windows), own_text=False))
    )
    sampling, rest = sampled - started, time.process_time() - sampled
    row = {"sampling, s": f"{sampling:.1f}", "with data, s": f"{rest:.1f}"}
    publish(
        "own-text",
        "# Quantizing with no data",
        f"`default` on {name}, in {model.dtype}. CPU time of one run. {conditions()}",
        table([row | {"no data over data": f"{1 + sampling / rest:.2f}×"}]),
    )


if __name__ == "__main__":
    main()
