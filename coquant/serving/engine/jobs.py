"""One sequence to generate: what was asked for, how its tokens are chosen, and what it has made."""

import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor
from transformers import LogitsProcessorList

from coquant.runtime.decoding.sampler import Sampler
from coquant.runtime.forward import may_replay
from coquant.serving.engine.grammars import Constraint
from coquant.serving.replies import Part, ReplyParser, ToolCall
from coquant.serving.text import TextStream

LEAST_LOGPROB = -9999.0  # JSON has no infinity


@dataclass(frozen=True)
class Score:
    """Log-probabilities as the model gives them, before any penalty or temperature."""

    token: int
    logprob: float
    likeliest: list[tuple[int, float]]


def scores(logits: Tensor, tokens: list[int], likeliest: int) -> list[Score]:
    """`logits` are `[len(tokens), vocabulary]`."""
    logprobs = logits.float().log_softmax(-1).clamp_(min=LEAST_LOGPROB)
    chosen = logprobs[range(len(tokens)), tokens].tolist()
    values, ids = (x.tolist() for x in logprobs.topk(min(likeliest, logits.shape[-1])))
    tops = (list(zip(*pair, strict=True)) for pair in zip(ids, values, strict=True))
    return [Score(*each) for each in zip(tokens, chosen, tops, strict=True)]


@dataclass(frozen=True)
class Settings:
    """What the sequences of one request share."""

    options: Mapping[str, object] = field(default_factory=dict)  # for `generate`
    ends: Collection[int] = ()
    logit_bias: Mapping[int, float] = field(default_factory=dict)
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0
    logprobs: int | None = None  # how many of the likeliest tokens each score lists
    scores_prompt: bool = False
    reuses_prefix: bool = True
    one_call: bool = False  # the first tool call ends the reply


@dataclass(frozen=True)
class Update:
    """What a job has made since its last update."""

    parts: list[Part]
    score: Score | None = None
    finish: str | None = None  # "stop", "length" or "tool_calls"


@dataclass(eq=False)
class Job:
    prompt: list[int]
    max_tokens: int
    settings: Settings
    text: TextStream
    parser: ReplyParser
    seed: int | None = None
    constraint: Constraint | None = None
    images: Mapping[str, Tensor] = field(default_factory=dict)  # further inputs of the model
    send: Callable[[Update | Exception], None] = lambda _: None  # called on the engine's thread
    is_abandoned: Callable[[], bool] = bool

    def __post_init__(self) -> None:
        self.tokens: list[int] = []
        self.counts: Counter[int] = Counter()
        self.prompt_scores: list[Score] = []  # of every token but the first
        self.cached_tokens = 0
        self.first_token_time: float | None = None
        self.has_called = False
        self.has_ended = False
        self.has_failed = False

    @property
    def is_over(self) -> bool:
        return self.has_ended or self.is_abandoned()

    def start(self, ids: Tensor, processors: LogitsProcessorList) -> None:
        """Takes what `generate` would start from: `[1, length]` ids, and its processors."""
        self.ids = ids
        draws = bool(self.settings.options.get("do_sample"))
        # PyTorch's top-p sorts the whole vocabulary, for each sequence at each step.
        self.sampler = Sampler(processors, draws, False) if ids.is_cpu and may_replay() else None
        self.processors = processors if self.sampler is None else self.sampler.in_python
        self.generator = torch.Generator()  # so that no request's seed touches another
        if self.seed is None:
            self.generator.seed()
        else:
            self.generator.manual_seed(self.seed)

    def adjust(self, ids: Tensor, logits: Tensor) -> Tensor:
        """A logits processor for what OpenAI's API defines. Penalties count the reply alone."""
        settings = self.settings
        changes = dict(settings.logit_bias)
        if settings.presence_penalty or settings.frequency_penalty:
            for token, count in self.counts.items():
                penalty = settings.presence_penalty + count * settings.frequency_penalty
                changes[token] = changes.get(token, 0.0) - penalty
        if changes:
            logits[0, list(changes)] += logits.new_tensor(list(changes.values()))
        return logits if self.constraint is None else self.constraint.apply(logits)

    def advance(self, logits: Tensor) -> None:
        """Chooses the next token from `[vocabulary]` logits. A failure ends this job alone."""
        try:
            self._accept(self._choose(logits), logits)
        except Exception as error:
            self.fail(error)

    def end(self, finish: str) -> None:
        self.has_ended = True
        self.send(Update([], finish=finish))

    def fail(self, error: Exception) -> None:
        if not self.has_ended:
            self.has_ended = self.has_failed = True
            if not self.is_abandoned():
                self.send(error)

    def _choose(self, logits: Tensor) -> int:
        logits = logits[None].to(self.ids.device, torch.float32, copy=True)
        for processor in self.processors:
            logits = processor(self.ids, logits)
        if self.sampler is not None:
            with _drawing_from(self.generator):
                token = self.sampler.pick(logits, self.ids.shape[1])
        elif self.settings.options.get("do_sample"):
            chances = logits.softmax(-1).cpu()  # not every device has a generator
            token = torch.multinomial(chances, 1, generator=self.generator).to(self.ids.device)
        else:
            token = logits.argmax(-1, keepdim=True)
        self.ids = torch.cat([self.ids, token], -1)
        return int(token)

    def _accept(self, token: int, logits: Tensor) -> None:
        self.first_token_time = self.first_token_time or time.monotonic()
        self.tokens.append(token)
        self.counts[token] += 1
        is_end = token in self.settings.ends
        is_complete = not is_end and self.constraint is not None and self.constraint.accept(token)
        is_silent = is_end and token not in self.text.marked
        parts = [] if is_silent else self.parser.feed(self.text.feed(token))
        has_its_call = self.settings.one_call and any(isinstance(p, ToolCall) for p in parts)
        stopped = is_end or is_complete or has_its_call or self.text.stopped
        is_last = stopped or len(self.tokens) == self.max_tokens
        if is_last:
            parts += self.parser.feed(self.text.finish()) + self.parser.finish()
        likeliest = self.settings.logprobs
        score = None if likeliest is None else scores(logits[None], [token], likeliest)[0]
        self.send(Update([part for part in parts if self._passes(part)], score))
        if is_last:
            stopped = stopped or self.text.stopped
            self.end("length" if not stopped else "tool_calls" if self.has_called else "stop")

    def _passes(self, part: Part) -> bool:
        if self.has_called and self.settings.one_call:
            return False
        self.has_called |= isinstance(part, ToolCall)
        return True


@contextmanager
def _drawing_from(generator: torch.Generator) -> Iterator[None]:
    """The native sampler draws from torch's default generator, so that one stands in for this."""
    before = torch.get_rng_state()
    torch.set_rng_state(generator.get_state())
    try:
        yield
        generator.set_state(torch.get_rng_state())
    finally:
        torch.set_rng_state(before)
