"""Weight levels to bytes and back.

A packed matrix is `[tiles, rows, 16, 4]`. A tile holds 16 outputs. A *step* is four consecutive
inputs of each, which is what one byte dot product consumes. Steps fill rows as follows:

    8 bits   one step a row, as int8
    6 bits   four steps in three rows: level + 32 in the low six bits, and the fourth step
             spread over the three rows' top two bits, lowest first
    4 bits   two steps a row, low nibble first, as indices into NIBBLE_LEVELS

Outputs and inputs are padded to whole tiles and rows; the padding's value is never used.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from coquant.formats.levels import NIBBLE_LEVELS
from coquant.formats.tables import byte_levels

TILE = 16
_STEPS_AND_ROWS = {4: (2, 1), 6: (4, 3), 8: (1, 1)}


def packed_shape(outputs: int, inputs: int, bits: int) -> tuple[int, int, int, int]:
    steps, rows = _STEPS_AND_ROWS[bits]
    return -(-outputs // TILE), -(-inputs // (4 * steps)) * rows, TILE, 4


def packed_dtype(bits: int) -> torch.dtype:
    return torch.int8 if bits == 8 else torch.uint8


def pack(levels: Tensor, bits: int) -> Tensor:
    """int8 levels `[outputs, inputs]` -> packed. Slices keep the temporaries small."""
    return torch.cat([_pack_tiles(rows, bits) for rows in levels.split(256 * TILE)])


def _pack_tiles(levels: Tensor, bits: int) -> Tensor:
    steps, _ = _STEPS_AND_ROWS[bits]
    outputs, inputs = levels.shape
    if bits == 4:
        table = levels.new_tensor(NIBBLE_LEVELS)
        levels = torch.searchsorted(table, levels.contiguous(), out_int32=True)
    codes = (levels + 32 if bits == 6 else levels).to(packed_dtype(bits))
    codes = F.pad(codes, (0, -inputs % (4 * steps), 0, -outputs % TILE))
    step = codes.view(len(codes) // TILE, TILE, -1, steps, 4).permute(3, 0, 2, 1, 4)
    if bits == 4:
        rows = [step[0] | step[1] << 4]
    elif bits == 6:
        rows = [step[row] | (step[3] >> 2 * row) << 6 for row in range(3)]
    else:
        rows = [step[0]]
    return torch.stack(rows, 2).flatten(1, 2).contiguous()


def unpack(packed: Tensor, bits: int, outputs: int, inputs: int) -> Tensor:
    """Packed -> levels `[outputs, inputs]`, as floats."""
    return _levels(packed.transpose(1, 2).flatten(0, 1)[:outputs], bits, inputs)


def unpack_rows(packed: Tensor, bits: int, index: Tensor, inputs: int) -> Tensor:
    """The levels `[len(index), inputs]` of some outputs only."""
    return _levels(output_rows(packed, index), bits, inputs)


def output_rows(packed: Tensor, index: Tensor) -> Tensor:
    """The bytes `[len(index), rows, 4]` of some outputs."""
    return packed[index // TILE, :, index % TILE]


def tiled(rows: Tensor, outputs: int) -> Tensor:
    """What `output_rows` gives, as a packed matrix with room for `outputs`."""
    padding = outputs - len(rows) + -outputs % TILE
    return F.pad(rows, (0, 0, 0, 0, 0, padding)).unflatten(0, (-1, TILE)).transpose(1, 2)


def _levels(rows: Tensor, bits: int, inputs: int) -> Tensor:
    """`[outputs, rows, 4]` -> `[outputs, inputs]`. Shifts and masks are written as arithmetic,
    which every export target has."""
    if bits == 4:
        codes = F.embedding(rows.long(), byte_levels(rows.device)).mT
    elif bits == 8:
        codes = rows.float()
    else:
        codes = rows.float().unflatten(1, (-1, 3))
        top = (codes / 64).floor()
        fourth = top[:, :, :1] + 4 * top[:, :, 1:2] + 16 * top[:, :, 2:]
        codes = torch.cat([codes - 64 * top, fourth], 2) - 32
    return codes.flatten(1)[:, :inputs]
