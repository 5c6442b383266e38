"""Decides which weights stay in float, and says why."""

from collections import Counter

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from coquant._compat.pytorch import tree_map_only
from coquant.models.adapters import adapter_modules, is_adapted
from coquant.models.copies import float_copy
from coquant.models.experts import is_fused_experts
from coquant.models.linears import LINEAR_TYPES, features
from coquant.models.offload import stored
from coquant.structure.parts import Structure, within
from coquant.structure.watching import ModuleCall, first_argument, is_close

WIDEST = 2**16  # the kernels' 32-bit sums hold up to here
ADAPTER = "an adapter"


def reasons_for_float(
    model: nn.Module, calls: list[ModuleCall], borrowed: set[int], structure: Structure
) -> dict[str, str]:
    seen = {call.name: call for call in calls}
    owners = Counter(id(p) for m in model.modules() for p in m.parameters(recurse=False))
    adapters = adapter_modules(model)
    blocks = {block.name for block in structure.blocks}
    experts_agree: dict[type, bool] = {}  # by class, since the check copies a layer's experts
    reasons = {}
    for name, module in model.named_modules():
        matrices = [p for p in module.parameters(recurse=False) if sum(n > 1 for n in p.shape) > 1]
        is_end = name == structure.head or name in structure.floats
        if not matrices or is_end or isinstance(module, nn.Embedding):
            continue
        if name in adapters:
            reasons[name] = ADAPTER
        elif any(id(matrix) in borrowed for matrix in matrices):
            reasons[name] = "its weight is also used outside the layer"
        elif name not in seen:
            reasons[name] = "not called on the calibration data"
        elif not any(within(name, block) for block in blocks):
            reasons[name] = "outside the blocks"
        elif any(owners[id(matrix)] > 1 for matrix in matrices):
            reasons[name] = "shares its weight with another layer"
        elif is_fused_experts(module) and is_adapted(model.get_submodule(name.rpartition(".")[0])):
            reasons[name] = "an adapter adds to its weight"
        elif is_fused_experts(module):
            if type(module) not in experts_agree:
                experts_agree[type(module)] = _acts_as_experts(seen[name])
            if not experts_agree[type(module)]:
                reasons[name] = "experts of an unknown kind"
        elif matrices[0].dim() == 2 and _is_router(model, name, blocks):
            reasons[name] = "a router, whose choices must stay exact"
        elif not isinstance(module, LINEAR_TYPES) or not acts_as_linear(seen[name]):
            reasons[name] = "not a plain linear layer"
        elif features(module)[1] > WIDEST:
            reasons[name] = f"wider than {WIDEST} inputs"
    return reasons


def _is_router(model: nn.Module, name: str, blocks: set[str]) -> bool:
    parent, _, child = name.rpartition(".")
    if is_adapted(model.get_submodule(parent)):
        parent, _, child = parent.rpartition(".")
    beside_experts = hasattr(model.get_submodule(parent), "experts") and child != "experts"
    is_whole_block = bool(parent) and parent in blocks
    return (beside_experts and not is_whole_block) or "router" in name.split(".")


def needs_checking(module: nn.Module) -> bool:
    """Its own forward pass is going to give way to ours, so the two must be compared."""
    if isinstance(module, LINEAR_TYPES):
        return type(module).forward not in (nn.Linear.forward, Conv1D.forward)
    return is_fused_experts(module)


def acts_as_linear(call: ModuleCall) -> bool:
    if call.example is None:
        return True
    args, kwargs, output = call.example
    x, module = first_argument(args, kwargs), call.module
    if len(args) + len(kwargs) > 1 or not isinstance(output, Tensor):
        return False
    weight = stored(module, "weight").to(output)
    bias = None if module.bias is None else stored(module, "bias").to(output)
    fits = x.shape[-1] == weight.shape[-1]
    return fits and is_close(output, F.linear(x.to(output), weight, bias))


@torch.no_grad()
def _acts_as_experts(call: ModuleCall) -> bool:
    assert call.example is not None
    *inputs, output = call.example
    args, kwargs = tree_map_only(Tensor, _on_cpu, inputs)
    try:
        experts = float_copy(nn.Sequential(call.module), torch.device("cpu")).get_submodule("0")
        return is_close(experts(*args, **kwargs), output.cpu())
    except (TypeError, AttributeError, IndexError, RuntimeError):
        return False


def _on_cpu(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", torch.float32 if tensor.is_floating_point() else None)
