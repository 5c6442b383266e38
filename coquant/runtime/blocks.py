"""A block whose forward pass is a compiled graph, which blocks of the same widths share."""

import inspect
from collections.abc import Callable
from contextlib import ExitStack
from itertools import chain

import torch
from torch import Tensor, nn
from transformers.cache_utils import (
    Cache,
    CacheLayerMixin,
    DynamicLayer,
    DynamicSlidingWindowLayer,
    StaticLayer,
    StaticSlidingWindowLayer,
)

from coquant._compat.pytorch import mark_dynamic, tree_leaves
from coquant.cache.interface import CACHE_KEYWORDS
from coquant.cache.layers import has_stock_update, packed_layer
from coquant.models.experts import Experts
from coquant.runtime.plain import plain_copy

Args = tuple[object, ...]
Kwargs = dict[str, object]
Runner = Callable[[nn.Module, Args, Kwargs], object]
_GROWING = (DynamicLayer, DynamicSlidingWindowLayer)
_KEYS_AND_VALUES = (*_GROWING, StaticLayer, StaticSlidingWindowLayer)


def run_block(block: nn.Module, args: Args, kwargs: Kwargs) -> object:
    """What gets compiled."""
    return block.forward(*args, **kwargs)


class OneLayer(Cache):
    """A block's own layer of the cache. A graph that looked up an index would serve one block."""

    def __init__(self, layer: CacheLayerMixin, is_offloaded: bool = False) -> None:
        super().__init__(layers=[])
        self.layer, self.is_offloaded = layer, is_offloaded

    def update(self, keys: Tensor, values: Tensor, *_: object, **__: object) -> tuple[Tensor, ...]:
        return self.layer.update(keys, values)

    def get_seq_length(self, *_: object, **__: object) -> int | Tensor:
        return self.layer.get_seq_length()


class CompiledBlock:
    """A forward pass. What differs between blocks is dealt with here, outside the graph."""

    def __init__(self, block: nn.Module, run: Runner) -> None:
        self.plain, self.run = plain_copy(block), run
        parameters = inspect.signature(block.forward).parameters.values()
        self.names = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        owners = [m for m in block.modules() if hasattr(m, "is_causal") and hasattr(m, "layer_idx")]
        self.attention = owners[0] if len(owners) == 1 else None
        for name, module in block.named_modules():
            if isinstance(module, Experts):
                vars(self.plain.get_submodule(name))["traced_tables"] = module.tables()

    def __call__(self, *args: object, **kwargs: object) -> object:
        if self.attention and 1 < len(args) <= len(self.names):  # GPT-2 passes its cache so
            args, kwargs = args[:1], dict(zip(self.names[1:], args[1:], strict=False), **kwargs)
        with ExitStack() as after:
            for keyword in kwargs.keys() & CACHE_KEYWORDS:
                kwargs[keyword] = self._own_layer(kwargs[keyword], after)
            _free_lengths((args, kwargs))
            return self.run(self.plain, args, kwargs)

    def _own_layer(self, cache: Cache, after: ExitStack) -> Cache:
        index = getattr(self.attention, "layer_idx", None)
        if index is None or not has_stock_update(cache) or not hasattr(cache, "layers"):
            return cache
        if index == len(cache.layers) and cache.layer_class_to_replicate:
            cache.layers.append(cache.layer_class_to_replicate())
        if index >= len(cache.layers) or type(cache.layers[index]) not in _KEYS_AND_VALUES:
            return cache
        if cache.offloading:
            _fetch(cache, index, next(chain(self.plain.parameters(), self.plain.buffers())).device)
            after.callback(cache.offload, index, cache.only_non_sliding)
        is_packed = hasattr(self.attention, "kv_codec")
        layer = packed_layer(cache, index) if is_packed else cache.layers[index]
        return OneLayer(layer, cache.offloading)


def _fetch(cache: Cache, index: int, device: torch.device) -> None:
    """What an offloaded cache does before an update, with streams that no graph should hold: wait
    for this layer's history, and send for the next one's."""
    computing = torch.cuda.default_stream(device)
    computing.wait_stream(cache.prefetch_stream)
    cache.prefetch_stream.wait_stream(computing)
    cache.prefetch(index + 1, cache.only_non_sliding)


def _free_lengths(inputs: object) -> None:
    """Ask for one graph for all batch sizes and lengths, without waiting to see them change."""
    for leaf in tree_leaves(inputs):
        if isinstance(leaf, Tensor):
            has_features = leaf.is_floating_point() and leaf.dim() < 4
            mark_dynamic(leaf, list(range(leaf.dim() - has_features)))
        elif type(leaf) is OneLayer and type(leaf.layer) in _GROWING and leaf.layer.is_initialized:
            # Dynamo would guard on the strides and the bases of views.
            layer = leaf.layer
            layer.keys, layer.values = (x.contiguous().detach() for x in (layer.keys, layer.values))
            for history in (layer.keys, layer.values) if layer.keys.dim() == 4 else ():
                mark_dynamic(history, [0, 2])
