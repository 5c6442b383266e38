"""The forward pass that every quantized model gets: decoding steps on the CPU come from a tape, and
every other call goes to the class's own."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any

import torch

from coquant._compat.pytorch import TAPING, is_intercepted
from coquant.cache.interface import float_cache_attention, has_float_cache
from coquant.kernels import backend
from coquant.models.mixin import Mixin, own_class
from coquant.runtime.tape.call import Call
from coquant.runtime.tape.errors import Untapeable
from coquant.runtime.tapes import SWITCH, Tapes


class FastPath(Mixin):
    coquant_tapes: Tapes

    def forward(self, /, *args: object, **kwargs: object) -> object:
        if torch.compiler.is_dynamo_compiling():
            return super().forward(*args, **kwargs)
        tapes = self.coquant_tapes
        call = reason = None
        try:
            call = decoding_call(self, args, kwargs)
            if (output := taped_output(self, call)) is not None:
                return output
        except Untapeable as refusal:
            reason = str(refusal)
        try:
            if call is None or not has_float_cache(self) or _mode_obstacle():
                output = super().forward(*args, **kwargs)
            else:
                with tapes.lock, float_cache_attention(self):  # for the bits of a replay
                    output = super().forward(*args, **kwargs)
        except Exception:
            tapes.refusals.pop(call and call.key, None)  # the input was at fault
            raise
        if reason and is_switched_on():
            tapes.warn_once(reason)
        return output

    def __getstate__(self) -> dict[str, object]:
        """Every copy of the model records tapes of its own."""
        return super().__getstate__() | {"coquant_tapes": Tapes()}


def decoding_call(model: Any, args: tuple[object, ...], kwargs: dict[str, object]) -> Call | None:
    """None for any other call, and for one whose operators somebody expects to see."""
    if not TAPING.is_available or is_intercepted():
        return None
    model.coquant_tapes.forget_if_changed(model)  # even so, or they would keep old tensors alive
    names = _positional_names(own_class(model).forward)[: len(args)]
    if len(names) < len(args) or not kwargs.keys().isdisjoint(names):
        return None
    return Call.of(dict(zip(names, args, strict=True), **kwargs))


def taped_output(model: Any, call: Call | None) -> object | None:
    """The call's output, if a tape gives it. `Untapeable` says why one should, but cannot."""
    if not is_switched_on() or call is None or backend() == "reference":
        return None
    if (obstacle := _mode_obstacle()) and call.tokens == 1:
        raise Untapeable(obstacle)
    return None if obstacle else model.coquant_tapes.run(model, call)


def may_replay() -> bool:
    """Whether this thread may replay a tape now."""
    if not is_switched_on() or _mode_obstacle() or not TAPING.is_available or is_intercepted():
        return False
    return backend() != "reference"


def is_switched_on() -> bool:
    switch = os.environ.get(SWITCH) or "1"
    if switch not in ("0", "1"):
        raise ValueError(f"{SWITCH} must be 0 or 1, not {switch!r}.")
    return switch == "1"


def _mode_obstacle() -> str | None:
    if torch.is_grad_enabled():
        return "gradients are enabled; decode under torch.no_grad()"
    return "autocast is enabled" if torch.is_autocast_enabled("cpu") else None


@functools.cache
def _positional_names(forward: Callable[..., object]) -> list[str]:
    _self, *parameters = inspect.signature(forward).parameters.values()
    return [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
