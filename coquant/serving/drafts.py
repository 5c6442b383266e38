"""What guesses the next tokens, so that one step of the model can check several."""

from dataclasses import dataclass

from transformers import PreTrainedModel

from coquant.runtime.decoding.drafter import SIZES, Drafter
from coquant.runtime.decoding.guessers import DraftModel, Lookup

MOST_GUESSES = SIZES[-1] - 1


@dataclass(frozen=True)
class Draft:
    model: PreTrainedModel | None = None  # None looks the guesses up in the text so far
    positions: int | None = None  # the model's

    def room(self, length: int, wanted: int) -> int:
        """How many of `wanted` tokens it can guess after `length` others."""
        return wanted if self.positions is None else min(wanted, self.positions - length)

    def options(self, length: int, wanted: int) -> dict[str, object]:
        """For `generate`, which cannot stop guessing where the smaller model's positions end."""
        if self.model is None:
            return {"prompt_lookup_num_tokens": MOST_GUESSES}
        return {"assistant_model": self.model} if self.room(length, wanted) == wanted else {}

    def drafter(self) -> Drafter:
        return Drafter(Lookup() if self.model is None else DraftModel(self.model), MOST_GUESSES)
