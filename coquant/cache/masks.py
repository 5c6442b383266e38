"""Our entry in transformers' table of mask functions."""

from torch import Tensor
from transformers.masking_utils import sdpa_mask


def attention_mask(**options: object) -> Tensor | None:
    """While a step is recorded for all lengths, the length is an object that makes the mask."""
    make_mask = getattr(options.get("kv_length"), "make_mask", None)
    return sdpa_mask(**options) if make_mask is None else make_mask(options)
