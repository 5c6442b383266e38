"""A tape's dealings with transformers' cache. The cache changes only once a step has succeeded, so
a step that fails, or turns out untapeable, can be run again eagerly."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from transformers import cache_utils
from transformers.cache_utils import Cache, DynamicCache, DynamicLayer, DynamicSlidingWindowLayer

from coquant.cache.masks import UnknownLength, attention_mask
from coquant.runtime.tape.errors import Untapeable
from coquant.runtime.tape.placeholders import Unknown
from coquant.runtime.tape.recorder import Tape

# Newer releases give a layer that reads another's keys and values this one, which holds nothing.
_DUMMY = getattr(cache_utils, "DummyLayer", None)
_LAYERS = {DynamicLayer, DynamicSlidingWindowLayer, _DUMMY}
_STOCK_ATTRIBUTES = {"layers", "layer_class_to_replicate"}


def cache_kind(cache: Cache) -> tuple[object, ...] | None:
    """All that a recording may learn about a cache; None unless it is a stock, packed one."""
    if type(cache) is not DynamicCache or cache.offloading or not cache.layers:
        return None
    kinds, first = tuple(map(type, cache.layers)), cache.layers[0]
    if not _LAYERS.issuperset(kinds) or first.keys is None:
        return None
    if first.keys.dtype != torch.uint8 or first.keys.dim() != 4 or not first.keys.is_cpu:
        return None
    settings = [item for item in vars(cache).items() if item[0] not in _STOCK_ATTRIBUTES]
    return (*kinds, *settings) if all(type(value) is bool for _, value in settings) else None


@dataclass
class _Mask:
    """A call of the mask function, but for what changes between steps."""

    layer: int
    options: dict[str, object]
    padded: bool

    def value(self, cache: Cache, padding: Tensor | None) -> Tensor | None:
        length, offset = cache.get_mask_sizes(1, self.layer)
        return attention_mask(
            **self.options,
            kv_length=length,
            kv_offset=offset,
            q_offset=cache.get_seq_length(self.layer),
            attention_mask=padding.bool() if self.padded and padding is not None else None,
        )


class Growth:
    """Some layers' keys and values, each one row longer than the cache has them."""

    def __init__(self, tape: Tape, layers: list[DynamicLayer]) -> None:
        self.layers = layers
        full = [layer for layer in layers if not layer.is_sliding]
        longer = iter(tape.native.lengthen([x for each in full for x in (each.keys, each.values)]))
        self.histories: list[Tensor] = []
        self.states: list[dict[str, object]] = []
        for layer in layers:
            if layer.is_sliding:
                twin = copy.copy(layer)
                self.histories += twin.update(_blank_row(layer.keys), _blank_row(layer.values))
                self.states.append(vars(twin))
            else:
                keys, values = next(longer), next(longer)
                self.histories += keys, values
                self.states.append({"keys": keys, "values": values})

    def commit(self) -> None:
        for layer, state in zip(self.layers, self.states, strict=True):
            vars(layer).update(state)


def _blank_row(history: Tensor) -> Tensor:
    batch, heads, _, row_bytes = history.shape
    return history.new_empty(batch, heads, 1, row_bytes)


class CacheUse:
    """What a recorded step asks of its cache. The tape's inputs are histories, then masks."""

    def __init__(self, tape: Tape, cache: Cache) -> None:
        self.tape = tape
        layers = {i: layer for i, layer in enumerate(cache.layers) if type(layer) is not _DUMMY}
        self.filled = [index for index, layer in layers.items() if layer.is_initialized]
        self.lengths = {i: torch.tensor(layer.get_seq_length()) for i, layer in layers.items()}
        self.lengths_read: set[int] = set()
        self.masks: list[_Mask] = []

    def grow(self, cache: Cache) -> Growth:
        return Growth(self.tape, [cache.layers[index] for index in self.filled])

    def inputs(self, cache: Cache, growth: Growth, padding: Tensor | None) -> list[Tensor | None]:
        for index in self.lengths_read:
            self.lengths[index].fill_(cache.get_seq_length(index))
        return [*growth.histories, *(mask.value(cache, padding) for mask in self.masks)]

    def stand_in(self, cache: Cache, growth: Growth, padding: Tensor | None) -> Cache:
        """What the model gets while it is recorded."""
        stand_in, histories = copy.copy(cache), iter(growth.histories)
        stand_in.layers = list(cache.layers)
        for index in self.lengths:
            defer_mask = partial(self._defer_mask, cache, padding, index)
            stand_in.layers[index] = _Layer(self, index, cache.layers[index].is_sliding, defer_mask)
        for index in self.filled:
            stand_in.layers[index].hold(next(histories), next(histories))
        return stand_in

    def check_used(self, stand_in: Cache) -> None:
        if not all(stand_in.layers[index].written for index in self.filled):
            raise Untapeable("the step leaves a layer of its cache as it was")

    def _defer_mask(
        self, cache: Cache, padding: Tensor | None, layer: int, options: dict[str, object]
    ) -> Tensor:
        given, offset = options.pop("attention_mask"), options.pop("q_offset")
        del options["kv_length"], options["kv_offset"]
        is_own_padding = given is None or given is self.tape.placeholders.padding
        if not is_own_padding or offset is not self.lengths[layer] or any(_tensors_in(options)):
            raise Untapeable("the attention mask depends on more than padding and positions")
        self.masks.append(mask := _Mask(layer, options, padded=given is not None))
        with self.tape.paused():
            placeholder = torch.empty(options["batch_size"], 1, 1, 0, dtype=torch.bool)  # type: ignore[call-overload]
            return self.tape.placeholders.add_input(placeholder, mask.value(cache, padding))


def _tensors_in(value: object) -> Iterator[bool]:
    """Yields True for each, in the closures of mask functions too."""
    if isinstance(value, Tensor):
        yield True
    cells = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
    items = value.values() if type(value) is dict else value if type(value) is tuple else cells
    for item in items:
        yield from _tensors_in(item)


class _Layer(DynamicLayer):
    """Like a static layer, it gives its length as a tensor."""

    def __init__(
        self,
        use: CacheUse,
        index: int,
        is_sliding: bool,
        defer_mask: Callable[[dict[str, object]], Tensor],
    ) -> None:
        super().__init__()
        self.use, self.index, self.is_sliding = use, index, is_sliding
        self.defer_mask = defer_mask
        self.written = False

    def hold(self, keys: Tensor, values: Tensor) -> None:
        self.keys, self.values = (
            self.use.tape.placeholders.add_input(history[:, :, :0].clone(), history)
            for history in (keys, values)
        )
        self.is_initialized = True

    def update(self, keys: Tensor, values: Tensor, *_: object, **__: object) -> tuple[Tensor, ...]:
        if self.written or not self.is_initialized:
            raise Untapeable("the step does not add one row to each layer of its cache")
        self.use.tape.native.write_last(self.keys, keys)
        self.use.tape.native.write_last(self.values, values)
        self.written = True
        return self.keys, self.values

    def get_seq_length(self) -> Tensor:
        self.use.lengths_read.add(self.index)
        length = self.use.lengths[self.index]
        return length + 1 if self.written else length

    def get_mask_sizes(self, _query_length: int) -> tuple[UnknownLength, Unknown]:
        return UnknownLength(self.defer_mask), Unknown()

    def get_max_length(self) -> Unknown:
        return Unknown()
