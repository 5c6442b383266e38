"""Runs a model once, and records what each module saw."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only
from transformers import PreTrainedModel

from coquant.discovery.structure import Batch
from coquant.models.offload import execution_device


@dataclass
class Call:
    name: str
    module: Any
    input: Any
    kwargs: dict[str, Any]
    output: Any = None
    attended: tuple[Tensor, Tensor, Tensor] | None = None  # query, key, value


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Dropout off for a while."""
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training


@contextmanager
def patched(module: nn.Module, name: str, value: Any) -> Iterator[None]:
    """Set an attribute of one instance for a while."""
    before = {name: vars(module)[name]} if name in vars(module) else {}
    vars(module)[name] = value
    try:
        yield
    finally:
        del vars(module)[name]
        vars(module).update(before)


def run(model: nn.Module, batch: Batch, use_cache: bool = False) -> Any:
    device = execution_device(model)
    args, kwargs = tree_map_only(Tensor, lambda tensor: tensor.to(device), tuple(batch))
    if isinstance(model, PreTrainedModel) and is_decoder(model):
        kwargs = {**kwargs, "use_cache": use_cache}
    return model(*args, **kwargs)


def is_decoder(model: Any) -> bool:
    return any(getattr(m, "is_causal", False) is True for m in model.modules()) or (
        isinstance(model, PreTrainedModel) and model.can_generate()
    )


def first_argument(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return args[0] if args else kwargs.get("hidden_states", next(iter(kwargs.values()), None))


def first_output(output: Any) -> Any:
    return output[0] if isinstance(output, tuple | list) and output else output


@torch.no_grad()
def watch(model: nn.Module, batch: Batch, use_cache: bool = False) -> tuple[list[Call], Any]:
    """Every module call in the order of its start, and the model's output."""
    calls: list[Call] = []
    running: list[Call] = []

    def enter(name: str, module: nn.Module, args: Any, kwargs: Any) -> None:
        running.append(Call(name, module, first_argument(args, kwargs), kwargs))
        calls.append(running[-1])

    def leave(module: nn.Module, _args: Any, output: Any) -> None:
        # A linear's result is checked later, by when the model may have added to it in place.
        keep = isinstance(module, nn.Linear) and isinstance(output, Tensor)
        running.pop().output = output.clone() if keep else output

    def attended(*tensors: Any) -> None:
        running[-1].attended = tensors

    with ExitStack() as stack:
        stack.enter_context(evaluating(model))
        for name, module in model.named_modules():
            stack.enter_context(
                module.register_forward_pre_hook(partial(enter, name), with_kwargs=True)
            )
            stack.enter_context(module.register_forward_hook(leave))
            stack.enter_context(patched(module, "coquant_watch", attended))
        return calls, run(model, batch, use_cache)
