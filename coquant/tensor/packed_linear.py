"""A packed linear layer as the operators take it. Eager, compiled, exported and taped models all
reach the kernels through this one form."""

from typing import NamedTuple

import torch
from torch import Tensor

from coquant.formats.transform import Transform
from coquant.kernels import ops
from coquant.tensor.gradient import LinearWithGradient, wants_gradient

Operand = Tensor | int | float | str | None


class Grids(NamedTuple):
    """How a site rounds its activations."""

    low_bits: int
    high_bits: int
    clip: float


class Codes(NamedTuple):
    low_codes: Tensor
    high_codes: Tensor | None
    scales: Tensor
    stored_bits: int


class PackedLinear(NamedTuple):
    transform: Transform
    grids: Grids
    codes: Codes
    site: str  # equal for all the layers that read one input

    @property
    def operands(self) -> tuple[Operand, ...]:
        """What `ops.linear` takes after its input and bias."""
        return *self.transform, *self.grids, *self.codes, self.site

    def multiply(self, x: Tensor, bias: Tensor | None) -> Tensor:
        if wants_gradient(x, bias):
            return LinearWithGradient.apply(x, bias, self)
        return ops.linear.default(x, bias, *self.operands)

    def look_up(self, indices: Tensor, dtype: torch.dtype) -> Tensor:
        return ops.embedding.default(indices, *self.transform, *self.codes, dtype)
