"""Attention in floats: for calibration, for layers with no packed cache, and for gradients."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


class Scoring(NamedTuple):
    """How scores become weights."""

    mask: Tensor | None  # bool, or added
    scale: float
    softcap: float
    causal: bool  # query i sees keys 0 to i
    sinks: Tensor | None  # a score per head, which takes weight and gives no value


def float_attention(
    query: Tensor, key: Tensor, value: Tensor, scoring: Scoring, dropout: float = 0.0
) -> Tensor:
    """`[batch, heads, tokens, width]` each -> `[batch, queries, heads, width]`."""
    mask, scale, softcap, causal, sinks = scoring
    if (group := query.shape[1] // key.shape[1]) > 1:
        key, value = key.repeat_interleave(group, 1), value.repeat_interleave(group, 1)
    if mask is not None and mask.is_floating_point():
        mask = mask.to(query.dtype)
    if not softcap and sinks is None and not (causal and mask is not None):
        output = F.scaled_dot_product_attention(
            query, key, value, mask, dropout, causal, scale=scale
        )
        return output.transpose(1, 2).contiguous()
    scores = query @ key.mT * scale
    least = torch.finfo(scores.dtype).min
    if softcap:
        scores = (scores / softcap).tanh() * softcap
    if mask is not None:
        scores = torch.where(mask, scores, least) if mask.dtype == torch.bool else scores + mask
    if causal:
        seen = torch.ones(scores.shape[-2:], dtype=torch.bool, device=query.device).tril()
        scores = torch.where(seen, scores, least)
    if sinks is not None:
        scores = torch.cat([scores, sinks[:, None, None].to(scores).expand_as(scores[..., :1])], -1)
    weights = scores.clamp(min=least).softmax(-1)[..., : key.shape[2]]
    return (F.dropout(weights, dropout).to(value.dtype) @ value).transpose(1, 2).contiguous()
