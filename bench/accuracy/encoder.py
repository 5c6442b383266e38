"""The accuracy of a quantized encoder: DistilBERT's masked-word predictions.

python -m bench.accuracy.encoder [--calibration SOURCE] [--test SOURCE]
"""

import argparse
import copy

import coquant  # isort: skip
import torch
from torchao.quantization import quantize_
from transformers import AutoModelForMaskedLM, AutoTokenizer

from bench.lib.common import conditions, publish, table
from coquant.evaluation.likelihood import WIKITEXT, read_windows

NAME = "distilbert/distilbert-base-uncased"


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calibration", default=f"{WIKITEXT}:train")
    parser.add_argument("--test", default=f"{WIKITEXT}:test")
    options, tokenizer = parser.parse_args(), AutoTokenizer.from_pretrained(NAME)
    ends = [
        torch.full((64, 1), token) for token in (tokenizer.cls_token_id, tokenizer.sep_token_id)
    ]
    calibration, test = (
        torch.cat([ends[0], torch.stack(read_windows(source, tokenizer, 64, 126)), ends[1]], 1)
        for source in (options.calibration, options.test)
    )
    hidden = torch.rand(test.shape, generator=torch.Generator().manual_seed(0)) < 0.15
    hidden[:, [0, -1]] = False
    original = AutoModelForMaskedLM.from_pretrained(NAME)
    model = copy.deepcopy(original)
    quantize_(
        model,
        coquant.coquant_config(
            coquant.calibrate(model, calibration.masked_fill(hidden, tokenizer.mask_token_id))
        ),
    )
    rows, inputs = [], test.masked_fill(hidden, tokenizer.mask_token_id)
    for name, own in (("float", original), ("default", model)):
        right = (torch.cat([own(ids).logits.argmax(-1) for ids in inputs.split(4)]) == test)[
            hidden
        ].float()
        rows.append(
            {"": name, "accuracy": f"{right.mean():.1%} ± {right.std() / len(right) ** 0.5:.1%}"}
        )
    method = f"{int(hidden.sum())} masked test tokens. 64 × 128 tokens each to calibrate and test."
    publish("encoder", f"# {NAME}", f"{method} {conditions()}", table(rows))


if __name__ == "__main__":
    main()
