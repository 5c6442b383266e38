"""A fast orthogonal matrix at any width, which spreads outliers over a subspace.

A *window* of `m * p` values gets random signs and then `Hartley(m) ⊗ Hadamard(p)`, with `p` a
power of two and `m` small. Where the width is not of that form, one window covers its start and
a second covers its end, so the cost stays near `width * log(width)` even for a prime.
"""

import torch
from torch import Tensor

from coquant.formats.tables import hadamard, hartley_hadamard

LARGEST_HARTLEY = 21
_LARGEST_WHOLE, _INNER_FACTOR = 256, 128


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
    """The window's matrix: whole if it is small, else as two factors."""
    if m * p <= _LARGEST_WHOLE:
        return x @ hartley_hadamard(m, p, x.dtype, x.device)
    inner = min(p, _INNER_FACTOR)
    y = (x.reshape(-1, inner) @ hadamard(inner, x.dtype, x.device)).view(-1, m * p // inner, inner)
    outer = hartley_hadamard(m, p // inner, x.dtype, x.device)
    return torch.bmm(outer.expand(y.shape[0], -1, -1), y).view(x.shape)
