"""What coquant needs to know of peft's adapters. They are recognised without importing peft."""

import weakref
from typing import Any, NoReturn

from torch import nn
from torch.nn.modules.module import register_module_module_registration_hook

from coquant._compat.pytorch import parameters_of
from coquant.models.copies import copy_tree
from coquant.tensor import SubspaceQuantizedTensor

_HOLDS_COPIES = "coquant_holds_copies"


def without_wrapper(model: nn.Module) -> nn.Module:
    """The transformers model inside a `PeftModel`; its adapters stay in place."""
    unwrap = getattr(type(model), "get_base_model", None)
    return model if unwrap is None else unwrap(model)


def with_inner_model(wrapper: nn.Module, inner: nn.Module) -> nn.Module:
    """A copy of a `PeftModel`, around another transformers model."""
    name = next(n for n, module in wrapper.named_modules() if module is without_wrapper(wrapper))
    copied = copy_tree(wrapper)
    copied.set_submodule(name, inner)
    return copied


def learns_prompts(model: nn.Module) -> bool:
    """Such an adapter is in the `PeftModel`'s own forward pass, not in the layers."""
    return hasattr(model, "prompt_encoder")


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


def guard_future_adapters(layer: nn.Module) -> None:
    """peft takes our tensors for torchao's, and has no registry that a library can join. So a hook
    watches for its wrappers being built around packed layers; it touches no other module."""
    vars(layer)["coquant_adapter_hook"] = _shared_hook()


class _SharedHook:
    """Keeps torch's process-wide hook registered for as long as a packed layer refers to it."""

    alive: "weakref.WeakSet[_SharedHook]" = weakref.WeakSet()

    def __init__(self) -> None:
        weakref.finalize(self, register_module_module_registration_hook(_guard).remove)
        self.alive.add(self)

    def __reduce__(self) -> tuple[object, tuple[()]]:
        return _shared_hook, ()  # a layer that is unpickled in a new process registers it there


def _shared_hook() -> _SharedHook:
    return next(iter(_SharedHook.alive), None) or _SharedHook()


def guard_adapter(model: nn.Module, name: str) -> None:
    """For an adapter that the packed layer `name` has already."""
    parent, _, child = name.rpartition(".")
    _guard(model.get_submodule(parent), child, model.get_submodule(name))


def _guard(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    if child is None:
        return
    if name == "base_layer" and _is_packed(child):
        if isinstance(child, nn.Embedding) and "Linear" in type(parent).__name__:
            raise ValueError(
                "peft takes a packed embedding for a linear layer. To adapt the embedding, add the "
                "adapter before quantizing, or quantize with head_bits=None."
            )
        vars(parent)["merge"] = _refuse_merge  # its own refusal recommends torchao's loader
    elif name == "modules_to_save" and is_adapted(parent):
        vars(child)[_HOLDS_COPIES] = True
    elif _HOLDS_COPIES in vars(parent):  # a copy that is to be trained in full needs floats
        for layer in filter(_is_packed, child.modules()):
            layer.weight = nn.Parameter(layer.get_parameter("weight").dequantize())


def _is_packed(module: nn.Module) -> bool:
    return isinstance(parameters_of(module).get("weight"), SubspaceQuantizedTensor)


def _refuse_merge(*_: object, **__: object) -> NoReturn:
    raise ValueError(
        "An adapter cannot be merged into coquant's packed weights: rounding would lose it. Keep "
        "it unmerged, or load it onto the float model, merge it there and quantize the result."
    )
