"""A packed linear layer as the operators take it. Eager, compiled, exported and replayed models
all reach the kernels through this one form."""

from typing import NamedTuple

import torch
from torch import Tensor

from coquant.formats.transform import Transform
from coquant.kernels import ops
from coquant.kernels.gradient import LinearWithGradient, wants_gradient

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
    reply_grids: Grids | None = None  # if they are not the prompt's

    @property
    def operands(self) -> tuple[Operand, ...]:
        """What `ops.linear` takes after its input and bias."""
        if self.reply_grids is not None:
            raise ValueError(
                "An exported program has one activation width, and this model has one for the "
                "prompt and one for the reply. Choose one: activation_bits=8 or "
                "--activation-bits 8, for example."
            )
        return *self.transform, *self.grids, *self.codes, self.site

    def for_input(self, x: Tensor) -> "PackedLinear":
        """A reply has one position per sequence. Tokens in a flat list, as an expert gets them,
        could be either, and always count as a reply: no token then depends on its batch."""
        if self.reply_grids is None or torch.compiler.is_exporting():
            return self
        is_reply = x.dim() < 3 or x.shape[-2] == 1
        grids = self.reply_grids if is_reply else self.grids
        return PackedLinear(self.transform, grids, self.codes, self.site)

    def multiply(self, x: Tensor, bias: Tensor | None) -> Tensor:
        linear = self.for_input(x)
        if wants_gradient(x, bias):
            return LinearWithGradient.apply(x, bias, linear)
        return ops.linear.default(x, bias, *linear.operands)

    def look_up(self, indices: Tensor, dtype: torch.dtype) -> Tensor:
        return ops.embedding.default(indices, *self.transform, *self.codes, dtype)
