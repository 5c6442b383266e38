"""The forward pass that every quantized model gets: decoding steps on the CPU come from a plan, and
every other call goes to the class's own."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any

import torch

from coquant._compat.pytorch import REPLAYING, is_intercepted
from coquant.cache.interface import float_cache_attention, has_float_cache
from coquant.kernels import backend
from coquant.models.mixin import Mixin, own_class
from coquant.runtime.plans import SWITCH, Plans
from coquant.runtime.replay.call import DecodingCall
from coquant.runtime.replay.errors import Unreplayable


class FastPath(Mixin):
    coquant_plans: Plans

    def forward(self, /, *args: object, **kwargs: object) -> object:
        if torch.compiler.is_dynamo_compiling():
            return super().forward(*args, **kwargs)
        plans = self.coquant_plans
        call = reason = None
        try:
            call = decoding_call(self, args, kwargs)
            if (output := replayed_output(self, call)) is not None:
                return output
        except Unreplayable as refusal:
            reason = str(refusal)
        try:
            if call is None or not has_float_cache(self) or _mode_obstacle():
                output = super().forward(*args, **kwargs)
            else:
                with plans.lock, float_cache_attention(self):  # for the bits of a replay
                    output = super().forward(*args, **kwargs)
        except Exception:
            plans.refusals.pop(call and call.key, None)  # the input was at fault
            raise
        if reason and is_switched_on():
            plans.warn_once(reason)
        return output

    def __getstate__(self) -> dict[str, object]:
        """Every copy of the model records plans of its own."""
        return super().__getstate__() | {"coquant_plans": Plans()}


def decoding_call(
    model: Any, args: tuple[object, ...], kwargs: dict[str, object]
) -> DecodingCall | None:
    """None for any other call, and for one whose operators somebody expects to see."""
    if not REPLAYING.is_available or is_intercepted():
        return None
    model.coquant_plans.forget_if_changed(model)  # even so, or they would keep old tensors alive
    names = _positional_names(own_class(model).forward)[: len(args)]
    if len(names) < len(args) or not kwargs.keys().isdisjoint(names):
        return None
    return DecodingCall.of(dict(zip(names, args, strict=True), **kwargs))


def replayed_output(model: Any, call: DecodingCall | None) -> object | None:
    """The call's output, if a plan gives it. `Unreplayable` says why one should, but cannot."""
    if not is_switched_on() or call is None or backend() == "reference":
        return None
    if (obstacle := _mode_obstacle()) and call.tokens == 1:
        raise Unreplayable(obstacle)
    return None if obstacle else model.coquant_plans.run(model, call)


def may_replay() -> bool:
    """Whether this thread may replay a plan now."""
    if not is_switched_on() or _mode_obstacle() or not REPLAYING.is_available or is_intercepted():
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
