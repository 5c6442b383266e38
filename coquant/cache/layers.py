"""A packed key or value is a row of bytes, so transformers' own cache layers can hold it: their
cropping, reordering, sliding windows and static buffers all apply unchanged."""

import torch
from torch import Tensor
from transformers.cache_utils import Cache, CacheLayerMixin, DynamicLayer

from coquant.cache.codec import CacheCodec
from coquant.cache.gradients import Pair, remember_floats, unpack_with_gradient
from coquant.kernels import backend
from coquant.kernels.gradient import wants_gradient


class PackingCache:
    """Stands in for the cache during one attention call, and packs what is written to it."""

    def __init__(self, cache: Cache, codec: CacheCodec) -> None:
        self.cache = cache
        self.codec = codec

    def update(
        self, keys: Tensor, values: Tensor, index: int, *args: object, **kwargs: object
    ) -> Pair:
        """Returns the packed history or, to a layer that computes on it, the unpacked one."""
        has_gradient = wants_gradient(keys, values)
        start = int(self.cache.get_seq_length(index)) if has_gradient else 0
        history = self._append(keys, values, index, *args, **kwargs)
        if has_gradient:
            floats = unpack_with_gradient(self.codec, history, (keys, values), start)
            return floats if self.codec.latent else remember_floats(history, floats)
        return self.codec.unpack(*history, keys.dtype) if self.codec.latent else history

    def _append(
        self, keys: Tensor, values: Tensor, index: int, *args: object, **kwargs: object
    ) -> Pair:
        layer = packed_layer(self.cache, index)
        keys, values = self.codec.pack(keys, values)
        if layer is None or not _appends_in_place(self.cache, layer, keys):
            return self.cache.update(keys, values, index, *args, **kwargs)
        append = torch.ops.coquant_cpu.append.default
        layer.keys, layer.values = append(layer.keys, keys), append(layer.values, values)
        return layer.keys, layer.values

    def __getattr__(self, name: str) -> object:
        return getattr(self.cache, name)


def packed_layer(cache: Cache, index: int) -> CacheLayerMixin | None:
    """The cache's layer, if it exists yet, made ready for packed rows."""
    if not cache.layers or index >= len(cache.layers):
        return None
    layer = cache.layers[index]
    if "Quant" in type(layer).__name__:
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
    return layer


def is_stock(cache: object) -> bool:
    """Whether updating the cache means no more than updating one of its layers."""
    return has_stock_update(cache) and not cache.offloading  # type: ignore[attr-defined]


def has_stock_update(cache: object) -> bool:
    return isinstance(cache, Cache) and type(cache).update is Cache.update


def _appends_in_place(cache: Cache, layer: CacheLayerMixin, rows: Tensor) -> bool:
    """The stock layer copies its history at each step. `kernels/cpu/cache_memory.h` need not."""
    return (
        not torch.compiler.is_compiling()
        and is_stock(cache)
        and type(layer) is DynamicLayer
        and layer.get_seq_length() > 0
        and type(rows) is Tensor
        and rows.is_cpu
        and backend() != "reference"
    )
