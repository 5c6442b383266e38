"""Finds the stacks of blocks: a decoder's one, or an encoder's and a decoder's."""

from collections import Counter

from torch import nn
from transformers import PreTrainedModel

from coquant.models.adapters import is_adapted
from coquant.models.linears import LINEAR_TYPES
from coquant.structure.parts import Block, within
from coquant.structure.watching import ModuleCall, is_decoder


def find_blocks(model: PreTrainedModel, calls: list[ModuleCall]) -> list[Block]:
    """The members of every outermost list of modules that take and give a tensor, as they ran."""
    members: dict[str, list[ModuleCall]] = {}
    for call in calls:
        members.setdefault(call.name.rpartition(".")[0], []).append(call)
    stacks: list[str] = []
    for name, module in model.named_modules():
        is_outermost = not any(within(name, stack) for stack in stacks)
        if is_outermost and isinstance(module, nn.ModuleList) and _is_stack(members.get(name, [])):
            stacks.append(name)
    if not stacks:
        raise ValueError(f"{type(model).__name__} is not supported: it runs no stack of blocks.")
    chain = [call for call in calls if call.name.rpartition(".")[0] in stacks]
    runs = Counter(call.name for call in chain)
    causal = set(_decoder_of(model, chain).modules()) if is_decoder(model) else set()
    return [
        Block(name, [], [], call.extra_outputs, call.module in causal, runs[name] > 1)
        for name, call in {call.name: call for call in chain}.items()
    ]


def _decoder_of(model: PreTrainedModel, chain: list[ModuleCall]) -> nn.Module:
    """The part that writes text, without an encoder or a vision tower."""
    if model.config.is_encoder_decoder:
        return model.get_decoder()
    has_towers = model.config.get_text_config(decoder=True) is not model.config
    decoder = model.get_decoder() if has_towers else model
    return decoder if chain[-1].module in set(decoder.modules()) else model


def _is_stack(chain: list[ModuleCall]) -> bool:
    passes_tensors = all(None not in (call.input, call.output) for call in chain)
    return passes_tensors and any(_holds_linears(call.module) for call in chain)


def _holds_linears(module: nn.Module) -> bool:
    below = (child for child in module.modules() if child is not module)
    return not is_adapted(module) and any(isinstance(child, LINEAR_TYPES) for child in below)
