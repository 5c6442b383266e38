"""Modules that share one weight, as a head and its embeddings do."""

from torch import nn


def declared_sharers(model: nn.Module, name: str) -> list[str]:
    """The other modules that the model's class and config tie to this one."""
    ties: dict[str, str] = getattr(model, "all_tied_weights_keys", None) or {}
    group = {f"{name}.weight"}
    for _ in ties:  # ties may form chains
        group |= {key for pair in ties.items() if group.intersection(pair) for key in pair}
    return sorted({key.removesuffix(".weight") for key in group} - {name})


def sharers(model: nn.Module, name: str) -> list[str]:
    """The other modules that do hold this one's weight. Offloading hides that, so for a weight
    that is offloaded the declaration has to serve."""
    weight = model.get_parameter(f"{name}.weight")
    declared = declared_sharers(model, name) if weight.is_meta else []
    return [
        other
        for other, module in model.named_modules()
        if other != name
        and (other in declared or any(p is weight for p in module.parameters(recurse=False)))
    ]
