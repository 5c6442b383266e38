"""Guess a text's next token, from the text itself or with a smaller model."""

import inspect
import time
from collections import deque
from typing import NamedTuple, Protocol

import torch
from transformers import DynamicCache, PreTrainedModel

from coquant.cache.interface import MOST_DECODED
from coquant.cache.keyword import CACHE
from coquant.runtime.decoding.decoder import Decoder


class Guess(NamedTuple):
    token: int
    evidence: int  # an index into the guesser's `chances`


class Guesser(Protocol):
    chances: tuple[float, ...]  # that a guess is right, by its evidence, until a text shows better

    def guess(self, text: list[int], draft: list[int]) -> Guess | None:
        """The token after `text + draft`. From call to call, `text` only grows."""

    def seconds(self) -> float:
        """What a guess takes."""


class Timings:
    """The last few of one kind of step."""

    def __init__(self) -> None:
        self._seconds: deque[float] = deque(maxlen=4)

    def add(self, seconds: float) -> None:
        self._seconds.append(seconds)

    def best(self) -> float | None:
        """None at first, since the first step may be eager and the second may be recorded."""
        return min(self._seconds) if len(self._seconds) > 2 else None


class Lookup:
    """What followed the text's ending the last time. A longer match is better evidence."""

    lengths = (1, 2, 3, 5, 8, 16)
    chances: tuple[float, ...] = (0.15, 0.3, 0.45, 0.6, 0.8, 0.9)

    def __init__(self) -> None:
        self.followers: dict[tuple[int, ...], int] = {}
        self.indexed = 0

    def guess(self, text: list[int], draft: list[int]) -> Guess | None:
        for stop in range(self.indexed, len(text)):
            for length in self.lengths:
                if length <= stop:
                    self.followers[tuple(text[stop - length : stop])] = text[stop]
        self.indexed = len(text)
        ending = text[-self.lengths[-1] :] + draft
        for evidence, length in reversed(list(enumerate(self.lengths))):
            token = self.followers.get(tuple(ending[-length:])) if length <= len(ending) else None
            if token is not None:
                return Guess(token, evidence)
        return None

    def seconds(self) -> float:
        return 0.0


class DraftModel:
    """A smaller model's likeliest token. Its probability is the evidence."""

    chances: tuple[float, ...] = (0.3, 0.45, 0.6, 0.75, 0.9)

    def __init__(self, model: PreTrainedModel) -> None:
        arguments = {CACHE: DynamicCache(config=model.config), "use_cache": True}
        if "logits_to_keep" in inspect.signature(model.forward).parameters:
            arguments["logits_to_keep"] = 1
        self.decoder = Decoder(model, arguments)
        self.decoder.allow_rewinding()
        self.read: list[int] = []  # what its cache holds
        self.timings = Timings()

    def guess(self, text: list[int], draft: list[int]) -> Guess:
        tokens = text + draft
        kept = min(len(self.read), len(tokens) - 1)
        while self.read[:kept] != tokens[:kept]:
            kept -= 1
        self.decoder.rewind(len(self.read) - kept)
        self.read = tokens
        new = torch.tensor([tokens[kept:]])
        # A few tokens go singly, so that not every count of them gets a plan of its own.
        for part in new.split(1, 1) if 2 < new.shape[1] <= MOST_DECODED else [new]:
            started = time.perf_counter()
            logits = self.decoder.step(part)
        probability, token = logits[0, -1].float().softmax(-1).nan_to_num().max(-1)
        self.timings.add(time.perf_counter() - started)
        levels = len(self.chances)
        return Guess(int(token), min(int(probability * levels), levels - 1))

    def seconds(self) -> float:
        return self.timings.best() or 0.0
