"""The first of the two calls that quantize a model."""

from dataclasses import dataclass

import torch
from torch import nn
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from coquant.data.batches import SAMPLES, make_batches
from coquant.data.seq2seq import feature_batches, has_decoder_side, with_decoder_side
from coquant.models.adapters import without_wrapper
from coquant.models.linears import convert_conv1d
from coquant.models.offload import stored
from coquant.structure.parts import Batch, Structure
from coquant.structure.probe import check_servable, probe
from coquant.system.spinning import threads_that_sleep


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A model, its structure and its calibration inputs. Statistics are gathered later, one block
    at a time, because all of them at once can be larger than the model."""

    model: nn.Module
    batches: list[Batch]
    structure: Structure

    def __repr__(self) -> str:
        sizes = f"{len(self.batches)} batches, {len(self.structure.sites)} sites"
        return f"Calibration({type(self.model).__name__}, {sizes})"


def calibrate(
    model: nn.Module,
    data: object = None,
    *,
    tokenizer: PreTrainedTokenizerBase | None = None,
    samples: int | None = None,
    seq_len: int | None = None,
    seed: int = 0,
) -> Calibration:
    """Bind calibration data to a model, for `coquant_config`. The model's outputs do not change.

    `data` is a text, texts, chats, a path, a data set, token ids, or batches with `input_ids`; for
    a module from outside transformers, example inputs. With None the model samples its own text.
    Text is cut into `samples` (32) windows of `seq_len` (512) tokens. Token ids are used as given,
    unless those two limit them. An encoder-decoder takes its encoder's inputs, as texts or as its
    processor's features, and writes the decoder's side itself.
    """
    calibration = prepare(model, data, tokenizer, samples, seq_len, seed)
    convert_conv1d(calibration.model)
    return calibration


@threads_that_sleep()
def prepare(
    model: nn.Module,
    data: object,
    tokenizer: PreTrainedTokenizerBase,
    samples: int | None,
    seq_len: int | None,
    seed: int,
) -> Calibration:
    """Every check and the tokens, with the model left exactly as it is."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"calibrate takes a loaded model, not {type(model).__name__}.")
    model = without_wrapper(model)
    check_servable(model)
    check_finite_weights(model)
    if has_decoder_side(model):
        batches = _pairs(model, data, tokenizer, samples, seq_len, seed)
    else:
        batches = make_batches(model, data, tokenizer, samples, seq_len, seed)
    example = batches[0].example() if isinstance(model, PreTrainedModel) else batches[0]
    return Calibration(model, batches, probe(model, example))


def _pairs(
    model: PreTrainedModel,
    data: object,
    tokenizer: PreTrainedTokenizerBase,
    samples: int | None,
    seq_len: int | None,
    seed: int,
) -> list[Batch]:
    if data is None:
        raise ValueError("An encoder-decoder cannot write its own inputs; pass calibration data.")
    if model.main_input_name == "input_ids":
        inputs = make_batches(model, data, tokenizer, samples, seq_len, seed)
    else:
        inputs = feature_batches(model, data, SAMPLES if samples is None else samples)
    return with_decoder_side(model, inputs, seed)


def check_finite_weights(model: nn.Module) -> None:
    for prefix, module in model.named_modules():
        for name, parameter in module.named_parameters(recurse=False):
            if parameter.is_floating_point() and parameter.numel():
                extremes = torch.stack(stored(module, name).aminmax())
                if not extremes.isfinite().all():
                    raise ValueError(f"{prefix}.{name} holds NaN or infinity; repair the weights.")
