"""The private names of transformers that we need, each with its reason."""

from collections.abc import Callable
from typing import Any, cast

from torch import Tensor, nn
from transformers import PreTrainedConfig, PreTrainedModel

from coquant._compat.lookup import WAY_OUT, lack


def attention_name(config: PreTrainedConfig) -> str | None:
    """transformers has no public way to read which attention a model runs."""
    return cast(str | None, config._attn_implementation)


def set_attention_name(config: PreTrainedConfig, name: str | None) -> None:
    """The public setter also changes the vision tower and every other part of the model."""
    config._attn_implementation_internal = name
    if attention_name(config) != name:  # a write to a name that has moved raises nothing
        missing = lack("transformers:PreTrainedConfig._attn_implementation_internal")
        raise RuntimeError(f"coquant cannot choose the attention, because {missing}. {WAY_OUT}")


def expert_steps(experts: nn.Module) -> tuple[Callable[..., Tensor] | None, ...]:
    """A class of experts' own gate and final norm, unbound. transformers' implementations of
    experts call them by these names, and there are no others."""
    has_norm = getattr(experts, "has_post_expert_norm", False)
    norm = type(experts)._apply_post_expert_norm if has_norm else None  # type: ignore[attr-defined]
    return getattr(type(experts), "_apply_gate", None), norm


def unset_attention_name(config: PreTrainedConfig) -> None:
    """Lets transformers choose again, for every part of the model."""
    config._attn_implementation = None


def unsaved_buffers(module: nn.Module) -> set[str]:
    """Only a whole state dict shows publicly which buffers are not persistent."""
    return module._non_persistent_buffers_set


def mark_initialized(tensor: Any) -> None:
    """transformers fills at random each tensor without this mark."""
    tensor._is_hf_initialized = True


def expect_keys(model: PreTrainedModel, patterns: set[str]) -> None:
    """A quantizer has no public way to keep its own tensors out of the report of a load."""
    model._keys_to_ignore_on_load_unexpected = patterns.union(
        model._keys_to_ignore_on_load_unexpected or ()
    )


def whole_classes(model: nn.Module) -> set[str]:
    """Only here does transformers say which modules must stay on one device."""
    return {name for m in model.modules() for name in getattr(m, "_no_split_modules", None) or ()}


def owns_its_adapter(model: nn.Module) -> bool:
    """Nothing else tells `add_adapter` from a PeftModel that has changed this model in place."""
    return bool(getattr(model, "_hf_peft_config_loaded", False))
