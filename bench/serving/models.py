"""Llama-3.2-1B's shape with random weights, in the forms that the servers read."""

import copy
from pathlib import Path

import coquant  # isort: skip
import torch
from tokenizers import Tokenizer, decoders, models
from torchao.quantization import quantize_
from transformers import AutoModelForCausalLM, PreTrainedModel, PreTrainedTokenizerFast

from bench.lib.common import LLAMA_1B, random_llama
from bench.lib.provenance import stored

# A character for each token, so that the server reads a prompt as the generator's tokens.
LETTERS = [chr(0x20000 + token) for token in range(LLAMA_1B["vocab_size"])]


def float_folder(work: Path) -> Path:
    return _with_tokenizer(random_llama(work / "float", **LLAMA_1B))


def packed_folder(work: Path) -> Path:
    """One quantized block, repeated: speed and size depend only on the shapes."""
    folder = stored(work, "repeated")
    if not folder.exists():
        source = random_llama(work / "one-block", **LLAMA_1B | {"num_hidden_layers": 1})
        model = AutoModelForCausalLM.from_pretrained(source)
        calibration = coquant.calibrate(model, torch.randint(1000, (2, 256)))
        quantize_(model, coquant.coquant_config(calibration))
        repeat_block(model, LLAMA_1B["num_hidden_layers"]).save_pretrained(folder)
    return _with_tokenizer(folder)


def repeat_block(model: PreTrainedModel, count: int) -> PreTrainedModel:
    blocks = model.model.layers
    for index in range(1, count):
        blocks.append(copy.deepcopy(blocks[0]))
        for weight in blocks[index].parameters():
            if isinstance(weight, coquant.SubspaceQuantizedTensor):  # each site is stored anew
                site, *numbers = weight.site_format
                weight.site_format = site.replace(".0.", f".{index}."), *numbers
    model.config.num_hidden_layers = count
    return model


def _with_tokenizer(folder: Path) -> Path:
    if not (folder / "tokenizer.json").exists():
        core = Tokenizer(models.BPE({letter: token for token, letter in enumerate(LETTERS)}, []))
        core.decoder = decoders.Fuse()
        PreTrainedTokenizerFast(tokenizer_object=core).save_pretrained(folder)
    return folder
