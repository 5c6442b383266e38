"""The cache of an exported step: buffers of a fixed length, which go in and come out."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel
from transformers.cache_utils import Cache, StaticLayer

from coquant._compat.pytorch import check_shape
from coquant.cache.keyword import CACHE
from coquant.structure.parts import Batch
from coquant.structure.watching import run

_LEAST_READ = 2  # a tracer cannot do without knowing whether a size is one


class BufferCache(Cache):
    """`buffers` is each layer's keys, then its values. A sliding layer keeps every token too, and
    its mask hides the old ones. With `trim`, attention gets only the rows in use. Our own
    kernels need no such help, as they skip what the mask hides."""

    def __init__(
        self, buffers: Sequence[Tensor], ids: Tensor, position: Tensor, trim: bool
    ) -> None:
        batch, tokens = ids.shape
        for buffer in buffers:  # or each has a size of its own, and no two blocks look alike
            check_shape(buffer.shape[0] == batch)
        self.given, self.buffers = tuple(buffers), list(buffers)
        self.start = position[0]
        self.places = torch.arange(tokens, device=position.device) + self.start
        self.stop = self.start + tokens
        self.rows_read: Any = buffers[0].shape[2]
        if trim:
            self.rows_read = self.stop.clamp(min=_LEAST_READ).item()
            check_shape(self.rows_read >= _LEAST_READ)
            check_shape(self.rows_read <= buffers[0].shape[2])
        super().__init__([_Layer(self, index) for index in range(0, len(buffers), 2)])

    def write(self, index: int, rows: Tensor) -> Tensor:
        """Returns the history."""
        places = self.places[:, None].expand_as(rows)
        self.buffers[index] = self.buffers[index].scatter(2, places, rows)
        return self.buffers[index][:, :, : self.rows_read]


class _Layer(StaticLayer):
    def __init__(self, cache: BufferCache, index: int) -> None:
        self.cache, self.index = cache, index
        self.keys, self.values = cache.given[index : index + 2]
        self.max_cache_len, self.device = self.keys.shape[2], self.keys.device
        self.is_initialized = True

    def update(self, keys: Tensor, values: Tensor, *_: object, **__: object) -> tuple[Tensor, ...]:
        return self.cache.write(self.index, keys), self.cache.write(self.index + 1, values)

    def get_mask_sizes(self, _query_length: int) -> tuple[int, int]:
        return self.cache.rows_read, 0

    def get_seq_length(self) -> Tensor:
        is_written = self.cache.buffers[self.index] is not self.keys
        return self.cache.stop if is_written else self.cache.start


def empty_buffers(model: PreTrainedModel, ids: Tensor, length: int) -> list[Tensor]:
    kinds = getattr(model.config.get_text_config(decoder=True), "layer_types", None) or ()
    if not model.can_generate() or set(kinds) - {"full_attention", "sliding_attention"}:
        raise ValueError(
            "This model's state is not only keys and values; export it without the cache."
        )
    layers = run(model, Batch.of_tokens(ids), use_cache=True)[CACHE].layers
    rows = [tensor for layer in layers for tensor in (layer.keys, layer.values)]
    return [tensor.new_zeros(*tensor.shape[:2], length, tensor.shape[3]) for tensor in rows]
