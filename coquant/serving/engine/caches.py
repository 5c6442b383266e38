"""All that the engine knows of the insides of a cache: how to cut one up, and to join several."""

from dataclasses import dataclass

from torch import Tensor
from transformers import Cache, DynamicCache, PreTrainedConfig, cache_utils
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer

# Newer releases give this layer, which holds nothing, to one that reads another's keys and values.
_EMPTY_LAYER = getattr(cache_utils, "DummyLayer", None)


@dataclass(frozen=True)
class Rows:
    """One sequence's keys and values by layer, `[1, heads, length, row]` each, packed or float.
    They never change, so a cache and the store of prefixes may share them."""

    layers: dict[int, tuple[Tensor, Tensor]]
    length: int

    @classmethod
    def of(cls, cache: Cache, sequence: int, length: int) -> "Rows":
        """A view of one sequence of a batch that is padded on the left."""
        place = slice(sequence, sequence + 1), slice(None), slice(-length, None)
        layers = {i: (layer.keys[place], layer.values[place]) for i, layer in _filled(cache)}
        return cls(layers, length)

    def first(self, length: int) -> "Rows":
        layers = {i: (k[:, :, :length], v[:, :, :length]) for i, (k, v) in self.layers.items()}
        return Rows(layers, length)

    def copy(self) -> "Rows":
        """Unlike a view, it does not keep the whole batch alive."""
        return Rows({i: (k.clone(), v.clone()) for i, (k, v) in self.layers.items()}, self.length)

    @property
    def nbytes(self) -> int:
        return sum(x.untyped_storage().nbytes() for pair in self.layers.values() for x in pair)


def has_plain_layers(config: PreTrainedConfig) -> bool:
    """Whether the model keeps keys and values alone, and no recurrent or compressed state."""
    kinds = {type(layer) for layer in DynamicCache(config=config).layers}
    return kinds <= {DynamicLayer, DynamicSlidingWindowLayer, _EMPTY_LAYER}


def holds_a_row_per_token(cache: Cache, length: int) -> bool:
    layers = [layer for _, layer in _filled(cache)]
    return bool(layers) and all(
        layer.get_seq_length() == length and layer.keys.dim() == layer.values.dim() == 4
        for layer in layers
    )


def new_cache(config: PreTrainedConfig) -> Cache:
    """A sliding layer keeps all its rows here, so that it can be cut anywhere. The attention mask
    still applies its window."""
    cache = DynamicCache(config=config)
    for index, layer in enumerate(cache.layers):
        if type(layer) is DynamicSlidingWindowLayer:
            cache.layers[index] = DynamicLayer()
    return cache


def joined(config: PreTrainedConfig, sequences: list[Rows]) -> Cache:
    """A batch, padded on the left."""
    cache = new_cache(config)
    for index in sequences[0].layers:
        keys, values = zip(*(rows.layers[index] for rows in sequences), strict=True)
        cache.update(_stacked(keys), _stacked(values), index)
    return cache


def cut(cache: Cache, count: int) -> None:
    """Takes back the last `count` tokens."""
    if count:
        cache.crop(-count)


def _stacked(parts: tuple[Tensor, ...]) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    _, heads, _, row = parts[0].shape
    batch = parts[0].new_zeros(len(parts), heads, max(part.shape[2] for part in parts), row)
    for sequence, part in zip(batch, parts, strict=True):
        sequence[:, -part.shape[2] :] = part[0]
    return batch


def _filled(cache: Cache) -> list[tuple[int, DynamicLayer]]:
    return [(i, layer) for i, layer in enumerate(cache.layers) if type(layer) is not _EMPTY_LAYER]
