"""The first of the two calls that quantize a model."""

import os
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from coquant.data.batches import (
    SAMPLES,
    SEQ_LEN,
    held_out_windows,
    make_batches,
    sequences_of,
    text_tokenizer,
    window_length,
)
from coquant.data.repeats import SeenText
from coquant.data.seq2seq import feature_batches, has_decoder_side, with_decoder_side
from coquant.models.adapters import without_wrapper
from coquant.models.footprint import describe_reasons
from coquant.models.linears import convert_conv1d
from coquant.models.offload import stored
from coquant.quantize.measurements import open_folder
from coquant.quantize.own_text import OwnText, own_tokenizer, writes_text
from coquant.structure.parts import Batch, Structure
from coquant.structure.probe import check_servable, probe
from coquant.system.defaults import stock_defaults
from coquant.system.spinning import threads_that_sleep

_MOST_REPEATED = 0.5  # a preference pair holds its prompt twice, and stays below this


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A model, its structure and its calibration inputs. Statistics are gathered later, one block
    at a time, because all of them at once can be larger than the model."""

    model: nn.Module
    batches: list[Batch]
    structure: Structure
    own_text: OwnText | None = None
    is_sampled: bool = False  # whether `batches` are the model's own text
    measurements: Path | None = None
    around: frozenset[nn.Module] = frozenset()  # a SentenceTransformer's own, which stay in float

    @cached_property
    def added(self) -> list[Batch]:
        """The model's own text beside the data. It is written when it is first needed."""
        if self.own_text is None or self.is_sampled:
            return []
        with threads_that_sleep():
            return self.own_text.beside(self.batches)

    @property
    def all_batches(self) -> list[Batch]:
        return self.batches + self.added

    @cached_property
    def tokens(self) -> int:
        """Of all the batches, with those that the model has yet to write."""
        writer = self.own_text
        if writer is None or self.is_sampled:
            return self.given_tokens
        added = writer.windows_beside(self.batches) * window_length(writer.model, writer.seq_len)
        return self.given_tokens + added

    @property
    def given_tokens(self) -> int:
        return sum(batch.tokens.numel() for batch in self.batches if batch.tokens is not None)

    @property
    def is_text(self) -> bool:
        return all(batch.is_text for batch in self.batches)

    def held_out(
        self, data: object, tokenizer: PreTrainedTokenizerBase, seq_len: int | None, seed: int
    ) -> list[Tensor] | list[Batch]:
        """Windows of its data that it does not use."""
        if data is None:
            return []
        return held_out_windows(self.model, data, tokenizer, self.batches, seq_len, seed)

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
    own_text: bool = True,
    measurements: str | os.PathLike[str] | None = None,
) -> Calibration:
    """Bind calibration data to a model, for `coquant_config`. The model's outputs do not change.

    `data` is a text, texts, chats, a path, a data set, token ids, or batches with `input_ids`; for
    a module from outside transformers, example inputs. With None the model samples its own text.
    Text is cut into `samples` (32) windows of `seq_len` (512) tokens. Token ids are used as given,
    unless those two limit them. An encoder-decoder takes its encoder's inputs, as texts or as its
    processor's features, and writes the decoder's side itself. A vision-language model also takes
    images, or its processor's batches. Of a `SentenceTransformer`, the transformer is quantized.

    A language model with a tokenizer adds varied text of its own to the data, unless `own_text` is
    False. With a folder as `measurements`, what is measured on the float model is kept there, and
    serves every later size and recipe.
    """
    outer: Any = model
    if hasattr(type(outer), "transformers_model") and outer.transformers_model is not None:
        model, tokenizer = outer.transformers_model, tokenizer or outer.tokenizer
        seq_len = seq_len or min(outer.max_seq_length or SEQ_LEN, SEQ_LEN)
    calibration = prepare(model, data, tokenizer, samples, seq_len, seed, own_text, measurements)
    convert_conv1d(calibration.model)
    if outer is model:
        return calibration
    around = frozenset(outer.modules()) - frozenset(model.modules())
    if linears := [n for n, m in outer.named_modules() if m in around and isinstance(m, nn.Linear)]:
        reasons = describe_reasons(dict.fromkeys(linears, "outside the transformer"))
        warnings.warn(f"Left in float: {reasons}", stacklevel=2)
    return replace(calibration, around=around)


@stock_defaults()
@threads_that_sleep()
def prepare(
    model: nn.Module,
    data: object,
    tokenizer: PreTrainedTokenizerBase,
    samples: int | None,
    seq_len: int | None,
    seed: int,
    own_text: bool = True,
    measurements: str | os.PathLike[str] | None = None,
    work: Path | None = None,
) -> Calibration:
    """Every check and the tokens, with the model left exactly as it is. A run that can resume keeps
    the model's own text in `work`, since another machine would sample other tokens."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"calibrate takes a loaded model, not {type(model).__name__}.")
    model = without_wrapper(model)
    check_servable(model)
    check_finite_weights(model)
    if data is None and not own_text:
        raise ValueError("Without its own text, the model needs calibration data.")
    folder = None if measurements is None else open_folder(measurements)
    sampled = None
    if own_text and writes_text(model):
        writer = text_tokenizer(tokenizer) or own_tokenizer(model)
        sampled = OwnText(model, writer, samples, seq_len, seed, folder or work)
    if sampled and data is None:
        batches = sampled.alone()
    elif has_decoder_side(model):
        batches = _pairs(model, data, tokenizer, samples, seq_len, seed)
    else:
        batches = make_batches(model, data, tokenizer, samples, seq_len, seed)
    example = batches[0].example() if isinstance(model, PreTrainedModel) else batches[0]
    calibration = Calibration(model, batches, probe(model, example), sampled, data is None, folder)
    _warn_of_narrow_data(calibration)
    return calibration


def _warn_of_narrow_data(calibration: Calibration) -> None:
    """Now, while it costs the user nothing to start again."""
    if not calibration.is_text:
        return
    widest = max(site.width for site in calibration.structure.sites)
    share = (
        0 if calibration.is_sampled else SeenText(sequences_of(calibration.batches)).repeated_share
    )
    if share > _MOST_REPEATED:
        problem = f"{share:.0%} of it repeats text that it already holds"
    elif (tokens := calibration.tokens) < widest:
        problem = f"there are fewer calibration tokens ({tokens}) than a layer's inputs ({widest})"
    else:
        return
    warnings.warn(f"More varied calibration data would help: {problem}.", stacklevel=5)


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
