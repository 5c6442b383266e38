"""Our operators for runtimes that lack them, in as few steps as will do.

`kernels/reference.py` defines them for clarity. Here every step costs time, once to export and
again for each token, so whatever depends only on the weights is worked out beforehand. A lowered
operator maps the last dimension of its inputs to that of its result. Its formulas are PyTorch, but
never ask for a size, and keep to what `onnx_symbols.py` can stand in for.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from coquant.formats.mixing import mix, window_shape
from coquant.formats.packing import OFFSET, unpack
from coquant.formats.tables import hadamard, hartley_hadamard
from coquant.formats.transform import Transform
from coquant.kernels.packed_linear import Grids

Value = Any  # a tensor of the graph that is being written
TINY = 1e-30  # in the place of a range of zero, by which we could not divide
_LARGEST_DENSE, _LARGEST_WHOLE, _INNER_FACTOR = 96, 128, 64


class Matrix(NamedTuple):
    """One subspace of one weight."""

    packed: Tensor
    bits: int
    outputs: int
    inputs: int


def joined_levels(matrices: list[Matrix]) -> Tensor:
    """int8 `[outputs, inputs]`, on the CPU."""
    return torch.cat([unpack(*matrix).to("cpu", torch.int8) for matrix in matrices])


class GraphWriter(Protocol):
    def call(self, formula: Callable[..., object], *args: object) -> Value:
        """Adds the steps of `formula`. Tensors among `args` become constants."""

    def product(self, codes: Value, spans: Value, matrices: list[Matrix], scales: Tensor) -> Value:
        """Integer dot products, each times its token's span and its output's scale."""


class LoweredOperator(Protocol):
    def write(self, writer: GraphWriter, *inputs: Value) -> Value: ...


class Products(NamedTuple):
    """`project_quantize`, and all the products of its codes: `[tokens, width]` -> `[tokens,
    outputs]`. Its inputs are `x`, then the gate and the gain, where it has them."""

    transform: Transform
    grids: Grids
    is_gated: bool
    epsilon: float | None  # of the norm
    subspaces: list[list[Matrix]]  # low, then high if there is one
    scales: Tensor  # [3, outputs]

    def write(self, writer: GraphWriter, x: Value, *others: Value) -> Value:
        gate = others[0] if self.is_gated else None
        gain = None if self.epsilon is None else others[-1]
        widths = [matrices[0].inputs for matrices in self.subspaces]
        transform = self.transform
        signs = None if transform.signs is None else transform.signs.float().split(widths)
        flips = torch.ones_like(transform.mean)
        if signs is not None:
            flips = torch.cat([_first_flips(each) for each in signs])
        x = writer.call(_centred, x, gate, gain, self.epsilon, *_affine(transform, flips))
        if transform.reflector is not None:
            x = writer.call(_reflected, x, *_reflector(transform, flips))
        parts = writer.call(_split, x, widths) if transform.high else [x]
        terms = []
        for index, (z, matrices) in enumerate(zip(parts, self.subspaces, strict=True)):
            z = z if signs is None else _mix(writer, z, signs[index])
            bits, clip = (self.grids.high_bits, 1.0) if index else (self.grids[0], self.grids.clip)
            codes, span = writer.call(_quantized, z, bits, clip)
            step = 1 / 127 if bits == 8 else clip / (2**bits - 1)
            terms.append(writer.product(codes, span, matrices, self.scales[index] * step))
        return writer.call(summed, *terms, self.scales[OFFSET])


def _first_flips(signs: Tensor) -> Tensor:
    """The signs with which mixing begins. They move ahead, into the scale and the reflector."""
    m, p = window_shape(len(signs))
    return F.pad(signs[: m * p], (0, len(signs) - m * p), value=1.0)


def _affine(transform: Transform, flips: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    mean, scale = transform.channels
    if transform.order is not None:
        flips = flips[transform.order.argsort()]
    return scale * flips, -mean * scale * flips, transform.order


def _reflector(transform: Transform, flips: Tensor) -> tuple[Tensor, ...]:
    """Its codes and their scales, then each row's pivot column and the whole entry there."""
    assert transform.reflector is not None and transform.reflector_scales is not None
    codes = transform.reflector * flips.to(torch.int8)
    scale, pivot = transform.reflector_scales[:, :, None]
    columns = torch.arange(len(codes), device=codes.device)[:, None]
    columns += transform.width - transform.high
    return codes, scale, columns, codes.gather(1, columns) * scale + pivot * flips[columns]


def _mix(writer: GraphWriter, z: Value, signs: Tensor) -> Value:
    """What `mix` does after its first signs."""
    width, (m, p) = len(signs), window_shape(len(signs))
    if m * p < width <= _LARGEST_DENSE:
        return writer.call(_window, z, [mix(_first_flips(signs).diag(), signs)])
    inner, kind = min(p, _INNER_FACTOR), (signs.dtype, signs.device)
    if m * p <= _LARGEST_WHOLE:
        factors = [hartley_hadamard(m, p, *kind)]
    else:
        factors = [hadamard(inner, *kind), hartley_hadamard(m, p // inner, *kind)]
    if m * p == width:
        return writer.call(_window, z, factors)
    return writer.call(_two_windows, z, factors, signs[width - m * p :], width - m * p)


# The formulas. Those marked `singledispatch` are one operator in ONNX.


@functools.singledispatch
def normalised(x: Value, gain: Tensor, epsilon: float) -> Value:
    return x * ((x * x).mean(-1, keepdim=True) + epsilon).rsqrt() * gain


@functools.singledispatch
def dequantized(codes: Value, scales: Tensor) -> Value:
    return codes.float() * scales


@functools.singledispatch
def rounded(x: Value, factor: float) -> Value:
    """Codes, which may only be shifted, compared and given to `GraphWriter.product`."""
    return (x * factor).round()


@functools.singledispatch
def reflection(x: Value, rows: Tensor) -> Value:
    return x - (x @ rows.T * 2) @ rows


@functools.singledispatch
def summed(first: Value, *others: Tensor) -> Value:
    return sum(others, first)


def _centred(
    x: Tensor,
    gate: Tensor | None,
    gain: Tensor | None,
    epsilon: float,
    scale: Tensor,
    shift: Tensor,
    order: Tensor | None,
) -> Tensor:
    x = x * scale if gain is None else normalised(x, gain * scale, epsilon)
    if gate is not None:
        x = x * (gate * gate.sigmoid())
    x = x + shift
    return x if order is None else x.index_select(-1, order)


def _reflected(x: Tensor, codes: Tensor, scales: Tensor, columns: Tensor, pivots: Tensor) -> Tensor:
    return reflection(x, dequantized(codes, scales).scatter(1, columns, pivots))


def _split(x: Tensor, widths: list[int]) -> tuple[Tensor, ...]:
    return x.split_with_sizes(widths, -1)


def _window(x: Tensor, factors: list[Tensor]) -> Tensor:
    if len(factors) == 1:
        return x @ factors[0]
    inner, outer = factors
    blocks = x.reshape(-1, len(outer), len(inner)) @ inner
    return (outer @ blocks).reshape(-1, len(outer) * len(inner))


def _two_windows(x: Tensor, factors: list[Tensor], signs: Tensor, start: int) -> Tensor:
    first, tail = _split(x, [len(signs), start])
    head, overlap = _split(_window(first, factors), [start, len(signs) - start])
    return torch.cat([head, _window(torch.cat([overlap, tail], -1) * signs, factors)], -1)


def _quantized(z: Tensor, bits: int, clip: float) -> tuple[Tensor, Tensor]:
    """The codes, and the range of which their step is a fixed part."""
    if bits == 8:
        span = z.abs().amax(-1, keepdim=True).clamp(min=TINY)
        return rounded(z / span, 127), span
    least = z.amin(-1, keepdim=True).clamp(max=-TINY)
    span, top = z.amax(-1, keepdim=True).relu() - least, 2**bits - 1
    lowest = rounded(least / span, top)
    return rounded(z / span, top / clip).maximum(lowest).minimum(lowest + top), span
