"""Weight levels to bytes and back.

A packed matrix is `[tiles, rows, 16, 4]`. A tile holds 16 outputs. A *step* is four consecutive
inputs of each, which is what one byte dot product consumes. Steps fill rows as follows:

    8 bits   one step a row, as int8
    6 bits   four steps in three rows: level + 32 in the low six bits, and the fourth step
             spread over the three rows' top two bits, lowest first
    5 bits   eight steps in five rows: four rows of nibbles, as indices into MAGNITUDES, then a
             row whose bit s makes step s negative
    4 bits   two steps a row, low nibble first, as indices into the levels
    3 bits   eight steps in three rows: six in the low three bits of the nibbles, and step 6 + h
             spread over the top bits of the three rows' nibble h, lowest first
    2 bits   four steps a row, lowest bits first

Outputs and inputs are padded to whole tiles and groups of rows; the padding's value is never used.
High codes below 8 bits have no padded inputs, so that their shape tells their width.

These *scalar* codes are uint8 below 8 bits. int8 there marks the codes of trellis.py, which have
the same shape. Either way an output's bytes are all its own, so outputs can be picked and joined.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from coquant.formats import trellis
from coquant.formats.levels import MAGNITUDES, STORED_WIDTHS, UNEVEN_LEVELS, stored_bits
from coquant.formats.tables import constants, fields, side_by_side

TILE = 16
_STEPS_AND_ROWS = {2: (4, 1), 3: (8, 3), 4: (2, 1), 5: (8, 5), 6: (4, 3), 8: (1, 1)}
# The rows of a weight's `scales`. The offset is the float weight's product with the site's mean.
LOW, HIGH, OFFSET = range(3)


def group_inputs(bits: int) -> int:
    """How many inputs fill a whole number of rows."""
    return 4 * _STEPS_AND_ROWS[bits][0]


def high_stored_bits(high_codes: Tensor | None, high: int) -> int:
    """The width of a weight's high codes, which cover `high` inputs."""
    if high_codes is None or (high_codes.dtype == torch.int8 and 4 * high_codes.shape[1] >= high):
        return 8
    for bits in STORED_WIDTHS[:-1]:
        if 32 * high_codes.shape[1] == bits * high and high % group_inputs(bits) == 0:
            return bits
    raise ValueError(
        f"coquant: high_codes of shape {tuple(high_codes.shape)} hold {high} inputs at no width"
    )


def high_storage(high: int, bits: int) -> int:
    """Narrow high codes have no padding, so a high subspace that would need some takes bytes."""
    return 8 if high % group_inputs(stored_bits(bits)) else stored_bits(bits)


def is_trellis(packed: Tensor | None, bits: int) -> bool:
    return packed is not None and packed.dtype == torch.int8 and bits in trellis.WIDTHS


def packed_shape(outputs: int, inputs: int, bits: int) -> tuple[int, int, int, int]:
    steps, rows = _STEPS_AND_ROWS[bits]
    return -(-outputs // TILE), -(-inputs // (4 * steps)) * rows, TILE, 4


def packed_dtype(bits: int, trellis: bool = False) -> torch.dtype:
    return torch.int8 if bits == 8 or trellis else torch.uint8


def pack(levels: Tensor, bits: int) -> Tensor:
    """int8 levels `[outputs, inputs]` -> packed scalar codes."""
    return tiled(pack_rows(levels, bits), len(levels))


def pack_rows(levels: Tensor, bits: int) -> Tensor:
    """The same, as each output's bytes `[outputs, rows, 4]`."""
    steps, _ = _STEPS_AND_ROWS[bits]
    codes = F.pad(_codes(levels, bits), (0, -levels.shape[1] % (4 * steps)))
    step = codes.unflatten(1, (-1, steps, 4)).permute(2, 0, 1, 3)
    if bits == 2:
        rows = [side_by_side(step, 2)]
    elif bits == 3:
        rows = [
            side_by_side(step[2 * r : 2 * r + 2] | (step[6:] >> r & 1) << 3, 4) for r in range(3)
        ]
    elif bits == 4:
        rows = [side_by_side(step, 4)]
    elif bits == 5:
        rows = [
            *(side_by_side(pair & 15, 4) for pair in step.split(2)),
            side_by_side(step >> 4, 1),
        ]
    elif bits == 6:
        rows = [step[row] | (step[3] >> 2 * row) << 6 for row in range(3)]
    else:
        rows = [step[0]]
    return torch.stack(rows, 2).flatten(1, 2)


def _codes(levels: Tensor, bits: int) -> Tensor:
    if bits not in UNEVEN_LEVELS:
        return (levels + 32 if bits == 6 else levels).to(packed_dtype(bits))
    table = levels.new_tensor(UNEVEN_LEVELS[bits])
    index = torch.searchsorted(table, levels.contiguous(), out_int32=True).to(torch.uint8)
    return torch.where(index < 16, 31 - index, index - 16) if bits == 5 else index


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
    padded = F.pad(rows, (0, 0, 0, 0, 0, padding))
    return padded.unflatten(0, (-1, TILE)).transpose(1, 2).contiguous()


def _levels(rows: Tensor, bits: int, inputs: int) -> Tensor:
    """`[outputs, rows, 4]` -> `[outputs, inputs]`. Shifts and masks are written as arithmetic,
    which every export target has."""
    if is_trellis(rows, bits):
        codes = trellis.unpack_levels(rows, bits)
    elif bits in (2, 4):
        codes = fields(rows, UNEVEN_LEVELS[bits])
    elif bits == 3:
        codes = _threes(rows.unflatten(1, (-1, 3)))
    elif bits == 5:
        codes = _fives(rows.unflatten(1, (-1, 5)))
    elif bits == 6:
        codes = _sixes(rows.float().unflatten(1, (-1, 3)))
    else:
        codes = rows.float()
    return codes.flatten(1)[:, :inputs]


def _threes(groups: Tensor) -> Tensor:
    first_six = fields(groups, 2 * UNEVEN_LEVELS[3]).flatten(2, 3)
    top = fields(groups, 8 * (0,) + 8 * (1,))
    index = (top[:, :, 0] + 2 * top[:, :, 1] + 4 * top[:, :, 2]).long()
    last_two = F.embedding(index, constants(UNEVEN_LEVELS[3], groups.device)[:, None])
    return torch.cat([first_six, last_two.squeeze(-1)], 2)


def _fives(groups: Tensor) -> Tensor:
    magnitudes = fields(groups[:, :, :4], MAGNITUDES).flatten(2, 3)
    return (magnitudes + 0.5) * fields(groups[:, :, 4], (1, -1)) - 0.5


def _sixes(groups: Tensor) -> Tensor:
    top = (groups / 64).floor()
    fourth = top[:, :, :1] + 4 * top[:, :, 1:2] + 16 * top[:, :, 2:]
    return torch.cat([groups - 64 * top, fourth], 2) - 32
