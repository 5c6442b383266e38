"""Reads weights that accelerate's `device_map` may have moved to disk or to another device."""

from typing import Any

import torch
from torch import Tensor, nn

_HOOK_ATTRIBUTES = ("_hf_hook", "_old_forward", "forward")


def _hooks(module: nn.Module) -> list[Any]:
    hook = getattr(module, "_hf_hook", None)
    return [] if hook is None else list(getattr(hook, "hooks", [hook]))


def stored(module: nn.Module, name: str) -> Tensor:
    """The value of a module's own parameter or buffer. Do not write to it."""
    tensor = getattr(module, name)
    if not tensor.is_meta:
        return tensor.detach()
    for hook in _hooks(module):
        if getattr(hook, "offload", False):
            return hook.weights_map[name].detach()
    raise ValueError(
        f"A {type(module).__name__}'s {name} is on the meta device; load the model's weights first."
    )


def resident(module: nn.Module, name: str) -> nn.Parameter:
    """A module's own parameter, brought to its device if it is offloaded."""
    parameter = getattr(module, name)
    if not parameter.is_meta or not _hooks(module):
        return parameter
    return nn.Parameter(stored(module, name).to(execution_device(module)), requires_grad=False)


def execution_device(module: nn.Module) -> torch.device:
    """Where the module computes."""
    for child in module.modules():
        for hook in _hooks(child):
            if getattr(hook, "execution_device", None) is not None:
                return torch.device(hook.execution_device)
        for parameter in child.parameters(recurse=False):
            if not parameter.is_meta:
                return parameter.device
    return torch.device("cpu")


def forget_hooks(module: nn.Module) -> None:
    """Drop accelerate's hook from one module, whose tensors the caller has made resident."""
    if "_hf_hook" in vars(module):
        for name in _HOOK_ATTRIBUTES:
            vars(module).pop(name, None)


def stop_offloading(module: nn.Module) -> None:
    """Keep one module's own tensors on its device from now on."""
    for name, parameter in list(module.named_parameters(recurse=False)):
        if parameter.is_meta:
            setattr(module, name, resident(module, name))
    for hook in _hooks(module):
        hook.offload = False
