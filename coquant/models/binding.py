"""Methods of one instance, so that a model's class stays its own."""

import copy
from collections.abc import Callable
from functools import partial, update_wrapper
from types import MethodType

from torch import nn

Bindings = dict[str, tuple[Callable[..., object], list[object]]]


def bind(module: nn.Module, name: str, function: Callable[..., object], *state: object) -> None:
    """`module.name(...)` calls `function(module, *state, ...)`. A copy of the module, even a
    shallow or a pickled one, gets the method bound to itself."""
    method = vars(module)[name] = partial(function, module, *state)
    if name == "forward":  # `generate` reads its signature
        own = MethodType(type(module).forward, module)
        update_wrapper(method, own, ("__name__", "__doc__"), ())
    vars(module)["__reduce_ex__"] = partial(_reduce, module)


def is_ours(method: object) -> bool:
    function = method.func if isinstance(method, partial) else None
    return getattr(function, "__module__", "").startswith("coquant.")


def _reduce(module: nn.Module, _protocol: int) -> tuple[object, ...]:
    attributes = dict(module.__getstate__())
    bindings: Bindings = {
        name: (method.func, [*map(copy.copy, method.args[1:])])
        for name, method in attributes.items()
        if is_ours(method) and method.args and method.args[0] is module
    }
    rest = {name: value for name, value in attributes.items() if name not in bindings}
    return _new_module, (type(module), bindings), rest


def _new_module(kind: type[nn.Module], bindings: Bindings) -> nn.Module:
    module = kind.__new__(kind)
    for name, (function, state) in bindings.items():
        bind(module, name, function, *state)
    return module
