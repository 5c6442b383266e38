"""Lets a float model's large linears multiply in int8 for a while, on a CPU. That moves its
predictions by a KL of about 0.01, which is harmless for its statistics and for its own text."""

import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from coquant.kernels.int8_rows import Int8Weight, int8_pays
from coquant.models.copies import patched
from coquant.models.linears import features
from coquant.models.offload import execution_device, stored
from coquant.system.free_memory import available_memory


def large_linears(module: nn.Module) -> list[nn.Module]:
    """Those for which int8 pays. A model that is partly on another device has none."""
    linears = list(filter(_is_plain_linear, module.modules()))
    if any(execution_device(layer).type != "cpu" for layer in linears):
        return []
    return [layer for layer in linears if int8_pays(torch.device("cpu"), *features(layer))]


def _is_plain_linear(layer: nn.Module) -> bool:
    forward = vars(layer).get("_old_forward", layer.forward)  # inside accelerate's wrapper
    is_stock = getattr(forward, "__func__", None) in (nn.Linear.forward, Conv1D.forward)
    return is_stock and type(layer.weight) is nn.Parameter


@contextmanager
def int8_linears(module: nn.Module) -> Iterator[None]:
    """Each weight is rounded at its first use, and takes a byte more until the block ends."""
    layers = large_linears(module)
    if (
        size := sum(math.prod(features(layer)) for layer in layers)
    ) and size > available_memory() / 2:
        warnings.warn(
            f"An int8 copy of the weights would take {size / 1e9:.1f} GB, over half of the free "
            "memory, so the float ones are used. That is very slow if they do not fit either. With "
            "data, --no-own-text (own_text=False) spares the model writing its own text.",
            stacklevel=3,
        )
        layers = []
    with ExitStack() as stack:
        for layer in layers:
            stack.enter_context(patched(layer, "forward", Int8Linear(layer)))
        yield


class Int8Linear:
    """A linear's forward pass. Gradients reach its input, and not its weight."""

    def __init__(self, layer: nn.Module) -> None:
        self.layer = layer
        self.bias = None if layer.bias is None else stored(layer, "bias").float()

    def __call__(self, input: Tensor) -> Tensor:  # named as in `nn.Linear`
        if torch.is_grad_enabled() and input.requires_grad:
            return _WithGradient.apply(input, self)
        return self.weight(input, self.bias)

    @cached_property
    def weight(self) -> Int8Weight:
        return Int8Weight.of(self._rows())

    @cached_property
    def transposed(self) -> Int8Weight:
        return Int8Weight.of(self._rows().T.contiguous())

    def _rows(self) -> Tensor:
        weight = stored(self.layer, "weight")
        return weight.T if isinstance(self.layer, Conv1D) else weight


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, linear: Int8Linear) -> Tensor:
        ctx.linear = linear
        return linear.weight(x, linear.bias)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.linear.transposed(gradient), None
