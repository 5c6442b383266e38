"""A packed key or value is a row of bytes, so transformers' own cache layers can hold it: their
cropping, reordering, sliding windows and static buffers all apply unchanged."""

from typing import Any

import torch
from torch import Tensor
from transformers.cache_utils import DynamicLayer

from coquant.tensor import CacheCodec
from coquant.tensor.memory import empty_bytes

SPARE_SHARE = 64  # a growing layer keeps room for 1/64 more tokens


class GrowingLayer(DynamicLayer):
    """A dynamic layer that appends in place, where the stock one copies its history each step."""

    keys: Tensor
    values: Tensor

    def update(self, keys: Tensor, values: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        if torch.compiler.is_compiling():
            return super().update(keys, values)
        if not self.is_initialized or not self.keys.numel():
            self.lazy_initialization(keys, values)
            self.keys, self.values = (
                t.new_empty(*t.shape[:2], 0, t.shape[3]) for t in (keys, values)
            )
        self.extend(keys.shape[2])
        self.keys[:, :, -keys.shape[2] :] = keys
        self.values[:, :, -keys.shape[2] :] = values
        return self.keys, self.values

    def extend(self, tokens: int, least_spare: int = 1) -> None:
        """Lengthen the history by rows that the caller must fill."""
        self.keys = _extended(self.keys, tokens, least_spare)
        self.values = _extended(self.values, tokens, least_spare)


def _extended(rows: Tensor, tokens: int, least_spare: int) -> Tensor:
    """At least one row always stays spare, so that a compiled graph sees one kind of stride."""
    batch, heads, length, width = rows.shape
    capacity = rows.untyped_storage().nbytes() // (batch * heads * width)
    strides = (heads * capacity * width, capacity * width, width, 1)
    writable = not rows.is_inference() or torch.is_inference_mode_enabled()
    total = length + tokens
    if total < capacity and rows.stride() == strides and not rows.storage_offset() and writable:
        return rows.as_strided((batch, heads, total, width), strides)
    capacity = total + total // SPARE_SHARE + least_spare
    grown = empty_bytes((batch, heads, capacity, width), rows.device)
    grown[:, :, :length] = rows
    return grown[:, :, :total]


def packed_layer(cache: Any, index: int) -> Any:
    """The cache's layer, if it exists yet, made ready for packed rows."""
    if not cache.layers or index >= len(cache.layers):
        return None
    layer = cache.layers[index]
    if not isinstance(layer, GrowingLayer) and "Quant" in type(layer).__name__:
        raise ValueError(
            "This model already packs its KV cache; do not ask for transformers' quantized one."
        )
    if layer.is_initialized and layer.keys.dtype != torch.uint8:
        if layer.get_seq_length() > 0:
            raise ValueError(
                "This cache holds float keys from another model; a packed cache cannot continue "
                "it. Start a new cache, or quantize with kv_cache=False."
            )
        layer.is_initialized = False  # allocated ahead of time for floats, and still empty
    if type(layer) is DynamicLayer and not torch.compiler.is_compiling():
        layer.__class__ = GrowingLayer
    return layer


class PackingCache:
    """Stands in for the cache during one attention call, and packs what is written to it."""

    def __init__(self, cache: Any, codec: CacheCodec) -> None:
        self.cache, self.codec = cache, codec

    def update(
        self, keys: Tensor, values: Tensor, index: int, *args: Any, **kwargs: Any
    ) -> tuple[Tensor, Tensor]:
        packed_layer(self.cache, index)
        return self.cache.update(*self.codec.pack(keys, values), index, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.cache, name)
