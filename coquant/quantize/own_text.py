"""The text that a model writes for its own calibration, alone or beside a user's data."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from coquant.data.batches import SAMPLES, load_tokenizer, make_batches, sequences_of, window_length
from coquant.data.repeats import SeenText
from coquant.data.sampling import sample_held_out
from coquant.data.seq2seq import has_decoder_side
from coquant.quantize.measurements import Measurements, remembered
from coquant.structure.parts import Batch


@dataclass(frozen=True)
class OwnText:
    model: PreTrainedModel
    tokenizer: PreTrainedTokenizerBase | None
    samples: int | None
    seq_len: int | None
    seed: int
    folder: Path | None  # that keeps the text

    def alone(self) -> list[Batch]:
        return self._batches(self.samples)

    def beside(self, given: list[Batch]) -> list[Batch]:
        count = self.windows_beside(given)
        return self._batches(count) if count else []

    def windows_beside(self, given: list[Batch]) -> int:
        """Half as many tokens as were given, and more where the data, less its repeats, falls
        short of `samples`. Narrow data then leaves no direction of a layer's input unseen."""
        if self.tokenizer is None:
            return 0
        tokens = sum(batch.kwargs["input_ids"].numel() for batch in given)
        windows = tokens / window_length(self.model, self.seq_len)
        texts = sequences_of([batch for batch in given if batch.is_text])
        missing = (self.samples or SAMPLES) - windows * (1 - SeenText(texts).repeated_share)
        return max(round(windows / 2), round(missing), 1)

    def held_out(self) -> dict[str, list[Tensor]]:
        """By kind of text."""
        if self.tokenizer is None:
            return {}
        length = window_length(self.model, self.seq_len)
        return remembered(
            self._path("held-out-text", None),
            torch.device("cpu"),
            lambda: sample_held_out(self.model, length, self.seed, self.tokenizer),
        )

    def _batches(self, count: int | None) -> list[Batch]:
        def sample() -> list[Tensor]:
            batches = make_batches(self.model, None, self.tokenizer, count, self.seq_len, self.seed)
            return [batch.kwargs["input_ids"] for batch in batches]

        ids = remembered(self._path("text", count), torch.device("cpu"), sample)
        return list(map(Batch.of_tokens, ids))

    def _path(self, name: str, count: int | None) -> Path | None:
        return self._kept.path(name, count, self.seq_len, self.seed) if self._kept else None

    @cached_property
    def _kept(self) -> Measurements | None:
        if self.folder is None:
            return None
        tokens = sorted(self.tokenizer.get_vocab()) if self.tokenizer else []
        template = getattr(self.tokenizer, "chat_template", None)
        return Measurements(self.folder, self.model, repr(tokens), template)


def writes_text(model: nn.Module) -> bool:
    if not isinstance(model, PreTrainedModel) or model.main_input_name != "input_ids":
        return False
    return model.can_generate() and not has_decoder_side(model)


def own_tokenizer(model: PreTrainedModel) -> PreTrainedTokenizerBase | None:
    """A model that was built in memory has none."""
    try:
        return load_tokenizer(model.name_or_path, trust_remote_code=False)
    except ValueError:
        return None
