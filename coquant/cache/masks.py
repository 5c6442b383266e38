"""Our entry in transformers' table of mask functions."""

import torch
from torch import Tensor
from transformers.masking_utils import sdpa_mask


def attention_mask(**options: object) -> Tensor | None:
    """While a step is recorded for all lengths, the length is an object that makes the mask."""
    if torch.compiler.is_dynamo_compiling():  # It cannot ask a symbolic length for an attribute.
        return sdpa_mask(**options)
    make_mask = getattr(options.get("kv_length"), "make_mask", None)
    return sdpa_mask(**options) if make_mask is None else make_mask(options)
