"""A model with a peft adapter is saved as its checkpoint, with the adapter's files beside it."""

from pathlib import Path
from typing import Any

from torch import nn
from transformers import PreTrainedModel

from coquant._compat.huggingface import owns_its_adapter
from coquant.checkpoint.contents import ADAPTER_CONFIG
from coquant.models.copies import copy_tree
from coquant.tensor import SubspaceQuantizedTensor

_WRAPPED = ("base_layer", "original_module")  # where peft keeps the layers that it replaces


def has_adapter(model: nn.Module) -> bool:
    return bool(getattr(model, "peft_config", None))


def without_adapter(model: PreTrainedModel) -> Any:
    """The model underneath, around the same tensors."""
    if not any(map(_wrapped_layer, model.modules())):  # a deleted adapter leaves its wrappers
        return model
    bare = copy_tree(model)
    _unwrap_children(bare)
    return bare


def _wrapped_layer(module: nn.Module) -> nn.Module | None:
    if not any(kind.__module__.startswith("peft.") for kind in type(module).__mro__):
        return None
    return next((child for key, child in module.named_children() if key in _WRAPPED), None)


def _unwrap_children(module: nn.Module) -> None:
    for name, child in list(module.named_children()):
        while (inner := _wrapped_layer(child)) is not None:
            child = inner
        setattr(module, name, child)
        _unwrap_children(child)


def check_adapter(model: PreTrainedModel, target: Path) -> None:
    """Refuse what would come back as another model."""
    if not has_adapter(model):
        if len([*without_adapter(model).parameters()]) != len([*model.parameters()]):
            raise ValueError("The model holds adapter layers of a PeftModel; save that instead.")
        if (target / ADAPTER_CONFIG).exists():
            raise ValueError(
                "The target holds an adapter, which loading would apply to this model. Save "
                "elsewhere, or remove the adapter's files."
            )
        return
    if obstacle := _obstacle(model):
        raise ValueError(f"The model cannot be saved with its adapter: {obstacle}.")


def _obstacle(model: PreTrainedModel) -> str | None:
    if not owns_its_adapter(model):
        return "it belongs to a PeftModel; save that, or what its unload() returns"
    if len(model.peft_config) > 1:
        return "it has several; delete all but one, or save each from a PeftModel"
    if any(getattr(module, "disable_adapters", False) is True for module in model.modules()):
        return "it is disabled, and would come back enabled; enable it or delete it"
    if any(getattr(module, "merged", False) is True for module in model.modules()):
        return "it is merged, and would be applied twice; unmerge it first"
    if any(isinstance(t, SubspaceQuantizedTensor) for t in model.get_adapter_state_dict().values()):
        return "its own weights are quantized; merge it before quantizing, or add it afterwards"
    return None


def write_adapter(model: PreTrainedModel, folder: Path) -> None:
    if has_adapter(model):
        PreTrainedModel.save_pretrained(model, folder)  # which then writes the adapter alone
