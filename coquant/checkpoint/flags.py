"""Some models rescale their own weights once, and note it in a flag, as RWKV does. Saved without
that flag, the weights would be rescaled a second time."""

import dis
import functools
import inspect

from torch import nn

from coquant.checkpoint.layout import CheckpointError

Flags = dict[str, dict[str, bool]]  # by module and attribute

_WEIGHT_NAMES = {"weight", "bias", "data"}


def weight_flags(model: nn.Module) -> Flags:
    if any(parameter.is_meta for parameter in model.parameters()):
        return {}  # offloaded weights are read from their files, which no model rescales
    return {name: flags for name, module in model.named_modules() if (flags := _flags_of(module))}


def restore_flags(model: nn.Module, flags: Flags) -> None:
    modules = dict(model.named_modules())
    for name, stored in flags.items():
        if (
            name not in modules
            or not isinstance(stored, dict)
            or {*map(type, stored.values())} - {bool}
        ):
            raise CheckpointError(f"The checkpoint's flags for {name!r} do not fit the model.")
        settable = set().union(*_set_beside_weights(modules[name]))
        vars(modules[name]).update({key: stored[key] for key in stored.keys() & settable})


def _flags_of(module: nn.Module) -> dict[str, bool]:
    """A method that also sets something else fills a cache, which loading has to fill again."""
    return {
        name: vars(module)[name]
        for names in _set_beside_weights(module)
        if all(isinstance(vars(module).get(name), bool) for name in names)
        for name in names
    }


def _set_beside_weights(module: object) -> list[set[str]]:
    """For each method that touches a weight, the other attributes that it sets."""
    kind: type = type(module)
    return _read_methods(kind)


@functools.cache
def _read_methods(kind: type) -> list[set[str]]:
    methods = inspect.getmembers_static(kind, inspect.isfunction)
    codes = [inspect.unwrap(method).__code__ for name, method in methods if name != "__init__"]
    return [
        {step.argval for step in dis.get_instructions(code) if step.opname == "STORE_ATTR"}
        - _WEIGHT_NAMES
        for code in codes
        if "weight" in code.co_names
    ]
