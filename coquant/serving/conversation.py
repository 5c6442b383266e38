"""A conversation with a model, whose cache is kept from one turn to the next."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from jinja2 import TemplateError
from torch import Tensor
from transformers import Cache, PreTrainedModel, PreTrainedTokenizerBase

from coquant.cache.keyword import CACHE
from coquant.serving.sampling import end_tokens
from coquant.serving.text import TextStream
from coquant.structure.parts import positions

Message = dict[str, str]
REPLY_SHARE = 4  # old turns make way until a quarter of the positions, at most, are free


@dataclass(frozen=True)
class Reply:
    text: str
    finish: str  # "stop", "length" or "interrupted"
    forgotten_messages: int  # the oldest, dropped before this turn to make room
    prompt_tokens: int
    cached_tokens: int  # of the prompt, which did not have to be read again
    new_tokens: int
    seconds_to_first_token: float
    tokens_per_second: float | None  # after the first token


class Conversation:
    def __init__(
        self,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        system: str | None,
        max_new_tokens: int,
        options: Mapping[str, float | bool],
        stops: Sequence[str] = (),
    ) -> None:
        """`options` go to `generate`."""
        self.model = model
        self.tokenizer = tokenizer
        self.opening = [] if system is None else [{"role": "system", "content": system}]
        self.max_new_tokens = max_new_tokens
        self.options = options
        self.stops = stops
        self.clear()
        self._fit([{"role": "user", "content": "Hello"}])  # an unusable system prompt fails now

    def clear(self) -> None:
        self.turns: list[Message] = []
        self.cache: Cache | None = None
        self.cached: list[int] = []  # the tokens that the cache holds

    def say(
        self, text: str, write: Callable[[str], object], interrupted: Callable[[], bool]
    ) -> Reply:
        """Writes the reply as it comes. After an error, the conversation is as it was before."""
        turns, prompt = self._fit([*self.turns, {"role": "user", "content": text}])
        forgotten = len(self.turns) + 1 - len(turns)
        limit = positions(self.model) or len(prompt) + self.max_new_tokens
        allowed = min(self.max_new_tokens, limit - len(prompt))
        cache = self._take_cache(prompt)
        cached_tokens = 0 if cache is None else cache.get_seq_length()
        stream = TextStream(self.tokenizer, len(prompt), self.stops, write)
        ends = end_tokens(self.model, self.tokenizer)
        times = [time.perf_counter()]

        def clock(ids: Tensor, scores: Tensor | None, **_: object) -> Tensor:
            times.append(time.perf_counter())
            return torch.full((1,), interrupted(), device=ids.device)

        ids = torch.tensor([prompt], device=self.model.device)
        output = self.model.generate(
            ids,
            attention_mask=torch.ones_like(ids),
            max_new_tokens=allowed,
            eos_token_id=ends or None,
            pad_token_id=ends[0] if ends else None,
            stopping_criteria=[stream, clock],
            return_dict_in_generate=True,
            use_cache=True,
            cache_implementation=None,
            num_beams=1,
            num_return_sequences=1,
            **{CACHE: cache, **self.options},
        )
        tokens = output.sequences[0].tolist()
        self.cache = getattr(output, CACHE, None)
        self.cached = tokens[:-1]  # the last token has not been through the model
        self.turns = [*turns, {"role": "assistant", "content": stream.finish()}]
        count = len(tokens) - len(prompt)
        ended = tokens[-1] in ends or stream.filter.stopped
        return Reply(
            text=stream.text,
            finish="stop" if ended else "length" if count == allowed else "interrupted",
            forgotten_messages=forgotten,
            prompt_tokens=len(prompt),
            cached_tokens=cached_tokens,
            new_tokens=count,
            seconds_to_first_token=times[1] - times[0],
            tokens_per_second=(count - 1) / (times[-1] - times[1]) if count > 1 else None,
        )

    def _fit(self, turns: list[Message]) -> tuple[list[Message], list[int]]:
        """The latest turns that leave room for a reply, and their tokens."""
        limit = positions(self.model)
        prompt = self._render(turns)
        if limit is None:
            return turns, prompt
        room = min(self.max_new_tokens, limit // REPLY_SHARE)
        kept = turns
        while len(prompt) + room > limit and len(kept) > 1:
            kept = kept[2:]
            prompt = self._render(kept)
        if len(prompt) >= limit:
            raise ValueError(
                f"The message and the system prompt make {len(prompt)} tokens, and the model has "
                f"{limit} positions for them and its reply; shorten them."
            )
        return kept, prompt

    def _render(self, turns: list[Message]) -> list[int]:
        try:
            return self.tokenizer.apply_chat_template(
                self.opening + turns, add_generation_prompt=True, return_dict=False
            )
        except TemplateError as error:
            raise ValueError(f"The model's chat template refuses this: {error}") from None

    def _take_cache(self, prompt: list[int]) -> Cache | None:
        """The cache, cut back to what it shares with the prompt: a template may rewrite earlier
        turns. The conversation gives it up, so that a failure leaves no half-written one."""
        cache = self.cache
        self.cache = None
        shared = len(os.path.commonprefix([self.cached, prompt[:-1]]))
        if cache is None or not shared:
            return None
        if surplus := len(self.cached) - shared:
            try:
                cache.crop(-surplus)
            except (RuntimeError, ValueError):  # a full window or a recurrent state cannot go back
                return None
        return cache
