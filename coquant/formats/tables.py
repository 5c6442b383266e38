"""Small constant matrices. They are computed rather than written out, since a literal tensor
cannot be traced inside a decomposition."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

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
def constants(values: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.cat([torch.full((1,), n, dtype=torch.float32, device=device) for n in values])


@_table
def byte_fields(values: tuple[int, ...], device: torch.device) -> Tensor:
    """`[256, fields]`: each byte as fields that index 2, 4 or 16 `values`, the lowest first."""
    bits, column = len(values).bit_length() - 1, constants(values, device)[:, None]
    fields = [column.expand(256 >> shift + bits, -1, 1 << shift) for shift in range(0, 8, bits)]
    return torch.stack([field.reshape(256) for field in fields], -1)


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
