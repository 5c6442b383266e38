"""The two kinds of forward pass: a chunk of one prompt, and a step of all running replies."""

import inspect
import time

import torch
from torch import Tensor
from transformers import Cache, PreTrainedModel

from coquant.cache.keyword import CACHE
from coquant.models.activation_bits import has_reply_bits
from coquant.runtime.decoding.drafter import Drafter
from coquant.serving.drafts import Draft
from coquant.serving.engine.caches import Rows, cut, joined, new_cache
from coquant.serving.engine.generating import on_device
from coquant.serving.engine.jobs import Job, scores
from coquant.serving.engine.prefixes import PrefixCache


class Forward:
    def __init__(self, model: PreTrainedModel) -> None:
        self.model = model
        self.can_skip_logits = "logits_to_keep" in inspect.signature(model.forward).parameters
        # Such a model rounds a pass of one token as a reply, and any longer pass as a prompt.
        self.has_reply_bits = has_reply_bits(model)

    def __call__(
        self, tokens: list[list[int]], starts: list[int], cache: Cache, keep: int, **images: Tensor
    ) -> Tensor:
        """`[batch, keep, vocabulary]` logits. Each sequence has `starts` tokens in the cache."""
        ids = torch.tensor(tokens, device=self.model.device)
        first = torch.tensor(starts, device=ids.device)[:, None]
        mask = None
        if min(starts) < (longest := max(starts)):
            columns = torch.arange(longest + ids.shape[1], device=ids.device)
            mask = (columns >= longest - first).long()
        output = self.model(
            input_ids=ids,
            attention_mask=mask,
            position_ids=first + torch.arange(ids.shape[1], device=ids.device),
            use_cache=True,
            **{CACHE: cache},
            **{"logits_to_keep": keep} if self.can_skip_logits else {},
            **on_device(images, self.model),
        )
        return output.logits[:, -keep:]


class Prefill:
    """A prompt that is being read."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.cache: Cache | None = None
        self.length = 0

    @property
    def unread(self) -> int:
        return len(self.job.prompt) - self.length

    def read(self, forward: Forward, prefixes: PrefixCache, most: int) -> int:
        """Reads about `most` tokens, and says how many. After the last, the reply has its first."""
        job = self.job
        if self.cache is None:
            self.cache = self._reused(forward, prefixes)
        # An image's tokens stay together. A last token alone would get the reply's activation bits.
        count = self.unread if job.images or self.unread <= most + 1 else most
        tokens = job.prompt[self.length : self.length + count]
        keep = count if job.settings.scores_prompt else 1
        logits = forward([tokens], [self.length], self.cache, keep, **job.images)[0]
        if job.settings.scores_prompt:
            following = job.prompt[self.length + 1 : self.length + count + 1]
            likeliest = job.settings.logprobs or 0
            job.prompt_scores += scores(logits[: len(following)], following, likeliest)
        self.length += count
        if not self.unread and job.max_tokens:
            job.advance(logits[-1])
        elif not self.unread:
            job.end("length")
        return count

    def _reused(self, forward: Forward, prefixes: PrefixCache) -> Cache:
        job = self.job
        may_reuse = job.settings.reuses_prefix and not job.settings.scores_prompt and not job.images
        least = 2 if forward.has_reply_bits else 1  # tokens that have to be read
        rows = prefixes.longest(job.prompt[:-least]) if may_reuse else None
        if rows is None:
            return new_cache(forward.model.config)
        self.length = job.cached_tokens = rows.length
        return joined(forward.model.config, [rows])


class Batch:
    """The running replies. Their cache is padded on the left, and lacks each one's last token."""

    def __init__(self, forward: Forward, prefixes: PrefixCache, draft: Draft | None) -> None:
        self.forward = forward
        self.draft = draft
        self.drafters: dict[Job, Drafter] = {}
        self.prefixes = prefixes
        self.jobs: list[Job] = []
        self.cache: Cache | None = None

    def regroup(self, newcomers: list[Prefill]) -> None:
        """Takes in the prompts that have been read, and lets the replies that are over go."""
        if not newcomers and not any(job.is_over for job in self.jobs):
            return
        staying: dict[Job, Rows] = {}
        for index, job in enumerate(self.jobs):
            if job.has_failed:  # it may lack the token of the last step
                continue
            rows = Rows.of(self.cache, index, _cached_length(job))
            if not job.is_over:
                staying[job] = rows
            elif not job.images and self.prefixes.most_bytes and not self.forward.has_reply_bits:
                tokens = job.prompt + job.tokens[:-1]
                self.prefixes.add(tokens, rows if len(self.jobs) == 1 else rows.copy())
        staying |= {each.job: Rows.of(each.cache, 0, each.length) for each in newcomers}
        if len(staying) == len(newcomers) == 1:
            self.cache = newcomers[0].cache
        else:
            self.cache = joined(self.forward.model.config, [*staying.values()]) if staying else None
        self.jobs = list(staying)
        self.drafters = {job: each for job, each in self.drafters.items() if job in staying}

    def step(self) -> None:
        if self.draft is not None and len(self.jobs) == 1 and not self.jobs[0].images:
            self._speculate(self.jobs[0], self.draft)
            return
        tokens = [job.tokens[-1:] for job in self.jobs]
        logits = self.forward(tokens, [*map(_cached_length, self.jobs)], self.cache, 1)
        for job, row in zip(self.jobs, logits, strict=True):
            job.advance(row[0])

    def _speculate(self, job: Job, draft: Draft) -> None:
        """For a reply that runs alone. Each token is chosen as it would be without a draft, and
        while the guesses were right, the logits of the next are already there."""
        if job not in self.drafters:
            self.drafters[job] = draft.drafter()
        text = job.prompt + job.tokens
        before = len(job.tokens)
        guesses = self.drafters[job].propose(text, draft.room(len(text), job.max_tokens - before))
        size = len(guesses) + 1
        started = time.perf_counter()
        logits = self.forward([[text[-1], *guesses]], [len(text) - 1], self.cache, size)[0]
        seconds = time.perf_counter() - started
        for row, guess in zip(logits, [*guesses, None], strict=True):
            job.advance(row)
            if job.has_ended or job.tokens[-1] != guess:
                break
        new = job.tokens[before:]
        cut(self.cache, size - len(new))
        self.drafters[job].learn(size, seconds, new)

    def clear(self) -> None:
        self.drafters = {}
        self.jobs = []
        self.cache = None


def _cached_length(job: Job) -> int:
    return len(job.prompt) + len(job.tokens) - 1
