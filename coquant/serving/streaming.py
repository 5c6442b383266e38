"""Runs `generate` for one sequence, and hands on its text as it comes."""

import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from transformers import Cache, PreTrainedModel

from coquant.cache.keyword import CACHE
from coquant.serving.text import TextStream


class Streamer:
    """A streamer of transformers. Unlike a stopping criterion, it never sees a rejected draft."""

    def __init__(
        self,
        text: TextStream,
        write: Callable[[str], object],
        interrupted: Callable[[], bool] = bool,
    ) -> None:
        self.text = text
        self.write = write
        self.interrupted = interrupted
        self.has_seen_prompt = False
        self.times: list[float] = []  # at which each token came

    @property
    def is_over(self) -> bool:
        """`generate` learns of it a step late, and the tokens of that step are dropped."""
        return self.text.stopped or (bool(self.times) and self.interrupted())

    def put(self, tokens: Tensor) -> None:
        if self.has_seen_prompt:
            for token in tokens.flatten().tolist():
                if not self.is_over:
                    self.times.append(time.perf_counter())
                    self.write(self.text.feed(token))
        self.has_seen_prompt = True

    def end(self) -> None:
        self.write(self.text.finish())


def stream(
    model: PreTrainedModel,
    prompt: list[int],
    streamer: Streamer,
    ends: Sequence[int],
    **options: object,
) -> tuple[list[int], Cache | None]:
    """The new tokens, and the cache. `options` go to `generate`."""

    def is_over(ids: Tensor, scores: Tensor | None, **_: object) -> Tensor:
        return torch.full((len(ids),), streamer.is_over, device=ids.device)

    ids = torch.tensor([prompt], device=model.device)
    output = model.generate(
        ids,
        attention_mask=torch.ones_like(ids),
        eos_token_id=list(ends) or None,
        pad_token_id=ends[0] if ends else None,
        stop_strings=None,  # the text stream has them
        stopping_criteria=[is_over],
        streamer=streamer,
        return_dict_in_generate=True,
        num_beams=1,
        num_return_sequences=1,
        **options,
    )
    return output.sequences[0, len(prompt) :].tolist(), getattr(output, CACHE, None)


def search_beams(
    model: PreTrainedModel,
    prompt: list[int],
    streamer: Streamer,
    ends: Sequence[int],
    **options: object,
) -> None:
    """As `stream`, for a model whose config asks for beams. The text comes when they have ended."""
    ids = torch.tensor([prompt], device=model.device)
    output = model.generate(
        ids,
        attention_mask=torch.ones_like(ids),
        pad_token_id=ends[0] if ends else None,
        tokenizer=streamer.text.detokenizer.vocabulary.tokenizer,  # for the config's stop strings
        return_dict_in_generate=True,
        **options,
    )
    streamer.put(ids)
    streamer.put(output.sequences[0, len(prompt) :])
    streamer.end()
