"""llama.cpp's tensor types, and their bytes.

A row is cut into blocks, and a block into groups. A weight is `step * level - offset`, where a
group has one step, and in some types one offset. These are small integers times a float16 unit that
the block holds, or in a block of one group they are float16 themselves.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Blocks(NamedTuple):
    """Each field is `[blocks, …]`, and all but the units are integers."""

    codes: Tensor  # the place of each weight's level among the type's levels
    steps: Tensor
    offsets: Tensor
    step_unit: Tensor
    offset_unit: Tensor


class GgmlType(NamedTuple):
    name: str
    levels: range | tuple[int, ...]
    group: int
    steps: range | None  # the integers that a group's step may be; None: the block is one group
    has_offsets: bool
    block_bytes: int
    fields: Callable[[Blocks], list[Tensor]]  # in the order in which a block stores them

    @property
    def block(self) -> int:
        return self.group if self.steps is None else 256

    def row_bytes(self, width: int) -> int:
        return width // self.block * self.block_bytes

    def pack(self, blocks: Blocks) -> Tensor:
        return torch.cat([field.to(torch.uint8) for field in self.fields(blocks)], 1)


def rounded_activations(x: Tensor, block: int) -> Tensor:
    """As llama.cpp rounds them on a CPU: to 8 bits, with a step for each of the weight's blocks."""
    blocks = x.float().unflatten(-1, (-1, block))
    steps = blocks.abs().amax(-1, keepdim=True).clamp(min=1e-30) / 127
    return ((blocks / steps).round_() * steps).flatten(-2).to(x.dtype)


def _half(units: Tensor) -> Tensor:
    return units.half().flatten().contiguous().view(torch.uint8).view(-1, 2)


def _bits(values: Tensor, first: int, count: int, stride: int) -> Tensor:
    """`count` bits of each value, from bit `first` up. The values that share a byte are `stride`
    apart, and the earliest is in its lowest bits."""
    fields = (values >> first) & (2**count - 1)
    shifts = torch.arange(0, 8, count, dtype=values.dtype, device=values.device)
    return (fields.unflatten(1, (-1, 8 // count, stride)) << shifts[:, None]).sum(2).flatten(1)


def _four_bit(b: Blocks) -> list[Tensor]:
    return [_half(b.step_unit), _bits(b.codes, 0, 4, 16)]


def _q4_1(b: Blocks) -> list[Tensor]:
    return [_half(b.step_unit), _half(-b.offset_unit), _bits(b.codes, 0, 4, 16)]


def _q5_0(b: Blocks) -> list[Tensor]:
    return [_half(b.step_unit), _bits(b.codes, 4, 1, 1), _bits(b.codes, 0, 4, 16)]


def _q5_1(b: Blocks) -> list[Tensor]:
    step, *codes = _q5_0(b)
    return [step, _half(-b.offset_unit), *codes]


def _q8_0(b: Blocks) -> list[Tensor]:
    return [_half(b.step_unit), (b.codes - 127) % 256]


def _q2_k(b: Blocks) -> list[Tensor]:
    codes = _bits(b.codes, 0, 2, 32)
    return [b.steps + 16 * b.offsets, codes, _half(b.step_unit), _half(b.offset_unit)]


def _q3_k(b: Blocks) -> list[Tensor]:
    steps = [_bits(b.steps + 32, 0, 4, 8), _bits(b.steps + 32, 4, 2, 4)]
    return [_bits(b.codes, 2, 1, 32), _bits(b.codes, 0, 2, 32), *steps, _half(b.step_unit)]


def _q4_k(b: Blocks) -> list[Tensor]:
    """The last four groups keep their top two bits beside the first four groups' six."""
    early = [part[:, :4] + 64 * (part[:, 4:] >> 4) for part in (b.steps, b.offsets)]
    late = b.steps[:, 4:] % 16 + 16 * (b.offsets[:, 4:] % 16)
    return [_half(b.step_unit), _half(b.offset_unit), *early, late, _bits(b.codes, 0, 4, 32)]


def _q5_k(b: Blocks) -> list[Tensor]:
    *scales, low = _q4_k(b)
    return [*scales, _bits(b.codes, 4, 1, 32), low]


def _q6_k(b: Blocks) -> list[Tensor]:
    return [_bits(b.codes, 0, 4, 64), _bits(b.codes, 4, 2, 32), b.steps % 256, _half(b.step_unit)]


def _iq4_xs(b: Blocks) -> list[Tensor]:
    unit, codes = _four_bit(b)
    return [unit, _bits(b.steps + 32, 4, 2, 1), _bits(b.steps + 32, 0, 4, 1), codes]


_UNEVEN = (-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113)

TYPES = {
    kind.name: kind
    for kind in (
        GgmlType("Q2_K", range(4), 16, range(16), True, 84, _q2_k),
        GgmlType("Q3_K", range(-4, 4), 16, range(-32, 32), False, 110, _q3_k),
        GgmlType("IQ4_XS", _UNEVEN, 32, range(-32, 32), False, 136, _iq4_xs),
        GgmlType("Q4_K", range(16), 32, range(64), True, 144, _q4_k),
        GgmlType("Q5_K", range(32), 32, range(64), True, 176, _q5_k),
        GgmlType("Q6_K", range(-32, 32), 16, range(-128, 128), False, 210, _q6_k),
        GgmlType("IQ4_NL", _UNEVEN, 32, None, False, 18, _four_bit),
        GgmlType("Q4_0", range(-8, 8), 32, None, False, 18, _four_bit),
        GgmlType("Q4_1", range(16), 32, None, True, 20, _q4_1),
        GgmlType("Q5_0", range(-16, 16), 32, None, False, 22, _q5_0),
        GgmlType("Q5_1", range(32), 32, None, True, 24, _q5_1),
        GgmlType("Q8_0", range(-127, 128), 32, None, False, 34, _q8_0),
    )
}
