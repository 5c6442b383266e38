"""Splits logits processors into those that run natively and those that need Python."""

import math
from typing import Any

from torch import Tensor
from transformers import (
    LogitsProcessorList,
    MinLengthLogitsProcessor,
    MinNewTokensLengthLogitsProcessor,
    MinPLogitsWarper,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
    TopPLogitsWarper,
)

from coquant.runtime.replay.native import Sampling, sample

# In the order in which the native sampler applies them.
_WARPERS = {
    "temperature": TemperatureLogitsWarper,
    "top_k": TopKLogitsWarper,
    "top_p": TopPLogitsWarper,
    "min_p": MinPLogitsWarper,
}
_LEAST_LENGTHS = (MinLengthLogitsProcessor, MinNewTokensLengthLogitsProcessor)


class Sampler:
    """The native part is the end of the list. If the scores are wanted, it only picks the token."""

    def __init__(self, processors: LogitsProcessorList, draws: bool, keeps_scores: bool) -> None:
        self.in_python = LogitsProcessorList(processors)
        self._sampling = Sampling(draws=bool(draws))
        self._bans: list[tuple[int, list[int]]] = []  # a length, and the tokens banned below it
        if keeps_scores:
            return
        for name, kind in reversed(_WARPERS.items()):
            if self._ends_with(kind) and _is_usual(self.in_python[-1]):
                value = getattr(self.in_python.pop(), name)
                self._sampling = self._sampling._replace(**{name: value})
        while self._ends_with(*_LEAST_LENGTHS):
            least = self.in_python.pop()
            self._bans.append((_least_length(least), least.eos_token_id.flatten().tolist()))

    def _ends_with(self, *kinds: type) -> bool:
        return bool(self.in_python) and type(self.in_python[-1]) in kinds

    def at(self, length: int) -> Sampling:
        """For the token that follows `length` others."""
        banned = [token for least, tokens in self._bans if length < least for token in tokens]
        return self._sampling._replace(banned=banned)

    def pick(self, scores: Tensor, length: int) -> Tensor:
        """`[batch, vocabulary]`, as `in_python` has left them -> `[batch, 1]`."""
        return sample(scores, self.at(length))

    def changes_after(self, length: int) -> list[int]:
        """The lengths at which `at` starts to give another answer."""
        return [least for least, _ in self._bans if least > length]


def _is_usual(warper: object) -> bool:
    rules_out = getattr(warper, "filter_value", -math.inf) == -math.inf
    return rules_out and getattr(warper, "min_tokens_to_keep", 1) == 1


def _least_length(processor: Any) -> int:
    if isinstance(processor, MinLengthLogitsProcessor):
        return processor.min_length
    return processor.prompt_length_to_skip + processor.min_new_tokens
