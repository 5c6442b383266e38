"""Finds a model's blocks, sites and attention layers by watching a forward pass."""

from collections import Counter
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.pytorch_utils import Conv1D

from coquant.attention.interface import CACHE_KEYWORDS, our_attention
from coquant.discovery.structure import AttentionLayer, Batch, Block, Site, Structure
from coquant.discovery.watching import Call, first_output, is_decoder, watch
from coquant.models.experts import is_fused_experts
from coquant.models.linears import LINEAR_TYPES, features
from coquant.models.offload import stored

WIDEST = 2**16  # the kernels' 32-bit sums hold up to here


def probe(model: nn.Module, batch: Batch) -> Structure:
    """Raises ValueError for a model that cannot be served. Changes nothing."""

    calls, output = watch(model, batch)
    structure = Structure([Block("")])
    if isinstance(model, PreTrainedModel):
        structure = Structure(_find_blocks(model, calls))
        if is_decoder(model):
            _find_head(model, calls, structure)
            _find_attention(model, batch, output, structure)
    structure.floats = _reasons_for_float(model, calls, structure)
    for block in structure.blocks:
        inside = [call for call in calls if _within(call.name, block.name)]
        block.sites = _find_sites([c for c in inside if c.name not in structure.floats], block)
    if not structure.sites:
        reasons = "".join(f" {name}: {why}." for name, why in list(structure.floats.items())[:3])
        raise ValueError(f"The model has no quantizable linear layer.{reasons}")
    return structure


def check_servable(model: nn.Module) -> None:
    config = getattr(model, "config", None)
    plain = (Tensor, nn.Parameter)
    if getattr(config, "quantization_config", None) or any(
        type(parameter) not in plain for parameter in model.parameters()
    ):
        raise ValueError("The model is already quantized; start from its float weights.")
    if getattr(config, "is_encoder_decoder", False):
        raise ValueError("Encoder-decoder models are not supported; quantize the encoder alone.")
    if not any(isinstance(module, LINEAR_TYPES) for module in model.modules()):
        raise ValueError("The model has no quantizable linear layer.")


def _within(name: str, parent: str) -> bool:
    return not parent or name.startswith(f"{parent}.")


def _find_blocks(model: nn.Module, calls: list[Call]) -> list[Block]:
    """The largest list of modules that run once each, in order, on one shape."""
    stacks = []
    for name, stack in model.named_modules():
        if isinstance(stack, nn.ModuleList) and len(stack):
            chain = [call for call in calls if call.name.rpartition(".")[0] == name]
            ends = [end for call in chain for end in (call.input, first_output(call.output))]
            if (
                [call.module for call in chain] == list(stack)
                and all(isinstance(end, Tensor) for end in ends)
                and all(a.shape == b.shape for a, b in pairwise(ends))
            ):
                stacks.append((sum(p.numel() for p in stack.parameters()), chain))
    if not stacks:
        raise ValueError(f"{type(model).__name__} is not supported: it runs no stack of blocks.")
    return [
        Block(
            call.name, extra_outputs=None if torch.is_tensor(call.output) else len(call.output) - 1
        )
        for call in max(stacks, key=lambda stack: stack[0])[1]
    ]


def _find_head(model: Any, calls: list[Call], structure: Structure) -> None:
    head = model.get_output_embeddings()
    if isinstance(head, nn.Linear):
        structure.head = next((call.name for call in calls if call.module is head), None)
        offloaded = head.weight.is_meta and getattr(model, "all_tied_weights_keys", None)
        structure.tied = bool(offloaded) or head.weight is model.get_input_embeddings().weight


def _find_attention(model: nn.Module, batch: Batch, expected: Any, structure: Structure) -> None:
    """A cache can be packed if our attention reproduces the model, and the cache holds exactly
    the keys that attention reads."""
    try:
        with our_attention(model):
            calls, output = watch(model, batch, use_cache=True)
    except (NotImplementedError, TypeError, AttributeError, RuntimeError, KeyError) as error:
        structure.cache_obstacle = f"its attention is of another kind ({error})"
        return
    layers = [call for call in calls if call.attended]
    if not layers or not _close(output[0], expected[0]):
        structure.cache_obstacle = "its attention does not follow transformers' interface"
    elif not all(_caches_what_it_reads(call) for call in layers):
        structure.cache_obstacle = "its cache holds something other than each layer's own keys"
    else:
        for block in structure.blocks:
            block.attention = [
                _attention_layer(layer, calls)
                for layer in layers
                if _within(layer.name, block.name)
            ]


def _close(a: Tensor, b: Tensor) -> bool:
    """Equal but for rounding. Values that are not finite get their own error later."""
    tolerance = 1e-3 if a.dtype == torch.float32 else 0.1
    return not (a.float() - b.float()).norm() > tolerance * b.float().norm()


def _caches_what_it_reads(call: Call) -> bool:
    cache = next((call.kwargs[k] for k in CACHE_KEYWORDS if call.kwargs.get(k) is not None), None)
    layers, index = getattr(cache, "layers", []), getattr(call.module, "layer_idx", None)
    if index is None or index >= len(layers) or call.attended is None:
        return False
    pairs = zip(("keys", "values"), call.attended[1:], strict=True)
    return all(
        (kept := getattr(layers[index], name, None)) is not None
        and kept.dim() == 4
        and torch.equal(kept[:, :, -1].nan_to_num(), read[:, :, -1].nan_to_num())
        for name, read in pairs
    )


def _attention_layer(layer: Call, calls: list[Call]) -> AttentionLayer:
    assert layer.attended is not None
    query, _, value = layer.attended
    linears = [
        c for c in calls if _within(c.name, layer.name) and isinstance(c.module, LINEAR_TYPES)
    ]
    fits = linears and features(linears[-1].module)[1] == query.shape[1] * value.shape[3]
    output = linears[-1].name if fits else None
    return AttentionLayer(layer.name, value.shape[1], query.shape[3], value.shape[3], output)


def _reasons_for_float(model: nn.Module, calls: list[Call], structure: Structure) -> dict[str, str]:
    seen = {call.name: call for call in calls}
    owners = Counter(id(p) for m in model.modules() for p in m.parameters(recurse=False))
    reasons = {}
    for name, module in model.named_modules():
        is_linear = isinstance(module, LINEAR_TYPES)
        matrices = [p for p in module.parameters(recurse=False) if sum(n > 1 for n in p.shape) > 1]
        if not matrices or name == structure.head or isinstance(module, nn.Embedding):
            continue
        if name not in seen:
            reasons[name] = "not called on the calibration data"
        elif not any(_within(name, block.name) for block in structure.blocks):
            reasons[name] = "outside the blocks"
        elif is_fused_experts(module):
            continue
        elif _is_router(model, name):
            reasons[name] = "a router, whose choices must stay exact"
        elif not is_linear or not _acts_as_linear(seen[name]):
            reasons[name] = "not a plain linear layer"
        elif owners[id(module.weight)] > 1:
            reasons[name] = "shares its weight with another layer"
        elif features(module)[1] > WIDEST:
            reasons[name] = f"wider than {WIDEST} inputs"
    return reasons


def _is_router(model: nn.Module, name: str) -> bool:
    parent, _, own = name.rpartition(".")
    beside_experts = hasattr(model.get_submodule(parent), "experts") and own != "experts"
    return beside_experts or "router" in name.split(".")


def _acts_as_linear(call: Call) -> bool:
    module = call.module
    if type(module).forward in (nn.Linear.forward, Conv1D.forward):
        return True
    if not isinstance(call.output, Tensor):
        return False
    bias = None if module.bias is None else stored(module, "bias").to(call.output)
    expected = F.linear(call.input.to(call.output), stored(module, "weight").to(call.output), bias)
    return expected.shape == call.output.shape and _close(call.output, expected)


def _find_sites(calls: list[Call], block: Block) -> list[Site]:
    """Linears that get the very same tensor, and nothing else, share a site."""
    inputs: dict[str, list[int]] = {}
    for call in calls:
        inputs.setdefault(call.name, []).append(id(call.input))
    norms = {id(c.output): c.name for c in calls if "Norm" in type(c.module).__name__}
    attention_outputs = {layer.output for layer in block.attention}
    sites: dict[Any, Site] = {}
    for call in {call.name: call for call in calls}.values():
        if is_fused_experts(call.module):
            sites.update({site.name: site for site in _expert_sites(call.name, call.module)})
        elif isinstance(call.module, LINEAR_TYPES):
            outputs, width = features(call.module)
            empty = Site([], width, 0, call.name, norm=norms.get(id(call.input)))
            site = sites.setdefault(tuple(inputs[call.name]), empty)
            site.linears.append(call.name)
            site.outputs += outputs
            site.inner = site.outputs < width and call.name not in attention_outputs
    return list(sites.values())


def _expert_sites(name: str, experts: Any) -> list[Site]:
    """All experts read their input through one transform, which sees every token."""
    count, hidden, width = experts.down_proj.shape
    readers = [f"{name}.gate_up_proj.{expert}" for expert in range(count)]
    downs = [f"{name}.down_proj.{expert}" for expert in range(count)]
    return [Site(readers, hidden, 2 * width * count, name)] + [
        Site([down], width, hidden, down, inner=True, routed=True) for down in downs
    ]
