"""How well an encoder's sentence embeddings or image features agree with the float model's.

python -m bench.accuracy.features --images FOLDER [--calibration SOURCE] [--test SOURCE]
"""

from pathlib import Path
from typing import Any

import coquant  # noqa: F401  # isort: skip
import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image, ImageOps
from torch import Tensor
from transformers import AutoModel, AutoTokenizer

from bench.lib.common import conditions, publish, table
from bench.lib.variants import (
    FLOAT,
    INT4,
    PEERS,
    int4_in_floats,
    megabytes,
    paragraphs,
    parser,
    variants,
)

TEXT, VISION = "sentence-transformers/all-MiniLM-L6-v2", "google/vit-base-patch16-224"
TEXTS, WORDS = 64, 40

Inputs = dict[str, Tensor]


def features(model: Any, inputs: Inputs) -> Tensor:
    """A text's mean state, or an image's class token."""
    states = model(**inputs).last_hidden_state[0]
    return states.mean(0) if "input_ids" in inputs else states[0]


def pixels(path: Path) -> Inputs:
    image = ImageOps.fit(Image.open(path).convert("RGB"), (224, 224))
    return {"pixel_values": torch.tensor(np.array(image)).permute(2, 0, 1)[None] / 127.5 - 1}


def compare(name: str, data: list[Inputs], test: list[Inputs], work: Path) -> str:
    original, rows = AutoModel.from_pretrained(name), []
    for key, stored in variants(original, data, work).items():
        model = int4_in_floats(stored, original) if key == INT4 else stored
        got = torch.stack([features(model, inputs) for inputs in test])
        if key == FLOAT:  # which comes first
            expected = got
        cosines = F.cosine_similarity(got, expected)
        agreement = {"mean cosine": f"{cosines.mean():.4f}", "least": f"{cosines.min():.4f}"}
        rows.append({"": key, "MB": megabytes(stored), **agreement})
    sizes = f"{len(data)} inputs to calibrate, and {len(test)} others to test."
    return f"## {name}\n\n{sizes}\n\n{table(rows)}"


@torch.no_grad()
def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--images", type=Path, required=True, help="half calibrate, half test")
    options, tokenizer = arguments.parse_args(), AutoTokenizer.from_pretrained(TEXT)
    data, test = (
        [dict(tokenizer(text, return_tensors="pt")) for text in paragraphs(source, TEXTS, WORDS)]
        for source in (options.calibration, options.test)
    )
    images = [pixels(path) for path in sorted(options.images.iterdir())]
    publish(
        "features",
        "# Embeddings and features",
        f"Cosines are to the float model's vector. {PEERS} {conditions('torchao')}",
        compare(TEXT, data, test, options.work),
        compare(VISION, images[::2], images[1::2], options.work),
    )


if __name__ == "__main__":
    main()
