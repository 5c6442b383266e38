"""Scores lm-eval's answers with each shared prefix computed once.

Requests become the paths of a tree of tokens. One forward pass takes the whole tree as a sequence,
in which a token has its depth as its position, and sees only its ancestors.
"""

from collections.abc import Iterator
from typing import Any

import torch
from lm_eval.models.huggingface import HFLM
from torch import Tensor
from tqdm.auto import tqdm

Request = tuple[object, list[int], list[int]]  # a key, the context, and the continuation
Score = tuple[float, bool]  # the continuation's log-probability, and whether it is the greedy one
TREE_TOKENS = 192  # enough for fast products; attention's cost grows with the square


class Tree:
    def __init__(self) -> None:
        self.nodes: dict[tuple[int, int], int] = {}  # by parent (-1 for none) and token
        self.answers: list[tuple[list[int], list[int]]] = []  # each: its nodes, and their targets

    def holds(self, tokens: list[int]) -> int:
        """How many of the first tokens."""
        node = -1
        for depth, token in enumerate(tokens):
            if (node := self.nodes.get((node, token), -1)) < 0:
                return depth
        return len(tokens)

    def add(self, tokens: list[int], scored: int) -> None:
        path = [-1]
        for token in tokens[:-1]:
            path.append(self.nodes.setdefault((path[-1], token), len(self.nodes)))
        self.answers.append((path[-scored:], tokens[-scored:]))

    def ancestors(self) -> Tensor:
        """`[nodes, nodes]`; each counts as its own."""
        seen = torch.eye(len(self.nodes), dtype=torch.bool)
        for (parent, _), node in self.nodes.items():
            if parent >= 0:
                seen[node] |= seen[parent]
        return seen

    @torch.no_grad()
    def scores(self, model: Any) -> Iterator[Score]:
        seen = self.ancestors()
        wanted = sorted({node for nodes, _ in self.answers for node in nodes})
        inputs = {
            "input_ids": torch.tensor([[token for _, token in self.nodes]]),
            "position_ids": seen.sum(1)[None] - 1,
            "attention_mask": torch.where(seen, 0.0, -torch.inf)[None, None].to(model.dtype),
            "logits_to_keep": torch.tensor(wanted),
        }
        output = model(**{k: v.to(model.device) for k, v in inputs.items()}, use_cache=False)
        predictions = output.logits[0].float().log_softmax(-1).cpu()
        for nodes, targets in self.answers:
            own = predictions[[wanted.index(node) for node in nodes]]
            yield float(own[range(len(own)), targets].sum()), own.argmax(-1).tolist() == targets


class PrefixSharingLM(HFLM):
    """With `checks`, it first compares a few scores with lm-eval's own, since a model with a
    sliding window or without position ids does not see a tree as a tree."""

    checks = False

    def _loglikelihood_tokens(self, requests: list[Request], **_: object) -> list[Score]:
        if self.checks and requests:
            sample = [*requests[:4], max(requests, key=lambda request: len(request[1]))]
            expected = super()._loglikelihood_tokens(sample, disable_tqdm=True)
            if any(
                abs(a[0] - b[0]) > 0.01 for a, b in zip(self._scores(sample), expected, strict=True)
            ):
                raise ValueError("This model cannot share prefixes; use `coquant eval --tasks`.")
        return self._scores(requests)

    def _scores(self, requests: list[Request]) -> list[Score]:
        trees = [Tree()]
        for _, context, continuation in requests:
            tokens = (context + continuation)[-self.max_length - 1 :]
            is_related = 4 * trees[-1].holds(tokens) >= len(context)  # as a question's answers are
            if len(trees[-1].nodes) >= TREE_TOKENS * (1 + 3 * is_related):
                trees.append(Tree())
            trees[-1].add(tokens, len(continuation))
        full = [tree for tree in trees if tree.answers]
        return [
            score for tree in tqdm(full, "Scoring", delay=2) for score in tree.scores(self.model)
        ]
