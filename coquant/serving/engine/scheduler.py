"""Decides what the model does next: a chunk of prompt, then a step of every running reply."""

import queue
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from transformers import PreTrainedModel

from coquant.serving.drafts import Draft
from coquant.serving.engine.batching import Batch, Forward, Prefill
from coquant.serving.engine.caches import Rows
from coquant.serving.engine.generating import run_alone, start, why_alone
from coquant.serving.engine.jobs import Job
from coquant.serving.engine.prefixes import PrefixCache

PROMPT_CHUNK = 256  # tokens between two steps: enough for the kernels' full speed


class Stopping(Exception):
    """What a job fails with if the engine is closed before it ends."""


class Engine:
    """Any thread may `submit` and `close`. One thread calls `turn`, and runs the model."""

    def __init__(
        self, model: PreTrainedModel, parallel: int, prefix_bytes: int, draft: Draft | None = None
    ) -> None:
        self.model = model
        self.forward = Forward(model)
        with torch.no_grad():
            self.why_alone = why_alone(model)
        if draft is not None and (self.why_alone or self.forward.has_reply_bits):
            reason = (
                self.why_alone or "it rounds the activations of prompts and replies differently"
            )
            raise ValueError(f"This model cannot be served with --draft, because {reason}.")
        self.parallel = 1 if self.why_alone else parallel
        self.prefixes = PrefixCache(prefix_bytes)
        self.waiting: queue.SimpleQueue[Job] = queue.SimpleQueue()
        self.reading: list[Prefill] = []
        self.batch = Batch(self.forward, self.prefixes, draft)
        self.is_closed = False

    @property
    def running(self) -> int:
        return len(self.reading) + len(self.batch.jobs)

    def submit(self, job: Job) -> None:
        self.waiting.put(job)

    def close(self) -> None:
        self.is_closed = True

    @torch.no_grad()
    def turn(self, patience: float) -> None:
        """With nothing to do, it waits `patience` seconds for a job."""
        self._admit(patience)
        if self.why_alone:
            self._run_alone()
        else:
            self._decode(self._read_prompts())
        if self.is_closed:
            for job in [*self.batch.jobs, *(prefill.job for prefill in self.reading)]:
                job.fail(Stopping())
            self.batch.clear()

    def _admit(self, patience: float) -> None:
        while self.running < self.parallel:
            try:
                job = self.waiting.get(block=not self.running, timeout=patience)
            except queue.Empty:
                return
            if self.is_closed:
                job.fail(Stopping())
            elif not job.is_over:
                with _failing(job):
                    start(self.model, job)
                    self.reading.append(Prefill(job))

    def _run_alone(self) -> None:
        if self.reading:
            job = self.reading[0].job
            with _failing(job):
                run_alone(self.model, job, lambda: job.is_over or self.is_closed)
            job.fail(Stopping())  # unless it has ended
            self.reading.clear()

    def _read_prompts(self) -> list[Prefill]:
        """Those that are read to their end, and have more to say. The shortest goes first, so that
        a question does not wait for a document, and copies of one prompt find it cached."""
        budget = PROMPT_CHUNK
        ready = []
        for prefill in sorted(self.reading, key=lambda prefill: prefill.unread):
            job = prefill.job
            if budget > 1 and not job.is_over:
                with _failing(job):
                    budget -= prefill.read(self.forward, self.prefixes, budget)
                    if not prefill.unread and not job.images:
                        self.prefixes.add(job.prompt, Rows.of(prefill.cache, 0, prefill.length))
            if job.is_over or not prefill.unread:
                self.reading.remove(prefill)
                ready += [] if job.is_over else [prefill]
        return ready

    def _decode(self, newcomers: list[Prefill]) -> None:
        jobs = [*self.batch.jobs, *(prefill.job for prefill in newcomers)]
        try:
            self.batch.regroup(newcomers)
            if self.batch.jobs:
                self.batch.step()
                self.batch.regroup([])
        except Exception as error:  # the cache may be half written
            self.batch.clear()
            for job in jobs:
                job.fail(error)


@contextmanager
def _failing(job: Job) -> Iterator[None]:
    """An error ends the job, and not the engine."""
    try:
        yield
    except Exception as error:
        job.fail(error)
