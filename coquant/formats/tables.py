"""Small constant matrices. They are computed rather than written out, since a literal tensor
cannot be traced inside a decomposition."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from coquant.formats.levels import NIBBLE_LEVELS

_shared: ContextVar[dict[Any, Tensor] | None] = ContextVar("tables", default=None)


@contextmanager
def shared_tables() -> Iterator[None]:
    """For one trace: each table is built once, and not again for every layer."""
    token = _shared.set({})
    try:
        yield
    finally:
        _shared.reset(token)


def _table(build: Callable[..., Tensor]) -> Callable[..., Tensor]:
    @functools.wraps(build)
    def lookup(*key: object) -> Tensor:
        if (tables := _shared.get()) is None:
            return build(*key)
        if (build, key) not in tables:
            tables[build, key] = build(*key)
        return tables[build, key]

    return lookup


@_table
def byte_levels(device: torch.device) -> Tensor:
    """`[256, 2]`: the levels of each byte's low nibble and of its high one."""
    each = [torch.full((1,), n, dtype=torch.float32, device=device) for n in NIBBLE_LEVELS]
    levels = torch.cat(each).expand(16, 16)
    return torch.stack([levels, levels.T], -1).view(256, 2)


@_table
def hadamard(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """An entry is negative where its row and column share an odd number of bits."""
    index, place = (torch.arange(n, dtype=dtype, device=device) for n in (size, size.bit_length()))
    bits = (index[:, None] / torch.pow(2.0, place).round()).floor() % 2
    return (1 - 2 * (bits @ bits.T % 2)) * size**-0.5


@_table
def hartley(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = torch.arange(size, device=device)
    angle = (index[:, None] * index % size).to(dtype) * (2 * torch.pi / size)
    return (angle.cos() + angle.sin()) / size**0.5


@_table
def hartley_hadamard(m: int, p: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Their Kronecker product, which is symmetric and its own inverse."""
    outer, inner = hartley(m, dtype, device), hadamard(p, dtype, device)
    return (outer[:, None, :, None] * inner[:, None]).view(m * p, m * p)
