"""Judges a model by its KL from the float model, on each kind of text."""

import hashlib
import math
import statistics
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedModel

from bench.accuracy.texts import QUESTIONS
from coquant.data.sampling import continue_prompts
from coquant.evaluation.likelihood import compare, read_windows
from coquant.models.int8_linears import int8_linears

Predict = Callable[[Tensor], Tensor]  # from a sequence's ids to its logits

_CHAT_TOKENS = 256


class Sample(NamedTuple):
    ids: Tensor
    start: int = 0  # of the positions whose predictions count


class Score(NamedTuple):
    kl: float
    stderr: float  # over the samples, and NaN if there is only one

    def __str__(self) -> str:
        error = "" if math.isnan(self.stderr) else f" ± {self.stderr:.4f}"
        return f"{self.kl:.4f}{error}"


Scores = dict[str, Score]  # by kind of text
Row = dict[str, str]  # of a table


class Judge:
    """`work` belongs to one float model, and keeps its replies and its logits."""

    def __init__(self, name: str, texts: Path, work: Path, windows: int, length: int) -> None:
        self.name = name
        self.texts = texts
        self.work = work / "float"
        self.windows = windows
        self.length = length
        self.tokenizer = AutoTokenizer.from_pretrained(name)
        self.work.mkdir(parents=True, exist_ok=True)

    @cached_property
    def model(self) -> PreTrainedModel:
        return AutoModelForCausalLM.from_pretrained(self.name, dtype=torch.float32)

    def samples(self, part: str) -> dict[str, list[Sample]]:
        files = sorted((self.texts / part).glob("*.txt"))
        if not files:
            raise FileNotFoundError(f"{self.texts / part} has no texts; run bench.accuracy.texts.")
        kinds = {
            file.stem: [
                *map(Sample, read_windows(str(file), self.tokenizer, self.windows, self.length))
            ]
            for file in files
        }
        return kinds | ({"chat": self._chats(part)} if self.tokenizer.chat_template else {})

    @torch.no_grad()
    def scores(self, predict: Predict, part: str) -> Scores:
        scores = {}
        for kind, samples in self.samples(part).items():
            pairs = ((predict(ids)[start:], self._exact(ids)[start:]) for ids, start in samples)
            figures = compare([ids[start:] for ids, start in samples], pairs)
            scores[kind] = Score(figures["kl"], figures.get("kl_stderr", torch.nan))
        return scores

    def _chats(self, part: str) -> list[Sample]:
        """Only the reply counts, up to the token that ends it."""
        chats = [[{"role": "user", "content": question}] for question in QUESTIONS[part]]
        prompts = self.tokenizer.apply_chat_template(chats, add_generation_prompt=True)["input_ids"]
        rows = self._kept(prompts, lambda: self._write(prompts))
        samples = []
        for row, prompt in zip(rows, prompts, strict=True):
            reply = [*row[len(prompt) :].tolist(), self.tokenizer.eos_token_id]
            end = len(prompt) + reply.index(self.tokenizer.eos_token_id) + 1
            samples.append(Sample(row[:end], len(prompt) - 1))
        return samples

    def _write(self, prompts: list[list[int]]) -> Tensor:
        """With int8 products, which are several times as fast for so few rows."""
        with int8_linears(self.model):
            return continue_prompts(self.model, prompts, _CHAT_TOKENS, 0)

    def _exact(self, ids: Tensor) -> Tensor:
        """In float16, which is finest near zero, where the likeliest tokens then are."""

        def log_probabilities() -> Tensor:
            return logits_of(self.model)(ids).log_softmax(-1).half()

        return self._kept(ids.tolist(), log_probabilities)

    def _kept(self, key: object, make: Callable[[], Tensor]) -> Tensor:
        path = self.work / hashlib.sha256(repr((self.name, key)).encode()).hexdigest()[:16]
        if not path.exists():
            torch.save(make(), partial := path.with_suffix(".partial"))
            partial.rename(path)
        return torch.load(path)


def logits_of(model: PreTrainedModel) -> Predict:
    """A packed model's keys and values go through its cache's codec here too."""
    return lambda ids: model(ids[None], use_cache=False).logits[0]


def mean_kl(scores: Scores) -> float:
    return statistics.geometric_mean(score.kl for score in scores.values())


def scores_row(label: str, size: int, scores: Scores) -> Row:
    kinds = {kind: str(score) for kind, score in scores.items()}
    return {"": label, "MB": f"{size / 1e6:.1f}", **kinds, "mean": f"{mean_kl(scores):.4f}"}


def ratios_row(ours: Scores, its: Scores) -> Row:
    ratios = {kind: ours[kind].kl / its[kind].kl for kind in its}
    ratios |= {"mean": mean_kl(ours) / mean_kl(its), "worst": max(ratios.values())}
    return {"": "Ratio"} | {kind: f"**{ratio:.2f}**" for kind, ratio in ratios.items()}
