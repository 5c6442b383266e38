"""One key or value of one head, as a row of bytes.

    low codes    at 4 bits or fewer, byte j holds codes j and j + ceil(low / 2); else one a byte
    high codes   one a byte
    grids        bf16 step and offset of the low subspace, then of the high one: 8 bytes

A value is `code * step + offset`, in the head's transformed basis.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

GRID_BYTES = 8


def row_bytes(width: int, high: int, low_bits: int) -> int:
    low = width - high
    return (-(-low // 2) if low_bits <= 4 else low) + high + GRID_BYTES


def pack_rows(z: Tensor, high: int, low_bits: int, high_bits: int, clip: float) -> Tensor:
    """float32 `[..., width]` -> uint8 `[..., row_bytes]`."""
    low = z.shape[-1] - high
    spans = _grid(z[..., :low], low_bits, clip)
    spans += _grid(z[..., low:], high_bits, 1.0) if high else [torch.zeros_like(spans[0])] * 2
    grid_bytes = to_bf16_bytes(torch.cat(spans, -1))
    grids = from_bf16_bytes(grid_bytes)
    parts = [_codes(z[..., :low], grids[..., 0:1], grids[..., 1:2], low_bits)]
    if low_bits <= 4:
        codes, half = F.pad(parts[0], (0, low % 2)), -(-low // 2)
        parts = [codes[..., :half] + 16 * codes[..., half:]]
    if high:
        parts.append(_codes(z[..., low:], grids[..., 2:3], grids[..., 3:4], high_bits))
    return torch.cat([*parts, grid_bytes], -1).to(torch.uint8)


def unpack_rows(rows: Tensor, width: int, high: int, low_bits: int) -> Tensor:
    """uint8 `[..., row_bytes]` -> float32 `[..., width]`."""
    values = rows.float()
    low_bytes = rows.shape[-1] - high - GRID_BYTES
    grids = from_bf16_bytes(values[..., -GRID_BYTES:])
    codes = values[..., :low_bytes]
    if low_bits <= 4:
        top = (codes / 16).floor()
        codes = torch.cat([codes - 16 * top, top], -1)[..., : width - high]
    low = codes * grids[..., 0:1] + grids[..., 1:2]
    if not high:
        return low
    high_codes = values[..., low_bytes:-GRID_BYTES]
    return torch.cat([low, high_codes * grids[..., 2:3] + grids[..., 3:4]], -1)


def _grid(z: Tensor, bits: int, clip: float) -> list[Tensor]:
    """The step and the offset, before they are rounded to bf16."""
    poison = (z * 0).sum(-1, keepdim=True)  # NaN if any value is not finite
    least = z.amin(-1, keepdim=True).clamp(max=0) + poison
    most = z.amax(-1, keepdim=True).clamp(min=0)
    return [(most - least) * clip / (2**bits - 1), least * clip]


def _codes(z: Tensor, step: Tensor, offset: Tensor, bits: int) -> Tensor:
    return torch.where(step > 0, ((z - offset) / step).round().clamp(0, 2**bits - 1), 0.0)


# ONNX and ExecuTorch cannot reinterpret bytes, so bf16 is taken apart by arithmetic.


def to_bf16_bytes(x: Tensor) -> Tensor:
    """`[..., n]` -> `[..., 2n]` byte values, little-endian, rounded to nearest even."""
    exponent = x.abs().log2().floor().clamp(min=-126)
    # A mantissa that rounds up to 256 carries into the exponent by itself.
    bits = (exponent + 126) * 128 + (x.abs() / torch.pow(2.0, exponent) * 128).round()
    bits = torch.where(x.isnan(), 32704.0, bits) + (x < 0).float() * 32768
    top = (bits / 256).floor()
    return torch.stack([bits - 256 * top, top], -1).flatten(-2)


def from_bf16_bytes(values: Tensor) -> Tensor:
    bottom, top = values[..., 0::2], values[..., 1::2]
    negative = (top / 128).floor()
    bits = bottom + 256 * (top - 128 * negative)
    exponent = (bits / 128).floor().clamp(min=1)
    size = (bits - (exponent - 1) * 128) / 128 * torch.pow(2.0, exponent - 127)
    return torch.where(exponent == 255, torch.nan, size * (1 - 2 * negative))
