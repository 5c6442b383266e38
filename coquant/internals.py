"""Every private name of another library that coquant needs, each with its reason.

A new release of torch, torchao or transformers may move these; nothing else in the package should
then have to change. Methods that a subclass is meant to override (`_apply`,
`_load_from_state_dict`, torchao's `_apply_fn_to_data`) stay with their classes.
"""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn

# The documented ways to write a tensor subclass and to watch operators, which have no public path.
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

# The public pytree module needs the optional `optree`, and does not know transformers' outputs.
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only, tree_unflatten
from transformers import PreTrainedConfig

__all__ = [
    "TorchDispatchMode",
    "return_and_correct_aliasing",
    "tree_flatten",
    "tree_leaves",
    "tree_map_only",
    "tree_unflatten",
]

# A tensor subclass without storage is made, and calls the plain operator, only through these.
make_wrapper_subclass = Tensor._make_wrapper_subclass
DisableTorchFunctionSubclass = torch._C.DisableTorchFunctionSubclass


def schema_of(operator: Any) -> torch.FunctionSchema:
    """Only the schema tells which arguments an operator writes to."""
    return cast(torch.FunctionSchema, operator._schema)


def handles_operator(subclass: Any, operator: object) -> bool:
    """torchao's tensors raise for an operator outside their table, and offer no fallback."""
    return operator in subclass._ATEN_OP_TABLE[subclass]


# The public accessors of a module skip empty entries, and its setters run checks and hooks.
def children_of(module: nn.Module) -> dict[str, nn.Module | None]:
    return module._modules


def parameters_of(module: nn.Module) -> dict[str, nn.Parameter | None]:
    return module._parameters


def buffers_of(module: nn.Module) -> dict[str, Tensor | None]:
    return module._buffers


def attention_name(config: PreTrainedConfig) -> str | None:
    """transformers has no public way to read which attention a model runs."""
    return cast(str | None, config._attn_implementation)


def set_attention_name(config: PreTrainedConfig, name: str | None) -> None:
    """The public setter also changes the vision tower and every other part of the model."""
    config._attn_implementation_internal = name


def expert_steps(experts: nn.Module) -> tuple[Callable[..., Tensor] | None, ...]:
    """A class of experts' own gate and final norm, unbound. transformers' implementations of
    experts call them by these names, and there are no others."""
    has_norm = getattr(experts, "has_post_expert_norm", False)
    norm = type(experts)._apply_post_expert_norm if has_norm else None  # type: ignore[attr-defined]
    return getattr(type(experts), "_apply_gate", None), norm
