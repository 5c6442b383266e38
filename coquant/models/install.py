"""Puts solved tensors into a model, after `quantize_` and after loading alike."""

import copy
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn
from transformers import PreTrainedConfig

from coquant.attention.interface import attach_codec
from coquant.models.experts import Experts, is_fused_experts
from coquant.models.linears import set_weight
from coquant.models.offload import execution_device, stop_offloading
from coquant.tensor import CacheCodec, SubspaceQuantizedTensor


@dataclass
class Packed:
    """The packed tensors of a model, or of one block, by module name."""

    weights: dict[str, SubspaceQuantizedTensor] = field(default_factory=dict)
    codecs: dict[str, CacheCodec] = field(default_factory=dict)
    errors: dict[str, dict[str, float]] = field(default_factory=dict)  # by site, for the report

    def update(self, other: "Packed") -> None:
        self.weights.update(other.weights)
        self.codecs.update(other.codecs)
        self.errors.update(other.errors)

    @classmethod
    def of(cls, model: nn.Module) -> "Packed":
        """What a model holds now."""
        packed = cls(errors=getattr(model, "coquant_record", {}).get("errors", {}))
        for name, module in model.named_modules():
            if isinstance(module, nn.Linear) and isinstance(module.weight, SubspaceQuantizedTensor):
                packed.weights[name] = module.weight
            if isinstance(codec := getattr(module, "kv_codec", None), CacheCodec):
                packed.codecs[name] = codec
        return packed


def install_weight(
    linear: nn.Module,
    weight: SubspaceQuantizedTensor,
    embedding: nn.Module | None = None,
    device: torch.device | None = None,
) -> None:
    """`embedding`, if given, is tied to this linear."""
    set_weight(linear, weight.to(device or execution_device(linear)))
    stop_offloading(linear)
    if embedding is not None:
        embedding.weight = linear.weight
        stop_offloading(embedding)


def install_codecs(model: nn.Module, codecs: dict[str, CacheCodec]) -> None:
    for name, codec in codecs.items():
        module = model.get_submodule(name)
        attach_codec(module, codec.to(execution_device(module)))


def split_experts(model: nn.Module, linears: set[str]) -> list[str]:
    """Give the fused experts that `linears` name their own, still empty, linears; list those."""
    created = []
    for name, module in list(model.named_modules()):
        if is_fused_experts(module) and f"{name}.down_proj.0" in linears:
            experts = Experts(module, empty=True).eval()
            model.set_submodule(name, experts)
            created += [
                n for n, m in experts.named_modules(prefix=name) if isinstance(m, nn.Linear)
            ]
    return created


def own_config(model: nn.Module) -> None:
    """Models built from one config object share it; ours is about to change."""
    memo: dict[int, Any] = {}
    for module in model.modules():
        if isinstance(config := vars(module).get("config"), PreTrainedConfig):
            vars(module)["config"] = copy.deepcopy(config, memo)
