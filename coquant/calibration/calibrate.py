"""The first of the two calls that quantize a model."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from coquant.calibration.batches import make_batches
from coquant.discovery.probe import check_servable, probe
from coquant.discovery.structure import Batch, Structure
from coquant.models.linears import convert_conv1d
from coquant.models.offload import stored

_PROBE_TOKENS = 8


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
    data: Any = None,
    *,
    tokenizer: Any = None,
    samples: int | None = None,
    seq_len: int | None = None,
    seed: int = 0,
) -> Calibration:
    """Bind calibration data to a model, for `coquant_config`. The model's outputs do not change.

    `data` is a text, texts, chats, a path, a data set, token ids, or batches with `input_ids`; for
    a module from outside transformers, example inputs. With None the model samples its own text.
    Text is cut into `samples` (32) windows of `seq_len` (512) tokens. Token ids are used as given,
    unless those two limit them.
    """
    calibration = prepare(model, data, tokenizer, samples, seq_len, seed)
    convert_conv1d(model)
    return calibration


def prepare(
    model: nn.Module, data: Any, tokenizer: Any, samples: int | None, seq_len: int | None, seed: int
) -> Calibration:
    """Every check and the tokens, with the model left exactly as it is."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"calibrate takes a loaded model, not {type(model).__name__}.")
    check_servable(model)
    check_finite_weights(model)
    batches = make_batches(model, data, tokenizer, samples, seq_len, seed)
    example = batches[0]
    if example.tokens is not None and len(example.kwargs) == 1 and hasattr(model, "base_model"):
        example = Batch.of_tokens(example.tokens[:1, :_PROBE_TOKENS])
    return Calibration(model, batches, probe(model, example))


def check_finite_weights(model: nn.Module) -> None:
    for prefix, module in model.named_modules():
        for name, parameter in module.named_parameters(recurse=False):
            if parameter.is_floating_point() and parameter.numel():
                extremes = torch.stack(stored(module, name).aminmax())
                if not extremes.isfinite().all():
                    raise ValueError(f"{prefix}.{name} holds NaN or infinity; repair the weights.")
