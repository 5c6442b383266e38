"""Brings the several kinds of linear layer to one: `nn.Linear`, which `quantize_` looks for."""

from typing import Any

import torch
from torch import nn
from transformers.pytorch_utils import Conv1D

from coquant.models.offload import stop_offloading

LINEAR_TYPES = (nn.Linear, Conv1D)


class Conv1DLinear(nn.Linear):
    """GPT-2's `Conv1D` as an `nn.Linear` that still saves and loads in the transposed layout."""

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}weight"] = destination[f"{prefix}weight"].T

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:  # type: ignore[override]
        if f"{prefix}weight" in state_dict:
            state_dict[f"{prefix}weight"] = state_dict[f"{prefix}weight"].T
        super()._load_from_state_dict(state_dict, prefix, *args)


def features(linear: Any) -> tuple[int, int]:
    """`(outputs, inputs)`."""
    rows, columns = linear.weight.shape
    return (columns, rows) if isinstance(linear, Conv1D) else (rows, columns)


def convert_conv1d(model: nn.Module) -> None:
    """In place and with no copy, so the outputs keep their bits."""
    for module in model.modules():
        if isinstance(module, Conv1D):
            stop_offloading(module)
            module.out_features, module.in_features = features(module)
            module.weight.data = module.weight.data.T
            _become(module, Conv1DLinear)


def set_weight(module: nn.Module, weight: torch.Tensor) -> None:
    """Give an embedding, or a linear of any kind, a quantized weight. A linear's own forward pass
    (Falcon's reads `weight.T`) gives way to the plain one, which the probe found equal to it."""
    if not isinstance(module, nn.Embedding):
        module.out_features, module.in_features = weight.shape  # type: ignore[assignment]
        if isinstance(module, Conv1DLinear) or type(module).forward is not nn.Linear.forward:
            _become(module, nn.Linear)
    module.weight = nn.Parameter(weight, requires_grad=False)


def _become(module: nn.Module, kind: type[nn.Linear]) -> None:
    module.__class__ = kind
    if "_old_forward" in vars(module):  # accelerate's wrapper holds the old class's method
        vars(module)["_old_forward"] = kind.forward.__get__(module)
