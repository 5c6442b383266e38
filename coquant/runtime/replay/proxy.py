"""The cache and the masks that a model gets while its step is traced."""

import copy
import functools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from transformers import Cache
from transformers.cache_utils import CacheLayerMixin
from transformers.masking_utils import bidirectional_mask_function

from coquant.kernels import ops
from coquant.runtime.replay.cache import (
    RECURRENT_LAYERS,
    CacheBuffers,
    Layer,
    decoder_half,
    has_rows,
    state_of,
)
from coquant.runtime.replay.errors import Unreplayable
from coquant.runtime.replay.placeholders import Placeholder, Unknown, empty_like
from coquant.runtime.replay.tracer import Tracer

_OTHER_MASK = "the attention mask depends on more than padding, positions and a window"


class CacheInputs:
    """Ties a plan to the buffers of any cache of one kind. The plan's inputs are the keys, the
    values and the encoder's rows, and then a mask for each that the model asked for."""

    def __init__(self, buffers: CacheBuffers, batch: int) -> None:
        # The rows held, then the tokens seen: [2, layers, batch].
        self.lengths = buffers.lengths[:, :, None].repeat(1, 1, batch)
        self.states = [torch.empty_like(state) for state in buffers.states]
        self.masked_layers: list[int | None] = []  # None for the encoder's padding

    def load(self, buffers: CacheBuffers, encoder_padding: Tensor | None) -> list[Tensor | None]:
        """Makes the plan ready for a step on `buffers`, and returns its inputs."""
        self.lengths.copy_(buffers.lengths[:, :, None] + buffers.added)
        for held, state in zip(self.states, buffers.states, strict=True):
            held.copy_(state)
        masks = [
            _as_mask(encoder_padding) if index is None else buffers.padding_mask(index)
            for index in self.masked_layers
        ]
        return [*buffers.keys, *buffers.values, *buffers.encoder_rows, *masks]

    def store(self, buffers: CacheBuffers, tokens: int) -> None:
        """After a step that has succeeded."""
        for held, state in zip(self.states, buffers.states, strict=True):
            state.copy_(held)
        buffers.added += tokens


class CacheProxy:
    """Makes the placeholders, and tells `inputs` which masks the model asks for."""

    def __init__(self, tracer: Tracer, inputs: CacheInputs, batch: int) -> None:
        self.tracer = tracer
        self.inputs = inputs
        self.padding = tracer.placeholders.add(Placeholder(torch.empty(batch, 0, dtype=torch.bool)))
        tracer.allow_writes(inputs.states)

    def cache(self, buffers: CacheBuffers) -> Cache:
        """A copy of the buffers' cache, whose layers hold placeholders and the plan's states."""
        decoder = copy.copy(decoder_half(buffers.cache))
        decoder.layers = [*map(copy.copy, decoder.layers)]
        states = iter(self.inputs.states)
        for layer in decoder.layers:
            if type(layer) in RECURRENT_LAYERS:
                _replace_states(layer, states)
        layers = list(filter(has_rows, decoder.layers))
        for index, (layer, keys) in enumerate(zip(layers, buffers.keys, strict=True)):
            layer.__class__ = _recorded(layer.__class__)
            make_mask = partial(self._decoder_mask, buffers, index, layer)
            layer.begin(self.inputs.lengths[:, index], make_mask)
            window = getattr(layer, "sliding_window", 0)
            layer.keys = self._input(keys, lengths=layer.held, window=window)
        for layer, values in zip(layers, buffers.values, strict=True):
            layer.values = self._input(values)
        return self._with_encoder(buffers.cache, decoder) if buffers.encoder_rows else decoder

    def _with_encoder(self, cache: Cache, decoder: Cache) -> Cache:
        both = copy.copy(cache)
        both.self_attention_cache = decoder
        both.cross_attention_cache = cross = copy.copy(cache.cross_attention_cache)
        cross.layers = [*map(copy.copy, cross.layers)]
        for layer in cross.layers:
            layer.keys, layer.values = self._input(layer.keys), self._input(layer.values)
        return both

    def _input(self, buffer: Tensor, **roles: Any) -> Tensor:
        return self.tracer.placeholders.add_input(
            Placeholder(empty_like(buffer, 2), **roles), buffer
        )

    def encoder_placeholder(self, tensor: Tensor, padding: Tensor | None) -> Tensor:
        """For the encoder's output or its padding, which only say how long a mask is."""
        make_mask = partial(self._encoder_mask, padding)
        empty = empty_like(tensor.bool() if tensor is padding else tensor, 1)
        return self.tracer.placeholders.add(Placeholder(empty, make_mask=make_mask))

    def _encoder_mask(self, padding: Tensor | None, options: dict[str, Any]) -> Tensor:
        given = options["attention_mask"]
        is_own_padding = (
            padding is None if given is None else self.tracer.placeholders.among([given])
        )
        if options["mask_function"] is not bidirectional_mask_function or not is_own_padding:
            raise Unreplayable(_OTHER_MASK)
        with self.tracer.paused():
            return self._add_mask(None, _as_mask(padding), window=0)

    def _decoder_mask(
        self, buffers: CacheBuffers, index: int, layer: "_RecordedLayer", options: dict[str, Any]
    ) -> Tensor:
        is_usual = options["attention_mask"] is self.padding and options["q_offset"] is layer.seen
        with self.tracer.paused():
            window = options.get("local_size") or 0
            if is_usual and _is_causal(options, window):
                return self._add_mask(index, buffers.padding_mask(index), window)
            # Some models make a mask that none of their layers uses.
            return self.tracer.placeholders.add(
                Placeholder(self._empty_mask(), obstacle=_OTHER_MASK)
            )

    def _add_mask(self, index: int | None, value: Tensor | None, window: int) -> Tensor:
        self.inputs.masked_layers.append(index)
        return self.tracer.placeholders.add_input(
            Placeholder(self._empty_mask(), window=window), value
        )

    def _empty_mask(self) -> Tensor:
        return torch.empty(len(self.padding), 1, 1, 0, dtype=torch.bool)


def fingerprint(cache: Cache) -> list[object]:
    """What a step must leave as it is in a proxy's cache, since a replay would not change it."""
    decoder = decoder_half(cache)
    recurrent = (layer for layer in decoder.layers if isinstance(layer, tuple(RECURRENT_LAYERS)))
    states = [x for layer in recurrent for x in state_of(layer)]
    keys = [getattr(layer, "keys", None) for layer in decoder.layers]
    parts = *vars(decoder).values(), *decoder.layers, *states, *keys
    return [id(part) if isinstance(part, Tensor) else part for part in parts]


def check_written(cache: Cache, tokens: int) -> None:
    if any(layer.written != [tokens] for layer in filter(has_rows, decoder_half(cache).layers)):
        raise Unreplayable("the step does not add one row a token to each layer of its cache")


def _as_mask(padding: Tensor | None) -> Tensor | None:
    return None if padding is None else padding.bool()[:, None, None]


def _replace_states(layer: Layer, states: Iterator[Tensor]) -> None:
    replacements = {id(x): next(states) for x in state_of(layer) if isinstance(x, Tensor)}
    for name, value in vars(layer).items():
        if type(value) is dict:
            setattr(
                layer, name, {key: replacements.get(id(item), item) for key, item in value.items()}
            )
        else:
            setattr(layer, name, replacements.get(id(value), value))


def _is_causal(options: dict[str, Any], window: int) -> bool:
    """Whether the mask lets a query see just the `window` keys up to its own, or all of those."""
    function = options["mask_function"]
    if options.get("use_vmap") or _holds_tensor(function):  # the model has laid more over it
        return False
    queries = torch.tensor([0, 1, 2, window, window + 1, 2 * window + 1])[:, None]
    keys = torch.arange(2 * window + 4)
    expected = (keys <= queries) & (keys > queries - (window or len(keys)))
    return torch.equal(function(0, 0, queries, keys), expected)


def _holds_tensor(value: object) -> bool:
    cells = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
    items = value if type(value) is tuple else cells
    return isinstance(value, Tensor) or any(map(_holds_tensor, items))


class _RecordedLayer(CacheLayerMixin):
    """Goes in front of a layer's class. Like a static layer, it gives its length as a tensor."""

    keys: Tensor
    values: Tensor

    def begin(self, lengths: Tensor, make_mask: Callable[[dict[str, Any]], Tensor]) -> None:
        self.held = lengths[0]
        self.seen = lengths[1, 0]
        self.make_mask = make_mask
        self.cumulative_length = Unknown()
        self.written: list[int] = []  # the tokens of each update

    def update(self, keys: Tensor, values: Tensor, *_: object, **__: object) -> tuple[Tensor, ...]:
        ops.write_cache.default(self.keys, keys, self.held)
        ops.write_cache.default(self.values, values, self.held)
        self.written.append(keys.shape[2])
        return self.keys, self.values

    def get_seq_length(self) -> Tensor:
        return self.seen + sum(self.written) if self.written else self.seen

    def get_mask_sizes(self, _query_length: int) -> tuple[Unknown, Unknown]:
        return Unknown(self.make_mask), Unknown()

    def get_max_length(self) -> Unknown:
        return Unknown()


@functools.cache
def _recorded(kind: type) -> type:
    return type(kind.__name__, (_RecordedLayer, kind), {})
