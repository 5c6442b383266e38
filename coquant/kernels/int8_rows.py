"""Multiplies float matrices in int8, which a CPU does about three times as fast as in float32.

Calibration spends most of its time in such products, and needs only two digits of them. Both sides'
rows get the same mixing, which keeps their dot products and leaves no outlier to round. An entry's
error is then about 1% of `|left row| |right row| / √width`.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import torch
from torch import Tensor

from coquant.formats.packing import LOW, TILE
from coquant.kernels import backend, ops

NARROWEST = 512  # below this, rounding the operands takes as long as it saves


def int8_pays(device: torch.device, *sizes: int) -> bool:
    """For a product with these dimensions."""
    return device.type == "cpu" and min(sizes) >= NARROWEST and backend() != "reference"


class Int8Rows(NamedTuple):
    """A product's left side."""

    codes: Tensor  # int8 [..., width]
    steps: Tensor  # [..., 2]; the second is for a high subspace, and unused

    @classmethod
    def of(cls, x: Tensor) -> Self:
        channels, signs = _mixing(x.shape[-1])
        return cls(*ops.project_quantize.default(x, channels, None, None, None, signs, 0, 8, 8, 1))

    def part(self, rows: slice) -> "Int8Rows":
        return Int8Rows(self.codes[rows], self.steps[rows])


@dataclass(frozen=True)
class Int8Weight:
    """A product's right side, in the layout of formats/packing.py."""

    tiles: Tensor
    scales: Tensor  # [3, outputs]

    @classmethod
    def of(cls, rows: Tensor | Int8Rows) -> Self:
        codes, steps = rows if isinstance(rows, Int8Rows) else Int8Rows.of(rows)
        outputs, width = codes.shape
        if outputs % TILE or width % 4:
            codes = torch.nn.functional.pad(codes, (0, -width % 4, 0, -outputs % TILE))
        words = codes.view(torch.int32).unflatten(0, (-1, TILE)).mT.contiguous()
        scales = steps.new_zeros(3, outputs)
        scales[LOW] = steps[:, 0]
        return cls(words[..., None].view(torch.int8), scales)

    def starting_at(self, output: int) -> "Int8Weight":
        """`output` must start a tile."""
        return Int8Weight(self.tiles[output // TILE :], self.scales[:, output:].contiguous())

    def __call__(self, x: Tensor | Int8Rows, bias: Tensor | None = None) -> Tensor:
        """As `F.linear`."""
        rows, dtype = (x, torch.float32) if isinstance(x, Int8Rows) else (Int8Rows.of(x), x.dtype)
        return ops.product.default(*rows, [self.tiles], [None], [self.scales], [bias], 0, 8, dtype)


@cache
def _mixing(width: int) -> tuple[Tensor, Tensor]:
    """A transform's channels and signs."""
    signs = torch.randint(2, (width,), generator=torch.Generator().manual_seed(0), device="cpu")
    channels = torch.tensor([[0], [1]], dtype=torch.float32, device="cpu").repeat(1, width)
    return channels, (2 * signs - 1).to(torch.int8)
