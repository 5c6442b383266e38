"""The integers that weight codes stand for."""

import torch
from torch import Tensor

# Mixed weights are close to Gaussian, and levels spaced for that lose a fifth less than even ones.
# They fit six bits, so that AVX2 can still sum many products in 16 bits.
NIBBLE_LEVELS = (-32, -24, -19, -15, -11, -8, -5, -2, 1, 4, 7, 10, 14, 18, 23, 31)

_NARROW_LEVELS = {2: (-32, -11, 10, 31), 3: (-32, -19, -11, -2, 4, 10, 18, 31)}


def stored_bits(bits: int) -> int:
    """The width in which codes of `bits` bits are kept."""
    return 4 if bits <= 4 else 6 if bits <= 6 else 8


def weight_levels(bits: int) -> Tensor:
    """All 2**bits levels, ascending. Below four bits they are a subset of the nibble's."""
    if bits <= 4:
        return torch.tensor(_NARROW_LEVELS.get(bits, NIBBLE_LEVELS))
    return torch.arange(-(2 ** (bits - 1)), 2 ** (bits - 1))
