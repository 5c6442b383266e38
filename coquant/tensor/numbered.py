"""Packed linears that a graph knows only by number.

Blocks differ in their stored widths, ranks and grids, and a graph that saw any of those would serve
one block. These operators take a layer's number, which a graph can leave open, and look it up.
"""

import weakref
from itertools import count

import torch
from torch import Tensor

from coquant.kernels import ops
from coquant.kernels.operators import fake_project_quantize, register
from coquant.kernels.packed_linear import PackedLinear

numbered_ops = torch.ops.coquant_numbered
_LIBRARY = torch.library.Library("coquant_numbered", "FRAGMENT")
_NUMBERS = count(2)  # a graph would take 0 and 1 for constants
_ENTRIES: weakref.WeakValueDictionary[int, "Entry"] = weakref.WeakValueDictionary()


class Entry:
    """Gives a layer a number, for as long as this object lives."""

    def __init__(self, linear: PackedLinear) -> None:
        self.linear, self.number = linear, next(_NUMBERS)
        _ENTRIES[self.number] = self


def _project_quantize(
    x: Tensor, number: int, gate: Tensor | None, gain: Tensor | None, epsilon: float
) -> tuple[Tensor, Tensor]:
    linear = _ENTRIES[number].linear.for_input(x)
    return ops.project_quantize.default(x, *linear.transform, *linear.grids, gate, gain, epsilon)


def _product(
    codes: Tensor,
    steps: Tensor,
    number: int,
    bias: Tensor | None,
    _outputs: int,
    dtype: torch.dtype,
) -> Tensor:
    linear = _ENTRIES[number].linear
    low_codes, high_codes, scales, stored_bits = linear.codes
    weights = [low_codes], [high_codes], [scales], [bias]
    return ops.product.default(codes, steps, *weights, linear.transform.high, stored_bits, dtype)


def _fake_product(
    codes: Tensor, _steps: Tensor, _number: int, _bias: object, outputs: int, dtype: torch.dtype
) -> Tensor:
    return codes.new_empty((*codes.shape[:-1], outputs), dtype=dtype)


def _register() -> None:
    quantizing = (
        "project_quantize(Tensor x, SymInt number, Tensor? gate, Tensor? gain, float epsilon)"
        " -> (Tensor, Tensor)"
    )
    multiplying = (
        "product(Tensor codes, Tensor token_scales, SymInt number, Tensor? bias, SymInt outputs,"
        " ScalarType dtype) -> Tensor"
    )
    register(_LIBRARY, quantizing, _project_quantize, fake_project_quantize)
    register(_LIBRARY, multiplying, _product, _fake_product)


_register()
