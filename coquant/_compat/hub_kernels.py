"""When transformers loads a model onto a GPU, it replaces the forward passes of norms, activations
and rotations by kernels from the hub. These may have no gradient, run on one kind of device, and
hide from our passes what they would fuse.

The public switch cannot be used here: turning it back on picks kernels anew, and downloads them.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from types import MethodType
from typing import Any

from torch import nn

_MARK = "_kernel_repo"  # on each module whose forward pass is such a kernel
_SWITCH = "_use_kernels"  # while it is set, `train` and `eval` put the kernels back

Removed = list[tuple[dict[str, Any], dict[str, Any]]]  # a module's attributes, and those it lost


def remove_hub_kernels(model: nn.Module) -> Removed:
    """Every module runs its class's own forward pass from now on."""
    removed: Removed = []
    for owner in model.modules():
        for module in (owner, *vars(owner).get("_kernel_funcs", {}).values()):
            attributes = vars(module)
            if attributes.get(_SWITCH):
                removed.append((attributes, {_SWITCH: attributes.pop(_SWITCH)}))
            if _MARK in attributes:
                removed.append((attributes, _remove_kernel(module)))
    return removed


def _remove_kernel(module: nn.Module) -> dict[str, Any]:
    attributes = vars(module)
    is_hooked = "_hf_hook" in attributes  # accelerate's hook then calls the kernel
    names = _MARK, "_old_forward" if is_hooked else "forward"
    lost = {name: attributes.pop(name) for name in names if name in attributes}
    if is_hooked:
        attributes["_old_forward"] = MethodType(type(module).forward, module)
    return lost


@contextmanager
def without_hub_kernels(model: nn.Module) -> Iterator[None]:
    removed = remove_hub_kernels(model)
    try:
        yield
    finally:
        for attributes, lost in removed:
            attributes.update(lost)
