"""A forward pass works with gradients on; a backward pass says that it cannot."""

from typing import Any

import torch
from torch import Tensor


class _NoGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, output: Tensor, _source: Tensor) -> Tensor:
        ctx.mark_dirty(output)
        return output

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise RuntimeError(
            "A model quantized by coquant is for inference: no gradient flows through its "
            "integer layers. Train the float model, then quantize it."
        )


def refuse_gradient(output: Tensor, source: Tensor) -> Tensor:
    """Without this, gradients would go round the layer in silence. A compiler would trace the
    refusal itself, so there the output is a constant."""
    if source.requires_grad and torch.is_grad_enabled() and not torch.compiler.is_compiling():
        return _NoGradient.apply(output, source)
    return output
