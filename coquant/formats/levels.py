"""The integers that weight codes stand for."""

import torch
from torch import Tensor

STORED_WIDTHS = (2, 3, 4, 5, 6, 8)

# Mixed weights are close to Gaussian, and levels spaced for that lose a fifth less than even ones.
# They fit six bits, so that AVX2 can still sum many products in 16 bits.
NIBBLE_LEVELS = (-32, -24, -19, -15, -11, -8, -5, -2, 1, 4, 7, 10, 14, 18, 23, 31)
MAGNITUDES = (0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 13, 15, 18, 22)  # of five bits: m, or -1 - m
UNEVEN_LEVELS = {
    2: (-32, -11, 10, 31),
    3: (-29, -18, -10, -3, 4, 11, 19, 30),
    4: NIBBLE_LEVELS,
    5: (*(-1 - m for m in reversed(MAGNITUDES)), *MAGNITUDES),
}


def stored_bits(bits: int) -> int:
    """The width in which codes of `bits` bits are kept."""
    return 8 if bits == 7 else bits


def first_release_bits(bits: int) -> int:
    """Coquant 0.1 kept 2 and 3 bits as some of the nibble's levels, and 5 as some of the sixes'."""
    return {2: 4, 3: 4, 5: 6}.get(bits, bits)


def weight_levels(bits: int) -> Tensor:
    """All 2**bits levels, ascending."""
    if bits in UNEVEN_LEVELS:
        return torch.tensor(UNEVEN_LEVELS[bits])
    return torch.arange(-(2 ** (bits - 1)), 2 ** (bits - 1))
