"""What it costs to quantize with no data, against a data file of as many tokens.

    python -m bench.own_text [--layers N]

The model has SmolLM2-135M's shape, with random bf16 weights. Fewer than its 30 layers get as small
a share of its vocabulary, so that every stage shrinks alike.
"""

import argparse
import time

import coquant  # isort: skip
import torch
from torchao.quantization import quantize_
from transformers import AutoModelForCausalLM, LlamaConfig

from bench.common import conditions, publish, table

LAYERS, VOCABULARY = 30, 49152


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layers", type=int, default=3)
    layers = parser.parse_args().layers
    config = LlamaConfig(
        hidden_size=576,
        intermediate_size=1536,
        num_hidden_layers=layers,
        num_attention_heads=9,
        num_key_value_heads=3,
        vocab_size=VOCABULARY * layers // LAYERS,
        tie_word_embeddings=True,
    )
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).eval()
    coquant.kernels.backend()  # builds them, if need be
    coquant.calibrate(model, samples=1, seq_len=2)  # and this imports what sampling needs
    started = time.process_time()
    windows = [batch.tokens for batch in coquant.calibrate(model).batches]
    sampled = time.process_time()
    quantize_(model, coquant.coquant_config(coquant.calibrate(model, torch.cat(windows))))
    sampling, rest = sampled - started, time.process_time() - sampled
    row = {"sampling, s": f"{sampling:.1f}", "with data, s": f"{rest:.1f}"}
    publish(
        "own-text",
        "# Quantizing with no data",
        f"`default` on {layers} of SmolLM2-135M's {LAYERS} layers and that share of its "
        f"vocabulary, with random bf16 weights. CPU time of one run. {conditions()}",
        table([row | {"no data over data": f"{1 + sampling / rest:.2f}×"}]),
    )


if __name__ == "__main__":
    main()
