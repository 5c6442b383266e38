"""Puts solved tensors into a model, after `quantize_` and after loading alike."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn
from transformers import PreTrainedConfig

from coquant.cache.codec import CacheCodec
from coquant.cache.packing import attach_codec
from coquant.models.adapters import guard_future_adapters
from coquant.models.experts import is_fused_experts, split
from coquant.models.linears import set_weight
from coquant.models.offload import execution_device, stop_offloading
from coquant.tensor import SubspaceQuantizedTensor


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
        # A weight that is shared goes by its head's name, or else by its first embedding's.
        stored = {id(m.weight) for m in model.modules() if isinstance(m, nn.Linear)}
        for name, module in model.named_modules():
            weight = module.weight if isinstance(module, nn.Linear | nn.Embedding) else None
            if isinstance(weight, SubspaceQuantizedTensor):
                if isinstance(module, nn.Linear) or id(weight) not in stored:
                    packed.weights[name] = weight
                stored.add(id(weight))
            if isinstance(codec := getattr(module, "kv_codec", None), CacheCodec):
                packed.codecs[name] = codec
        return packed


def install_weight(
    module: nn.Module,
    weight: SubspaceQuantizedTensor,
    tied: Iterable[nn.Module] = (),
    device: torch.device | None = None,
) -> None:
    """`module` is a linear or an embedding, and `tied` the embeddings that share its weight."""
    set_weight(module, weight.to(device or execution_device(module)))
    stop_offloading(module)
    for embedding in tied:
        embedding.weight = module.weight
        stop_offloading(embedding)
    guard_future_adapters(module)


def install_codecs(model: nn.Module, codecs: dict[str, CacheCodec]) -> None:
    for name, codec in codecs.items():
        module = model.get_submodule(name)
        attach_codec(module, codec.to(execution_device(module)))


def split_experts(model: nn.Module, linears: set[str]) -> list[str]:
    """Give the fused experts that `linears` name their own, still empty, linears; list those."""
    created = []
    for name, module in list(model.named_modules()):
        if is_fused_experts(module) and f"{name}.down_proj.0" in linears:
            experts = split(module, empty=True)
            model.set_submodule(name, experts)
            for matrix in experts.matrices:
                created += [f"{name}.{matrix}.{i}" for i in range(len(experts.linears(matrix)))]
    return created


def own_config(model: nn.Module) -> None:
    """Models built from one config object share it; ours is about to change."""
    memo: dict[int, Any] = {}
    for module in model.modules():
        if isinstance(config := vars(module).get("config"), PreTrainedConfig):
            vars(module)["config"] = copy.deepcopy(config, memo)
