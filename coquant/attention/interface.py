"""Our entry in transformers' table of attention functions."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface

from coquant.attention.cache import PackingCache
from coquant.attention.masks import attention_mask
from coquant.internals import attention_name, set_attention_name
from coquant.tensor import CacheCodec

NAME = "coquant"
CACHE_KEYWORDS = ("cache", "past_key_values", "layer_past")
UNSERVED_OPTIONS = ("s_aux", "sinks", "position_bias", "alibi", "head_mask")


def attention(
    module: Any,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    dropout: float = 0.0,
    scaling: float | None = None,
    softcap: float | None = None,
    is_causal: bool | None = None,
    **options: Any,
) -> tuple[Tensor, None]:
    """Packed attention for a layer with a codec. A layer without one is being calibrated, or is
    listed as float, and gets the same attention in floats."""
    _refuse_unserved(dropout, options)
    scale = query.shape[-1] ** -0.5 if scaling is None else scaling
    causal = getattr(module, "is_causal", True) if is_causal is None else is_causal
    # With no mask, transformers means that several queries start the sequence and one ends it.
    causal = bool(causal and attention_mask is None and query.shape[2] > 1)
    if (codec := getattr(module, "kv_codec", None)) is None:
        if (watch := getattr(module, "coquant_watch", None)) is not None:
            watch(query, key, value)
        return _float_attention(query, key, value, attention_mask, scale, softcap, causal), None
    if key.dtype != torch.uint8:  # no cache in this call: round as if there were one
        key, value = codec.pack(key, value)
    return codec.attend(query, key, value, attention_mask, scale, softcap or 0.0, causal), None


def _refuse_unserved(dropout: float, options: dict[str, Any]) -> None:
    if dropout:
        raise ValueError("Packed attention has no dropout; call model.eval() first.")
    if options.get("output_attentions"):
        raise ValueError("Packed attention returns no weights; quantize with kv_cache=False.")
    for option in UNSERVED_OPTIONS:
        if options.get(option) is not None:
            raise NotImplementedError(f"packed attention does not take {option}")


def _float_attention(
    q: Tensor, k: Tensor, v: Tensor, mask: Any, scale: float, softcap: float | None, causal: bool
) -> Tensor:
    k, v = (t.repeat_interleave(q.shape[1] // t.shape[1], 1) for t in (k, v))
    if mask is not None and mask.is_floating_point():
        mask = mask.to(q.dtype)
    if not softcap:
        output = F.scaled_dot_product_attention(q, k, v, mask, is_causal=causal, scale=scale)
        return output.transpose(1, 2).contiguous()
    scores = (q @ k.mT * (scale / softcap)).tanh() * softcap
    if causal:
        mask = torch.ones(scores.shape[-2:], dtype=torch.bool, device=q.device).tril()
    if mask is not None:
        least = torch.finfo(q.dtype).min
        scores = scores.masked_fill(~mask, least) if mask.dtype == torch.bool else scores + mask
    return (scores.softmax(-1) @ v).transpose(1, 2).contiguous()


def _pack_cache_writes(module: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Any, Any]:
    if attention_name(module.config) != NAME:
        raise ValueError(
            f"This model's KV cache is packed, which {attention_name(module.config)!r} "
            f"attention cannot read. Set it back to {NAME!r}, or quantize with kv_cache=False."
        )
    for keyword in CACHE_KEYWORDS:
        if kwargs.get(keyword) is not None:
            kwargs = {**kwargs, keyword: PackingCache(kwargs[keyword], module.kv_codec)}
    return args, kwargs


def attach_codec(module: Any, codec: CacheCodec) -> None:
    module.kv_codec = codec
    set_attention_name(module.config, NAME)
    module.register_forward_pre_hook(_pack_cache_writes, with_kwargs=True)


@contextmanager
def our_attention(model: nn.Module, enabled: bool = True) -> Iterator[None]:
    """Route the text model's attention through `attention` for a while."""
    if not enabled:
        yield
        return
    config = model.config.get_text_config(decoder=True)  # type: ignore[union-attr,operator]
    before = attention_name(config)
    set_attention_name(config, NAME)
    try:
        yield
    finally:
        set_attention_name(config, before)


AttentionInterface.register(NAME, attention)
AttentionMaskInterface.register(NAME, attention_mask)  # or the padding mask would be dropped
