"""What coquant needs to know of peft's adapters. They are recognised without importing peft."""

import functools
from typing import Any, NoReturn

from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook

from coquant.tensor import SubspaceQuantizedTensor


def without_wrapper(model: nn.Module) -> nn.Module:
    """The transformers model inside a `PeftModel`; its adapters stay in place."""
    unwrap = getattr(type(model), "get_base_model", None)
    return model if unwrap is None else unwrap(model)


def is_adapted(module: nn.Module) -> bool:
    """A layer that peft has wrapped, to add to it or to train a copy of it."""
    return hasattr(type(module), "adapter_layer_names")


def base_layer(module: Any) -> Any:
    while is_adapted(module) and hasattr(module, "base_layer"):
        module = module.base_layer
    return module


def adapter_modules(model: nn.Module) -> set[str]:
    """The names of the modules that belong to adapters, active or not."""
    return {
        name
        for prefix, layer in model.named_modules()
        if is_adapted(layer)
        for part, child in layer.named_children()
        if part != "base_layer"
        for name, _ in child.named_modules(prefix=f"{prefix}.{part}")
    }


@functools.cache
def guard_future_adapters() -> None:
    """Make an adapter that is put on a packed layer refuse to merge. peft takes our tensors for
    torchao's, and its own refusal would recommend torchao's loader. It has no registry that a
    library can join, so this watches for its wrappers; it touches no other module."""
    register_module_module_registration_hook(_guard)


def guard_adapter(model: nn.Module, name: str) -> None:
    """The same for an adapter that the packed layer `name` has already."""
    parent, _, own = name.rpartition(".")
    _guard(model.get_submodule(parent), own, model.get_submodule(name))


def _guard(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if name == "base_layer" and isinstance(getattr(child, "weight", None), SubspaceQuantizedTensor):
        vars(parent)["merge"] = _refuse_merge


def _refuse_merge(*_: object, **__: object) -> NoReturn:
    raise ValueError(
        "An adapter cannot be merged into coquant's packed weights: rounding would lose it. Keep "
        "it unmerged, or load it onto the float model, merge it there and quantize the result."
    )
