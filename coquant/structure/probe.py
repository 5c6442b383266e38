"""Finds a model's blocks, sites and attention layers by watching a forward pass."""

from collections import defaultdict

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.modeling_outputs import BaseModelOutput

from coquant.cache.interface import exact_attention
from coquant.models.experts import StackedExperts, is_fused_experts, split
from coquant.models.linears import LINEAR_TYPES, features
from coquant.structure.blocks import find_blocks
from coquant.structure.caches import find_attention, next_step
from coquant.structure.ends import find_ends
from coquant.structure.floats import needs_checking, reasons_for_float
from coquant.structure.parts import EXAMPLE_TOKENS, Batch, Block, Site, Structure, within
from coquant.structure.watching import ModuleCall, is_decoder, reads_texts_joined, watch


def probe(model: nn.Module, batch: Batch) -> Structure:
    """Raises ValueError for a model that cannot be served. Changes nothing."""
    calls, output, borrowed = watch(model, batch, wants_example=needs_checking)
    structure = Structure([Block("")])
    if isinstance(model, PreTrainedModel):
        structure = Structure(find_blocks(model, calls))
        if is_decoder(model):
            batch = _for_the_decoder(model, batch, output)
            with exact_attention(model):
                cached = watch(model, batch, use_cache=True)
                step = next_step(model, batch, cached.output)
            borrowed |= cached.borrowed | (step.borrowed if step else set())
            find_attention(model, batch, structure, cached.output, step.output if step else None)
        find_ends(model, calls, borrowed, structure)
    structure.floats |= reasons_for_float(model, calls, borrowed, structure)
    for block in structure.blocks:
        inside = [call for call in calls if within(call.name, block.name)]
        block.sites = _find_sites([c for c in inside if c.name not in structure.floats], block)
    if not structure.sites:
        reasons = "".join(f" {name}: {why}." for name, why in list(structure.floats.items())[:3])
        raise ValueError(f"The model has no quantizable linear layer.{reasons}")
    return structure


def probe_without_data(model: nn.Module) -> Structure:
    """Of a language model, for the checks that come before it writes its own text."""
    return probe(model, Batch.of_tokens(torch.arange(4)[None]))


def _for_the_decoder(model: PreTrainedModel, batch: Batch, output: object) -> Batch:
    """Trials of the cache need not run an encoder or a vision tower again."""
    if (states := getattr(output, "encoder_last_hidden_state", None)) is not None:
        return Batch(batch.args, batch.kwargs | {"encoder_outputs": BaseModelOutput(states)})
    if reads_texts_joined(model) and model.main_input_name == "input_ids":
        return Batch.of_tokens(batch.kwargs["input_ids"][:1, -EXAMPLE_TOKENS:])
    return batch


def check_servable(model: nn.Module) -> None:
    config = getattr(model, "config", None)
    plain = (Tensor, nn.Parameter)
    if getattr(config, "quantization_config", None) or any(
        type(parameter) not in plain for parameter in model.parameters()
    ):
        raise ValueError("The model is already quantized; start from its float weights.")
    if not any(isinstance(module, LINEAR_TYPES) for module in model.modules()):
        raise ValueError("The model has no quantizable linear layer.")


def _find_sites(calls: list[ModuleCall], block: Block) -> list[Site]:
    """Linears that get the very same tensor, and nothing else, share a site."""
    inputs: dict[str, list[int | None]] = defaultdict(list)
    for call in calls:
        inputs[call.name].append(call.input)
    norms = {c.output: c.name for c in calls if "Norm" in type(c.module).__name__}
    attention_outputs = {layer.output for layer in block.attention}
    sites: dict[object, Site] = {}
    for call in {call.name: call for call in calls}.values():
        if is_fused_experts(call.module):
            sites.update({site.name: site for site in _expert_sites(call.name, call.module)})
        elif isinstance(call.module, LINEAR_TYPES):
            outputs, width = features(call.module)
            norm, dtype = norms.get(call.input), call.module.weight.dtype
            empty = Site([], width, 0, call.name, norm=norm, dtype=dtype)
            site = sites.setdefault(tuple(inputs[call.name]), empty)
            site.linears.append(call.name)
            site.outputs += outputs
            site.inner = site.outputs < width and call.name not in attention_outputs
    return list(sites.values())


def _expert_sites(name: str, fused: nn.Module) -> list[Site]:
    """All experts read their input through one transform."""
    experts = split(fused, empty=True)
    first, second = (experts.linears(matrix) for matrix in experts.matrices)
    readers, downs = ([f"{name}.{m}.{i}" for i in range(len(first))] for m in experts.matrices)
    outputs, hidden = features(first[0])
    results, width = features(second[0])
    dtype = fused.get_parameter("down_proj").dtype
    # Stacked rows are mostly zeros, so there the site is what the linears themselves are given.
    routed = isinstance(experts, StackedExperts)
    shared = Site(readers, hidden, outputs * len(first), name, routed=routed, dtype=dtype)
    inner = [Site([d], width, results, d, inner=True, routed=True, dtype=dtype) for d in downs]
    return [shared, *inner]
