"""Copies of modules that share, or replace, the original's tensors, and passing changes."""

import copy
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from functools import partial
from types import MethodType

import torch
from torch import Tensor, nn

from coquant._compat.pytorch import buffers_of, children_of, parameters_of
from coquant.models.experts import is_fused_experts, split
from coquant.models.linears import convert_conv1d
from coquant.models.offload import forget_hooks, stored


def float_copy(module: nn.Module, device: torch.device, fused: Container[str] = ()) -> nn.Module:
    """A float32 copy to calibrate on, with every linear an `nn.Linear`, and so every expert but
    those named in `fused`. The original is not touched, and a weight that is already float32 on
    `device` is not duplicated."""

    def convert(owner: nn.Module, name: str) -> Tensor:
        tensor = stored(owner, name)
        tensor = tensor.to(device, torch.float32 if tensor.is_floating_point() else None)
        return tensor.clone() if tensor.is_inference() else tensor

    copied = copy_tree(module, convert).eval()
    for name, child in list(copied.named_modules()):
        forget_hooks(child)
        if is_fused_experts(child) and name not in fused:
            copied.set_submodule(name, split(child))
    convert_conv1d(copied)
    return copied


def copy_tree(
    module: nn.Module, convert: Callable[[nn.Module, str], Tensor] | None = None
) -> nn.Module:
    """A new tree of modules around the same tensors, or around what `convert` makes of them."""
    copies = {id(child): copy.copy(child) for child in module.modules()}
    for child in module.modules():
        copied = copies[id(child)]
        for key, value in vars(copied).items():
            if isinstance(value, dict | set):  # children, tensors and hooks
                vars(copied)[key] = value.copy()
            elif isinstance(value, MethodType) and value.__self__ is child:
                vars(copied)[key] = MethodType(value.__func__, copied)
            elif isinstance(value, partial) and value.args and value.args[0] is child:
                vars(copied)[key] = type(value)(
                    value.func, copied, *value.args[1:], **value.keywords
                )
                vars(vars(copied)[key]).update(vars(value))
        children_of(copied).update(
            {n: copies.get(id(old)) for n, old in children_of(child).items()}
        )
        if convert is not None:
            for name, _ in child.named_parameters(recurse=False, remove_duplicate=False):
                parameters_of(copied)[name] = nn.Parameter(
                    convert(child, name), requires_grad=False
                )
            for name, _ in child.named_buffers(recurse=False, remove_duplicate=False):
                buffers_of(copied)[name] = convert(child, name)
    return copies[id(module)]


@contextmanager
def patched(module: nn.Module, name: str, value: object) -> Iterator[None]:
    """Set an attribute of one instance for a while."""
    before = {name: vars(module)[name]} if name in vars(module) else {}
    vars(module)[name] = value
    try:
        yield
    finally:
        del vars(module)[name]
        vars(module).update(before)
