"""What a user needs to decide whether to ship a model: its loss on each kind of text, and its
replies beside the float model's."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from coquant.data.batches import window_length
from coquant.data.sampling import held_out_prompts, sample_held_out
from coquant.evaluation.likelihood import KL_ON, evaluate
from coquant.models.offload import execution_device
from coquant.models.upcasting import upcasting
from coquant.structure.watching import evaluating

_REPLY_TOKENS = 48


class Replies(NamedTuple):
    kind: str
    prompt: str
    exact: str  # the float model's
    packed: str


@dataclass(frozen=True)
class Evidence:
    kl: float | None = None
    kl_by_kind: dict[str, float] = field(default_factory=dict)
    recorded: dict[str, str] = field(default_factory=dict)  # the card's other lines
    replies: list[Replies] = field(default_factory=list)

    @classmethod
    def of_card(cls, lines: Mapping[str, str]) -> Self:
        numbers = {name: kl for name, text in lines.items() if (kl := _loss(text)) is not None}
        kinds = {n.removeprefix(KL_ON): kl for n, kl in numbers.items() if n.startswith(KL_ON)}
        others = {name: text for name, text in lines.items() if not name.startswith(KL_ON)}
        return cls(numbers.get("kl"), kinds, others)

    @classmethod
    def measure(
        cls,
        model: PreTrainedModel,
        against: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        seed: int,
    ) -> Self:
        """On the float model's text, from the cues that a calibration with this seed left out."""
        length = window_length(model, None)
        texts = sample_held_out(against, length, seed, tokenizer)
        figures = {kind: evaluate(model, rows, against) for kind, rows in texts.items()}
        kinds = {kind: scores["kl"] for kind, scores in figures.items()}
        replies = []
        for kind, (prompt, *_) in held_out_prompts(against, tokenizer, seed).items():
            prompt = prompt[: max(1, length // 2)]
            room = min(_REPLY_TOKENS, length - len(prompt))
            both = (_reply(speaker, tokenizer, prompt, room) for speaker in (against, model))
            replies.append(Replies(kind, tokenizer.decode(prompt), *both))
        return cls(sum(kinds.values()) / len(kinds), kinds, replies=replies)


def _loss(text: str) -> float | None:
    """A card may give a figure with its error, as `0.03 ± 0.01`."""
    try:
        value = float(text.partition("±")[0])
    except ValueError:
        return None
    return value if 0 <= value < math.inf else None


def _reply(
    model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, prompt: list[int], tokens: int
) -> str:
    ids = torch.tensor([prompt], device=execution_device(model))
    with evaluating(model), upcasting(model):
        whole = model.generate(
            ids, attention_mask=torch.ones_like(ids), max_new_tokens=tokens, do_sample=False
        )
    return tokenizer.decode(whole[0, len(prompt) :], skip_special_tokens=True)
