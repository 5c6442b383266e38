"""Tokens to text while they are being generated, up to the first stop string."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from transformers import PreTrainedTokenizerBase

CONTEXT_TOKENS = 6  # a token's text depends on those just before it: spaces, and parts of a letter


class StopFilter:
    """Passes text on until a stop string, and holds back whatever might be the start of one."""

    def __init__(self, stops: Sequence[str]) -> None:
        self.stops = stops
        self.held = ""
        self.stopped = False

    def feed(self, piece: str) -> str:
        """The text that is now certain to come before any stop string."""
        if self.stopped:
            return ""
        text = self.held + piece
        # The stop that ends first wins, so that the cut does not depend on how the text arrived.
        found = [(at + len(stop), at) for stop in self.stops if (at := text.find(stop)) >= 0]
        if found:
            self.stopped = True
            self.held = ""
            return text[: min(found)[1]]
        longest = max(map(len, self.stops), default=0)
        starts = range(max(len(text) - longest, 0), len(text))
        doubtful = (at for at in starts if any(s.startswith(text[at:]) for s in self.stops))
        certain = next(doubtful, len(text))
        self.held = text[certain:]
        return text[:certain]

    def finish(self) -> str:
        rest = self.held
        self.held = ""
        return rest


class TextStream:
    """A stopping criterion for `generate` that writes each new piece of one sequence's text.

    With `continues`, the text is a continuation of the prompt's, and keeps its leading space.
    """

    def __init__(
        self,
        tokenizer: PreTrainedTokenizerBase,
        prompt_length: int,
        stops: Sequence[str] = (),
        write: Callable[[str], object] = len,
        *,
        continues: bool = False,
    ) -> None:
        self.tokenizer = tokenizer
        self.write = write
        self.filter = StopFilter(stops)
        self.text = ""
        self.tokens: list[int] = []
        self.first = 0 if continues else prompt_length  # the first token that counts as context
        self.written = prompt_length  # the tokens before this one have given their text

    def __call__(self, ids: Tensor, scores: Tensor | None, **_: object) -> Tensor:
        self.tokens += ids[0, len(self.tokens) :].tolist()
        piece = self._pending()
        if piece and not piece.endswith("\N{REPLACEMENT CHARACTER}"):  # else a letter is half done
            self.first = max(self.first, self.written - CONTEXT_TOKENS)
            self.written = len(self.tokens)
            self._emit(self.filter.feed(piece))
        return torch.full((len(ids),), self.filter.stopped, device=ids.device)

    def finish(self) -> str:
        """Writes what was held back, and returns the whole text."""
        self._emit(self.filter.feed(self._pending()) + self.filter.finish())
        self.written = len(self.tokens)
        return self.text

    def _pending(self) -> str:
        old, new = (
            self.tokenizer.decode(self.tokens[self.first : end], skip_special_tokens=True)
            for end in (self.written, None)
        )
        return new[len(old) :]

    def _emit(self, piece: str) -> None:
        if piece:
            self.text += piece
            self.write(piece)
