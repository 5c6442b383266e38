"""Our entry in transformers' table of mask functions."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor
from transformers.masking_utils import sdpa_mask


@dataclass
class UnknownLength:
    """What a cache gives as its length while a step is recorded for all lengths."""

    defer_mask: Callable[[dict[str, object]], Tensor]


def attention_mask(**options: object) -> Tensor | None:
    if isinstance(length := options.get("kv_length"), UnknownLength):
        return length.defer_mask(options)
    return sdpa_mask(**options)
