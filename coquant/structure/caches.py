"""Finds the attention layers whose cache can be packed, and proves it by a trial run."""

from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers import Cache, EncoderDecoderCache

from coquant.cache.interface import our_attention
from coquant.cache.keyword import CACHE
from coquant.cache.lossless import LosslessCodec
from coquant.cache.packing import pack_cache_writes
from coquant.models.adapters import adapter_modules
from coquant.models.copies import patched
from coquant.models.linears import LINEAR_TYPES, features
from coquant.structure.parts import (
    AttentionLayer,
    Batch,
    Structure,
    needs_our_attention,
    within,
)
from coquant.structure.watching import ModuleCall, Watched, is_close, watch

# What a model's own code raises when it is run in a way that it was not written for.
MISMATCHES = (NotImplementedError, TypeError, AttributeError, RuntimeError, LookupError, ValueError)
_HARMLESS_OPTIONS = {"position_ids", "cache_position"}


def next_step(model: nn.Module, batch: Batch, output: object) -> Watched | None:
    """One token of decoding after `output`; None if the model does not decode so plainly."""
    try:
        return _step(model, batch, output)
    except MISMATCHES:
        return None


def _step(model: nn.Module, batch: Batch, output: object) -> Watched | None:
    cache = getattr(output, CACHE, None)
    if cache is None or batch.written is None:
        return None
    step = {batch.written_key: batch.written[:, -1:], CACHE: cache}
    return watch(model, Batch(batch.args, batch.kwargs | step), use_cache=True)


def find_attention(
    model: nn.Module, batch: Batch, structure: Structure, prompt: object, step: object
) -> None:
    """`prompt` and `step` are the model's own outputs, which the trials have to reproduce."""
    try:
        with our_attention(model):
            calls = watch(model, batch, use_cache=True).calls
    except MISMATCHES as error:
        structure.cache_obstacle = f"its attention is of another kind ({error})"
        return
    attending = [call for call in calls if call.attended and call.cache is not None]
    adapters = adapter_modules(model)
    layers = _layers(attending, [call for call in calls if call.name not in adapters])
    # Such as a sparse choice of keys, which would make no difference to a trial this short.
    unknown = {option for call in attending for option in call.options} - _HARMLESS_OPTIONS
    if not attending:
        structure.cache_obstacle = "its attention does not follow transformers' interface"
    elif not layers:
        structure.cache_obstacle = "its cache holds something other than keys and values"
    elif unknown and needs_our_attention(layers):
        structure.cache_obstacle = f"its attention also takes {', '.join(sorted(unknown))}"
    elif not _passes_trial(model, batch, layers, prompt, step):
        structure.cache_obstacle = "its own code works on the cached tensors"
    else:
        for block in structure.blocks:
            block.attention = [layer for layer in layers if within(layer.name, block.name)]
        served = {name for layer in layers for name in (layer.name, *layer.readers)}
        for name in (call.name for call in attending if call.name not in served):
            structure.floats[f"the cache of {name}"] = "something other than keys and values"


def _layers(attending: list[ModuleCall], calls: list[ModuleCall]) -> list[AttentionLayer]:
    layers: list[AttentionLayer] = []
    sources: dict[int, AttentionLayer] = {}  # by the address of their keys
    for call in {call.name: call for call in attending}.values():
        assert call.attended is not None
        query, key, value = call.attended
        both = isinstance(call.cache, EncoderDecoderCache)
        cross = both and _holds(call.cache.cross_attention_cache, key, value)
        if (source := sources.get(key.data_ptr())) is not None:
            source.readers.append(call.name)
        elif cross or _holds(call.cache.self_attention_cache if both else call.cache, key, value):
            output = _output_linear(call.name, query.shape[1] * value.shape[3], calls)
            sizes = value.shape[1], key.shape[3], value.shape[3]
            layers.append(AttentionLayer(call.name, *sizes, output, cross))
            sources[key.data_ptr()] = layers[-1]
        elif latent := _latent_layer(call, key):
            layers.append(latent)
    return layers


def _latent_layer(call: ModuleCall, key: Tensor) -> AttentionLayer | None:
    """One whose cache has fewer heads than the keys that it computes from it."""
    layers, index = getattr(call.cache, "layers", []), getattr(call.module, "layer_idx", None)
    layer = layers[index] if index is not None and index < len(layers) else None
    first, second = getattr(layer, "keys", None), getattr(layer, "values", None)
    if first is None or second is None or first.dim() != 4 or first.shape[:3] != second.shape[:3]:
        return None
    is_expanded = first.shape[1] < key.shape[1] and first.shape[3] != second.shape[3]
    if not is_expanded or not second.numel():
        return None
    return AttentionLayer(call.name, first.shape[1], first.shape[3], second.shape[3], latent=True)


def _holds(cache: Cache, key: Tensor, value: Tensor) -> bool:
    def ends_alike(kept: Tensor | None, read: Tensor) -> bool:
        if kept is None or kept.dim() != 4 or not kept.numel():
            return False
        last = kept[:, :, -1].to(read.device)  # it may be another device's layer
        return torch.equal(last.nan_to_num(), read[:, :, -1].nan_to_num())

    return any(
        ends_alike(getattr(layer, "keys", None), key) and ends_alike(layer.values, value)
        for layer in cache.layers
    )


def _output_linear(name: str, width: int, calls: list[ModuleCall]) -> str | None:
    linears = [c for c in calls if within(c.name, name) and isinstance(c.module, LINEAR_TYPES)]
    return linears[-1].name if linears and features(linears[-1].module)[1] == width else None


def _passes_trial(
    model: nn.Module, batch: Batch, layers: list[AttentionLayer], prompt: Any, step: Any
) -> bool:
    """Whether the outputs stay the same with these layers' caches held as unrounded bytes."""
    wrote: set[str] = set()

    def see(name: str, *_: Tensor) -> None:
        wrote.add(name)

    with our_attention(model, needs_our_attention(layers)), ExitStack() as stack:
        for layer in layers:
            codec = LosslessCodec(layer.latent, partial(see, layer.name))
            for module in map(model.get_submodule, (layer.name, *layer.readers)):
                stack.enter_context(patched(module, "kv_codec", codec))
                hook = module.register_forward_pre_hook(pack_cache_writes, with_kwargs=True)
                stack.enter_context(hook)
        try:
            if any(layer.latent for layer in layers):  # calibration will run it with no cache
                watch(model, batch)
                if len(wrote) < len(layers):
                    return False
            output = watch(model, batch, use_cache=True).output
            second = _step(model, batch, output) if step is not None else None
        except MISMATCHES:
            return False
    decodes = second is None or is_close(second.output[0], step[0])
    return decodes and is_close(output[0], prompt[0])
