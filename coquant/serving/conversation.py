"""A conversation with a model, whose cache is kept from one turn to the next."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from transformers import Cache, PreTrainedModel, PreTrainedTokenizerBase

from coquant.cache.keyword import CACHE
from coquant.serving.drafts import Draft
from coquant.serving.formats import ReplyFormat
from coquant.serving.prompts import ChatTemplate, Message, Prompt
from coquant.serving.replies import Part, ReplyParser, Text
from coquant.serving.sampling import configured_stops, end_tokens
from coquant.serving.streaming import Streamer, stream
from coquant.serving.text import TextStream
from coquant.serving.vocabulary import Vocabulary
from coquant.structure.parts import positions

REPLY_SHARE = 4  # old turns make way until a quarter of the positions, at most, are free


@dataclass(frozen=True)
class Reply:
    text: str
    reasoning: str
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
        options: Mapping[str, object],
        stops: Sequence[str] = (),
        draft: Draft | None = None,
    ) -> None:
        """`options` go to `generate`."""
        self.model = model
        self.vocabulary = Vocabulary(tokenizer, end_tokens(model, tokenizer))
        self.template = ChatTemplate(self.vocabulary)
        self.format = ReplyFormat.of(self.vocabulary, self.template.source, model.config.model_type)
        self.opening = [] if system is None else [{"role": "system", "content": system}]
        self.max_new_tokens = max_new_tokens
        self.options = options
        self.draft = draft
        self.stops = [*stops, *configured_stops(model)]
        self.clear()
        self._fit([{"role": "user", "content": "Hello"}])  # an unusable system prompt fails now

    def clear(self) -> None:
        self.turns: list[Message] = []
        self.cache: Cache | None = None
        self.cached: list[int] = []  # the tokens that the cache holds

    def say(
        self,
        text: str,
        write: Callable[[str], object],
        interrupted: Callable[[], bool],
        write_reasoning: Callable[[str], object] = len,
    ) -> Reply:
        """Writes the reply as it comes. After an error, the conversation is as it was before."""
        turns, prompt = self._fit([*self.turns, {"role": "user", "content": text}])
        forgotten = len(self.turns) + 1 - len(turns)
        length = len(prompt.tokens)
        limit = positions(self.model) or length + self.max_new_tokens
        allowed = min(self.max_new_tokens, limit - length)
        cache = self._take_cache(prompt.tokens)
        cached_tokens = 0 if cache is None else len(self.cached)
        parser = ReplyParser.after(prompt.text, self.vocabulary, self.format)
        said: list[Text] = []

        def show(parts: list[Part]) -> None:
            for part in parts:
                if isinstance(part, Text):
                    said.append(part)
                    (write_reasoning if part.is_reasoning else write)(part.text)

        text_stream = TextStream(self.vocabulary, self.stops, kept=parser.delimiters)
        streamer = Streamer(text_stream, lambda piece: show(parser.feed(piece)), interrupted)
        started = time.perf_counter()
        tokens, self.cache = stream(
            self.model,
            prompt.tokens,
            streamer,
            self.vocabulary.ends,
            max_new_tokens=allowed,
            use_cache=True,
            cache_implementation=None,
            **{CACHE: cache, **self.options},
            **self.draft.options(length, allowed) if self.draft else {},
        )
        self.cached = prompt.tokens + tokens[:-1]  # the last token has not been through the model
        show(parser.finish())
        answer = "".join(part.text for part in said if not part.is_reasoning)
        self.turns = [*turns, {"role": "assistant", "content": answer}]
        times = streamer.times
        ended = tokens[len(times) - 1] in self.vocabulary.ends or text_stream.stopped
        return Reply(
            text=answer,
            reasoning="".join(part.text for part in said if part.is_reasoning),
            finish="stop" if ended else "length" if len(times) == allowed else "interrupted",
            forgotten_messages=forgotten,
            prompt_tokens=length,
            cached_tokens=cached_tokens,
            new_tokens=len(times),
            seconds_to_first_token=times[0] - started,
            tokens_per_second=(len(times) - 1) / (times[-1] - times[0]) if times[1:] else None,
        )

    def _fit(self, turns: list[Message]) -> tuple[list[Message], Prompt]:
        """The latest turns that leave room for a reply, and their prompt."""
        limit = positions(self.model)
        self.vocabulary.refuse_far_beyond(turns[-1]["content"], limit)
        prompt = self.template.prompt(self.opening + turns)
        if limit is None:
            return turns, prompt
        room = min(self.max_new_tokens, limit // REPLY_SHARE)
        while len(prompt.tokens) + room > limit and len(turns) > 1:
            turns = turns[2:]
            prompt = self.template.prompt(self.opening + turns)
        if len(prompt.tokens) >= limit:
            raise ValueError(
                f"The message and the system prompt make {len(prompt.tokens)} tokens, and the "
                f"model has {limit} positions for them and its reply; shorten them."
            )
        return turns, prompt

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
        del self.cached[shared:]
        return cache
