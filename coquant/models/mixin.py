"""Gives one model new methods, by moving it to a subclass that has the name of its own class.

Methods of a class follow the model into every copy, replica and pickle, which methods that are
bound to the instance do not. transformers and peft know a class by its name and its module, so
the subclass keeps both.
"""

import functools
from collections.abc import Callable
from types import MethodType
from typing import Any

from torch import nn

Mixins = tuple[type, ...]

_INSPECTED = ("__init__", "forward", "generate")  # libraries read the signatures of these
_PARTS = "coquant_class_parts"


class Mixin(nn.Module):
    """The base of what `mix_in` takes. In a mixin, `super()` leads to the model's own methods."""

    def __init__(self, *args: object, **kwargs: object) -> None:
        """`type(model)(config)` builds a float model, which gets the plain class."""
        if _PARTS in vars(type(self)):
            self.__class__ = own_class(self)
            type(self).__init__(self, *args, **kwargs)
        else:
            super().__init__(*args, **kwargs)

    def __reduce_ex__(self, _protocol: object) -> tuple[Any, ...]:
        """Pickle cannot find the subclass by its name, so it stores what to make it from."""
        return _empty_module, _parts(type(self)), self.__getstate__()


def mix_in(module: nn.Module, mixin: type[Mixin]) -> None:
    """The methods of `mixin` come before the module's own, and before those of earlier mixins."""
    if not isinstance(module, mixin):
        base, earlier = _parts(type(module))
        module.__class__ = _subclass(base, (mixin, *earlier))


def own_class(module: nn.Module) -> Any:
    """The class that the module had before any mixin."""
    return _parts(type(module))[0]


def own_forward(module: nn.Module) -> Callable[..., Any]:
    """The forward pass that the mixins stand in front of, bound to the module."""
    if isinstance(module, Mixin):
        return super(Mixin, module).forward
    return MethodType(type(module).forward, module)


def has_replaced_forward(module: nn.Module) -> bool:
    """Whether other code stands in front of the mixins, on the instance or in a further subclass.
    A hook that accelerate has removed leaves the class's own method behind, which is no change."""
    kind = type(module)
    mixed: Any = next((base for base in kind.__mro__ if _PARTS in vars(base)), kind)
    return module.forward not in (MethodType(mixed.forward, module), own_forward(module))


def _parts(kind: type) -> tuple[type, Mixins]:
    return vars(kind).get(_PARTS, (kind, ()))


def _empty_module(base: type, mixins: Mixins) -> nn.Module:
    return object.__new__(_subclass(base, mixins) if mixins else base)


@functools.cache
def _subclass(base: type, mixins: Mixins) -> type[nn.Module]:
    identity = {name: getattr(base, name) for name in ("__module__", "__qualname__", "__doc__")}
    kind: Any = type(base.__name__, (*mixins, base), identity | {_PARTS: (base, mixins)})
    for name in _INSPECTED:
        original = getattr(base, name, None)
        if original is not None and getattr(kind, name) is not original:
            setattr(kind, name, _with_signature(getattr(kind, name), original))
    return kind


def _with_signature(
    method: Callable[..., object], original: Callable[..., object]
) -> Callable[..., object]:
    @functools.wraps(original, ("__name__", "__qualname__", "__doc__"), ())
    def wrapper(self: nn.Module, /, *args: object, **kwargs: object) -> object:
        return method(self, *args, **kwargs)

    return wrapper
