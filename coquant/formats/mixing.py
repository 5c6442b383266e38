"""A fast orthogonal matrix at any width, which spreads outliers over a subspace.

A *window* of `m * p` values gets random signs and then `Hartley(m) ⊗ Hadamard(p)`, with `p` a
power of two and `m` small. Where the width is not of that form, one window covers its start and
a second covers its end, so the cost stays near `width * log(width)` even for a prime.
"""

import math

import torch
from torch import Tensor

LARGEST_HARTLEY = 21
_LARGEST_DENSE_HADAMARD = 64


def window_shape(width: int) -> tuple[int, int]:
    """`(m, p)`. A window covers at least half of the width, and from 176 up nine tenths."""
    p = 1 if width < 16 else 16
    while width // p > LARGEST_HARTLEY:
        p *= 2
    m = width // p
    while p > 1 and m % 2 == 0:
        m, p = m // 2, p * 2
    return m, p


def mix(x: Tensor, signs: Tensor, *, inverse: bool = False) -> Tensor:
    """Mix the last dimension of `x`, or undo that."""
    width = x.shape[-1]
    if width == 0:
        return x
    m, p = window_shape(width)
    starts = sorted({0, width - m * p}, reverse=inverse)
    for start in starts:
        stop = start + m * p
        window, flips = x[..., start:stop], signs[start:stop].to(x.dtype)
        window = _kronecker(window, m, p) * flips if inverse else _kronecker(window * flips, m, p)
        parts = [x[..., :start], window, x[..., stop:]]
        x = torch.cat([part for part in parts if part.shape[-1]], -1) if len(starts) > 1 else window
    return x


def _kronecker(x: Tensor, m: int, p: int) -> Tensor:
    """The window's matrix, as a few small products. It is its own inverse."""
    inner = min(p, _LARGEST_DENSE_HADAMARD)
    y = x.reshape(-1, inner) @ _hadamard(inner, x)
    if p > inner:
        y = _hadamard(p // inner, x) @ y.view(-1, p // inner, inner)
    if m > 1:
        y = _hartley(m, x) @ y.view(-1, m, p)
    return y.view(x.shape)


def _hadamard(size: int, like: Tensor) -> Tensor:
    """An entry is negative where its row and column share an odd number of bits."""
    index, place = (
        torch.arange(n, dtype=like.dtype, device=like.device) for n in (size, size.bit_length())
    )
    bits = (index[:, None] / torch.pow(2.0, place).round()).floor() % 2
    return (1 - 2 * (bits @ bits.T % 2)) * size**-0.5


def _hartley(size: int, like: Tensor) -> Tensor:
    index = torch.arange(size, device=like.device)
    angle = (index[:, None] * index % size).to(like.dtype) * (2 * math.pi / size)
    return (angle.cos() + angle.sin()) / math.sqrt(size)
