"""Gives a model whose weights are packed the methods that a quantized model needs."""

from typing import Any

from torch import nn
from transformers import PreTrainedModel

from coquant.checkpoint.configs import mark_config
from coquant.checkpoint.pushing import push_to_hub
from coquant.checkpoint.saving import save_pretrained
from coquant.models.guards import GuardedModel, guard_methods
from coquant.models.mixin import mix_in
from coquant.runtime.decoding.entry import FastDecoding
from coquant.runtime.plans import Plans


class QuantizedModel(GuardedModel):
    """A whole transformers model, which saves itself in our format."""

    save_pretrained = save_pretrained
    push_to_hub = push_to_hub


def mark_quantized(model: nn.Module, record: dict[str, Any]) -> None:
    """Let a model remember how it was made, save itself in our format, and decode fast."""
    vars(model)["coquant_record"] = record
    guard_methods(model)
    if isinstance(model, PreTrainedModel):
        mark_config(model.config, record["recipe"])
        mix_in(model, QuantizedModel)
    if isinstance(model, PreTrainedModel) and model.can_generate():
        vars(model)["coquant_plans"] = Plans()
        mix_in(model, FastDecoding)
