"""Modules that share one weight, as a head and its embeddings do."""

import torch
from torch import nn

from coquant.models.offload import stored


def declared_sharers(model: nn.Module, name: str) -> list[str]:
    """The other modules that the model's class and config tie to this one."""
    ties: dict[str, str] = getattr(model, "all_tied_weights_keys", None) or {}
    group = {f"{name}.weight"}
    for _ in ties:  # ties may form chains
        group |= {key for pair in ties.items() if group.intersection(pair) for key in pair}
    return sorted({key.removesuffix(".weight") for key in group} - {name})


def sharers(model: nn.Module, name: str) -> list[str]:
    """The other modules that do hold this one's weight."""
    weight = model.get_parameter(f"{name}.weight")
    declared = declared_sharers(model, name) if weight.is_meta else []
    declared = [other for other in declared if are_tied(model, f"{name}.weight", f"{other}.weight")]
    return [
        other
        for other, module in model.named_modules()
        if other != name
        and (other in declared or any(p is weight for p in module.parameters(recurse=False)))
    ]


def are_tied(model: nn.Module, *keys: str) -> bool:
    """Whether two tensors that are declared as tied really are. Offloading hides that, and a config
    may be wrong, as Flan-T5's is; so offloaded tensors are compared."""
    places = [(model.get_submodule(key.rpartition(".")[0]), key.rpartition(".")[2]) for key in keys]
    first, second = (getattr(*place) for place in places)
    if first is second or not (first.is_meta or second.is_meta):
        return first is second
    return torch.equal(*(stored(*place).cpu() for place in places))
