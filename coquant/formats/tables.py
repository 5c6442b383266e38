"""Small constant matrices, and the fields of bytes that some of them look up. They are computed
rather than written out, since a literal tensor cannot be traced inside a decomposition."""

import torch
import torch.nn.functional as F
from torch import Tensor


def constants(values: tuple[int, ...], device: torch.device) -> Tensor:
    return torch.cat([torch.full((1,), n, dtype=torch.float32, device=device) for n in values])


def byte_fields(values: tuple[int, ...], device: torch.device) -> Tensor:
    """`[256, fields]`: each byte as fields that index 2, 4 or 16 `values`, the lowest first."""
    bits, column = len(values).bit_length() - 1, constants(values, device)[:, None]
    places = [column.expand(256 >> shift + bits, -1, 1 << shift) for shift in range(0, 8, bits)]
    return torch.stack([place.reshape(256) for place in places], -1)


def fields(rows: Tensor, values: tuple[int, ...]) -> Tensor:
    """Bytes `[..., 4]` -> what each of their fields stands for, `[..., fields, 4]`."""
    return F.embedding(rows.long(), byte_fields(values, rows.device)).mT


def side_by_side(parts: Tensor, bits: int) -> Tensor:
    """`[fields, ...]` of `bits` bits each -> bytes `[...]`, the first field lowest."""
    byte = parts[0]
    for place in range(1, len(parts)):
        byte = byte | parts[place] << place * bits
    return byte


def hadamard(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """An entry is negative where its row and column share an odd number of bits."""
    index, place = (torch.arange(n, dtype=dtype, device=device) for n in (size, size.bit_length()))
    bits = (index[:, None] / torch.pow(2.0, place).round()).floor() % 2
    return (1 - 2 * (bits @ bits.T % 2)) * size**-0.5


def hartley(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    index = torch.arange(size, device=device)
    angle = (index[:, None] * index % size).to(dtype) * (2 * torch.pi / size)
    return (angle.cos() + angle.sin()) / size**0.5


def hartley_hadamard(m: int, p: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Their Kronecker product, which is symmetric and its own inverse."""
    outer, inner = hartley(m, dtype, device), hadamard(p, dtype, device)
    return (outer[:, None, :, None] * inner[:, None]).view(m * p, m * p)
