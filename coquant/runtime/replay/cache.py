"""transformers' cache as a plan's steps take it: fixed buffers, and the lengths that are in use.

The cache itself changes only when the buffers are committed. So a step that fails can be run again
eagerly, and a tensor that was taken from the cache never changes.
"""

from collections.abc import Hashable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import Cache, DynamicCache, EncoderDecoderCache, StaticCache, cache_utils
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer, StaticLayer

from coquant.runtime.replay.errors import Unreplayable
from coquant.runtime.replay.native import reserve

Layer = Any  # transformers' layers of rows and of recurrent states have no common base


def _layer_classes(*names: str) -> set[type]:
    """Those that this release of transformers has."""
    return {getattr(cache_utils, name) for name in names if hasattr(cache_utils, name)}


# A layer that reads another's keys and values is a dummy, and holds nothing.
ROW_LAYERS = {DynamicLayer, DynamicSlidingWindowLayer, StaticLayer} | _layer_classes("DummyLayer")
RECURRENT_LAYERS = _layer_classes(
    "LinearAttentionLayer",
    "LinearAttentionAndFullAttentionLayer",
    "LinearAttentionAndSlidingWindowAttentionLayer",
)
_ROW_ATTRIBUTES = ("keys", "values", "cumulative_length")


def decoder_half(cache: Cache) -> Cache:
    return cache.self_attention_cache if isinstance(cache, EncoderDecoderCache) else cache


def encoder_layers(cache: Cache) -> list[Layer]:
    """They are only read."""
    return cache.cross_attention_cache.layers if isinstance(cache, EncoderDecoderCache) else []


def has_rows(layer: Layer) -> bool:
    keys = getattr(layer, "keys", None)
    return isinstance(keys, Tensor) and keys.dim() == 4


def holds_rows(cache: Cache) -> bool:
    return any(map(has_rows, decoder_half(cache).layers))


def recurrent_layers(cache: Cache) -> list[Layer]:
    return [layer for layer in decoder_half(cache).layers if type(layer) in RECURRENT_LAYERS]


def state_of(layer: Layer) -> Iterator[object]:
    """A recurrent layer's tensors and flags."""
    for name, value in vars(layer).items():
        if name not in _ROW_ATTRIBUTES:
            yield from value.values() if type(value) is dict else [value]


def is_filled_on_cpu(cache: object) -> bool:
    """True also for a cache of an unknown kind, so that `cache_kind` can refuse it by name."""
    layers = getattr(decoder_half(cache), "layers", None)
    if layers is None:
        return True
    if not all(layer.keys.is_cpu for layer in filter(has_rows, layers)):
        return False
    return any(
        layer.get_seq_length() > 0 if has_rows(layer) else _has_state(layer) for layer in layers
    )


def _has_state(layer: Layer) -> bool:
    flags = getattr(layer, "has_previous_state", False)
    return any(flags.values()) if isinstance(flags, dict) else bool(flags)


def cache_kind(cache: Cache) -> Hashable:
    """All that a recording may learn about a cache."""
    decoder = decoder_half(cache)
    if type(decoder) not in (DynamicCache, StaticCache) or decoder.offloading:
        raise Unreplayable(
            f"its cache is offloaded, or is of a class of its own ({type(decoder).__name__})"
        )
    kinds = tuple(map(type, decoder.layers))
    for kind in set(kinds) - ROW_LAYERS - RECURRENT_LAYERS:
        raise Unreplayable(f"its cache has a {kind.__name__}")
    settings = {n: v for n, v in vars(decoder).items() if not n.startswith(("_", "layer"))}
    if any(type(value) is not bool for value in settings.values()):
        raise Unreplayable("the model keeps more than its layers in its cache")
    if cache is not decoder and not (encoder_layers(cache) and all(cache.is_updated.values())):
        raise Unreplayable("its cache does not hold the encoder's keys")
    rows = [
        has_rows(layer) and (layer.keys.dtype, getattr(layer, "sliding_window", 0))
        for layer in (*decoder.layers, *encoder_layers(cache))
    ]
    return kinds, *settings.items(), *rows, *map(_state_kind, recurrent_layers(cache))


def _state_kind(layer: Layer) -> Hashable:
    if getattr(layer, "record_past", False):
        raise Unreplayable("its cache keeps earlier recurrent states")
    return tuple((x.dtype, x.shape) if isinstance(x, Tensor) else x for x in state_of(layer))


class CacheBuffers:
    """With room for `room` more tokens. `padding` is the attention mask `[batch, tokens]`, which
    covers those too."""

    def __init__(self, cache: Cache, room: int, padding: Tensor | None) -> None:
        self.cache = cache
        self.room = room
        self.padding = padding
        self.added = 0  # tokens; lowering it takes them back
        self.layers = list(filter(has_rows, decoder_half(cache).layers))
        growing = [layer for layer in self.layers if isinstance(layer, DynamicLayer)]
        longer = iter(reserve([x for layer in growing for x in (layer.keys, layer.values)], room))
        self.keys: list[Tensor] = []
        self.values: list[Tensor] = []
        held, seen = [], []  # a sliding layer holds fewer rows than it has seen tokens
        for layer in self.layers:
            grows = isinstance(layer, DynamicLayer)
            self.keys.append(next(longer) if grows else layer.keys)
            self.values.append(next(longer) if grows else layer.values)
            seen.append(int(layer.get_seq_length()))
            held.append(layer.keys.shape[2] if grows else seen[-1])
        self.lengths = torch.tensor([held, seen], dtype=torch.long)
        self.encoder_rows = [x for each in encoder_layers(cache) for x in (each.keys, each.values)]
        states = (x for layer in recurrent_layers(cache) for x in state_of(layer))
        self.states = [x for x in states if isinstance(x, Tensor)]  # steps update them in place

    def padding_mask(self, index: int) -> Tensor | None:
        """Which rows of one layer's buffer are tokens: `[batch, 1, 1, capacity]`."""
        if self.padding is None:
            return None
        held, seen = self.lengths[:, index].tolist()
        dropped = seen - held
        missing = dropped + self.keys[index].shape[2] - self.padding.shape[1]
        return F.pad(self.padding.bool(), (-dropped, missing))[:, None, None]

    def commit(self) -> None:
        """Gives the cache the rows that were added. The buffers are of no more use."""
        unused = self.room - self.added
        for layer, keys, values in zip(self.layers, self.keys, self.values, strict=True):
            if hasattr(layer, "cumulative_length"):
                layer.cumulative_length += self.added
            if not isinstance(layer, DynamicLayer):
                continue
            if unused:
                keys, values = keys[:, :, :-unused], values[:, :, :-unused]
            if layer.is_sliding and not getattr(layer, "record_past", False):
                start = 1 - layer.sliding_window
                keys, values = keys[:, :, start:], values[:, :, start:]
            layer.keys, layer.values = keys, values
