"""Gives an attention layer its codec, and has what the layer writes to its cache packed."""

import copy
from typing import Any

from torch import nn
from transformers import Cache, DynamicCache, EncoderDecoderCache

from coquant._compat.huggingface import attention_name, set_attention_name
from coquant.cache.codec import CacheCodec
from coquant.cache.interface import CACHE_KEYWORDS, NAME
from coquant.cache.keyword import CACHE
from coquant.cache.layers import PackingCache


def attach_codec(module: nn.Module, codec: CacheCodec) -> None:
    module.kv_codec = codec
    if not codec.latent:
        set_attention_name(module.config, NAME)
    module.register_forward_pre_hook(pack_cache_writes, with_kwargs=True)


def pack_cache_writes(module: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Any, Any]:
    """A hook that puts a stand-in in the place of the layer's cache."""
    codec = module.kv_codec
    if codec.latent and kwargs.get(CACHE, False) is None:  # round as if there were one
        kwargs = kwargs | {CACHE: DynamicCache(config=module.config)}
    if not codec.latent and (other := attention_name(module.config)) != NAME:
        # Whisper's `generate` sets another for word times, and never sets it back.
        set_attention_name(module.config, NAME)
        raise ValueError(
            f"This model's KV cache is packed, which {other!r} attention cannot read, so its "
            f"attention is {NAME!r} again. To choose another, quantize with kv_cache=False."
        )
    args = tuple(_stand_in(value, codec) if isinstance(value, Cache) else value for value in args)
    caches = [k for k, value in kwargs.items() if k in CACHE_KEYWORDS or isinstance(value, Cache)]
    return args, kwargs | {key: _stand_in(kwargs[key], codec) for key in caches}


def _stand_in(value: object, codec: CacheCodec) -> object:
    if isinstance(value, EncoderDecoderCache):  # layers test for this class, and then take a half
        both = copy.copy(value)
        both.self_attention_cache = _stand_in(value.self_attention_cache, codec)
        both.cross_attention_cache = _stand_in(value.cross_attention_cache, codec)
        return both
    return None if value is None else PackingCache(value, codec)
