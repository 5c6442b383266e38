"""A vision-language model's KL on its answers about unseen images, beside torchao's int4.

python -m bench.accuracy.vision WORK_FOLDER --images FOLDER [--model MODEL] [--tiles]
"""

import argparse
import copy
import shutil
from pathlib import Path

import coquant  # isort: skip
import torch
from PIL import Image
from torch import Tensor
from transformers import AutoModelForImageTextToText, AutoProcessor

from bench.lib.common import checkpoint_bytes, conditions, publish, table
from bench.lib.peers.torchao_int4 import TORCHAO
from bench.lib.provenance import stored
from bench.lib.variants import (
    INT4,
    PEERS,
    int4_in_floats,
    mean_and_error,
    megabytes,
    packed_by_torchao,
)
from coquant.cli import main as command

QUESTION = "What does this picture show? Answer in a few sentences."  # calibration asks others
ANSWER = 48  # tokens


def quantized(source: Path, images: list[Path], size: int, output: Path) -> torch.nn.Module:
    if not output.exists():
        folder = source.with_name("images")
        folder.mkdir(exist_ok=True)
        for image in images:
            shutil.copy(image, folder)
        words = "quantize", source, "-o", output, "--data", folder, "--samples", len(images)
        if command([*map(str, words), "--size", str(size)]):
            raise RuntimeError("coquant could not quantize the model")
    return coquant.load(output, dtype=torch.float32)


def predictions(model: torch.nn.Module, inputs: dict[str, Tensor], answer: Tensor) -> Tensor:
    """Log-probabilities for each token of the answer."""
    ids = torch.cat([inputs["input_ids"], answer[:, :-1]], 1)
    given = inputs | {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
    return model(**given).logits[0, -answer.shape[1] :].log_softmax(-1)


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("work", type=Path)
    add("--images", type=Path, required=True, help="half calibrate, half test")
    add("--model", default="HuggingFaceTB/SmolVLM-256M-Instruct")
    add("--tiles", action="store_true", help="let the processor cut each image into many")
    options = parser.parse_args()
    images, source = sorted(options.images.iterdir()), options.work / "float"
    processor = AutoProcessor.from_pretrained(options.model, do_image_splitting=options.tiles)
    original = AutoModelForImageTextToText.from_pretrained(options.model, dtype=torch.bfloat16)
    original.save_pretrained(source)
    processor.save_pretrained(source)
    whole = sum(parameter.nbytes for parameter in original.parameters())

    packed = stored(options.work, "packed")
    ours = quantized(source, images[::2], int(0.29 * whole), packed)
    its = packed_by_torchao(copy.deepcopy(original), TORCHAO[INT4]())
    sizes = {"CoQuant": f"{checkpoint_bytes(packed) / 1e6:.1f}", INT4: megabytes(its)}
    models = {"CoQuant": ours, INT4: int4_in_floats(its, original.float())}
    chat = [{"role": "user", "content": [{"type": "image"}, {"type": "text", "text": QUESTION}]}]
    prompt = processor.apply_chat_template(chat, add_generation_prompt=True)
    losses: dict[str, list[float]] = {name: [] for name in models}
    for path in images[1::2]:
        image = Image.open(path).convert("RGB")
        inputs = dict(processor(text=[prompt], images=[[image]], return_tensors="pt"))
        written = original.generate(
            **inputs, max_new_tokens=ANSWER, output_logits=True, return_dict_in_generate=True
        )
        exact = torch.cat(written.logits).log_softmax(-1)
        for name, model in models.items():
            got = predictions(model, inputs, written.sequences[:, -len(exact) :])
            losses[name].append(float((exact.exp() * (exact - got)).sum(-1).mean()))
    rows = [
        {
            "": name,
            "MB": sizes[name],
            "of bf16": f"{1e6 * float(sizes[name]) / whole:.1%}",
            "KL": mean_and_error(losses[name]),
        }
        for name in models
    ]
    publish(
        "vision",
        f"# {Path(options.model).name}: answers about unseen images",
        f"{len(images[::2])} images to calibrate, and {len(images[1::2])} others to test, "
        f"{'cut into tiles' if options.tiles else 'each as one tile'}. KL is on the float model's "
        f"greedy answers, with its standard error over the images. {PEERS} {conditions('torchao')}",
        table(rows),
    )


if __name__ == "__main__":
    main()
