"""The forward pass that every quantized model gets: decoding steps on the CPU come from a tape, and
every other call goes to the class's own."""

import functools
import inspect
import os
from collections.abc import Callable

import torch
from torch import nn
from transformers import PreTrainedModel

from coquant._compat.pytorch import TAPING, is_intercepted
from coquant.kernels import backend
from coquant.models.mixin import Mixin, mix_in, own_class
from coquant.runtime.tape.step import Call
from coquant.runtime.tapes import SWITCH, Tapes


class FastPath(Mixin):
    coquant_tapes: Tapes

    def forward(self, /, *args: object, **kwargs: object) -> object:
        if torch.compiler.is_dynamo_compiling():
            return super().forward(*args, **kwargs)
        output = taped_step(self, self.coquant_tapes, args, kwargs)
        return super().forward(*args, **kwargs) if output is None else output

    def __getstate__(self) -> dict[str, object]:
        """Every copy of the model records tapes of its own."""
        return super().__getstate__() | {"coquant_tapes": Tapes()}


def install_fast_path(model: nn.Module) -> None:
    if isinstance(model, PreTrainedModel) and model.can_generate():
        vars(model)["coquant_tapes"] = Tapes()
        mix_in(model, FastPath)


def taped_step(
    model: nn.Module, tapes: Tapes, args: tuple[object, ...], kwargs: dict[str, object]
) -> object | None:
    """The call's output, if a tape can give it."""
    call = _decoding_call(model, args, kwargs) if _may_replay() else None
    if call is None or backend() == "reference":
        tapes.forget_if_changed(model)  # or they would keep the old tensors alive
        return None
    return tapes.run(model, call)


def _may_replay() -> bool:
    switch = os.environ.get(SWITCH) or "1"
    if switch not in ("0", "1"):
        raise ValueError(f"{SWITCH} must be 0 or 1, not {switch!r}.")
    if switch == "0" or torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"):
        return False
    return TAPING.is_available and not is_intercepted()


def _decoding_call(
    model: nn.Module, args: tuple[object, ...], kwargs: dict[str, object]
) -> Call | None:
    names = _positional_names(own_class(model).forward)[: len(args)]
    if len(names) < len(args) or not kwargs.keys().isdisjoint(names):
        return None
    return Call.of(dict(zip(names, args, strict=True), **kwargs))


@functools.cache
def _positional_names(forward: Callable[..., object]) -> list[str]:
    _self, *parameters = inspect.signature(forward).parameters.values()
    return [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
