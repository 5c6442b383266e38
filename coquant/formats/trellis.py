"""Trellis codes of 2 to 5 bits (after Marcellin and Fischer, 1990), and their layout in bytes.

One output's weights form a sequence, and the top bit of each code `c` is its *path bit*. Weight
`t` is `LEVELS[branch]`, or its mirror image `-1 - LEVELS[branch]`, where

    branch = c[t] ^ c[t - 1] ^ c[t - 6]      mirror = the path bit of c[t - 2] ^ c[t - 4]

and codes before the first are zero. At 3 and 5 bits, only the path bits of the earlier codes enter
the branch. So there are twice as many levels as codes, and a search over the 64 states of the last
six path bits leaves about two thirds of a scalar code's squared error.

The bytes have the shape of packing.py's, and are int8 where those are uint8. A group's rows are:

    2, 4 bits   one row of codes, lowest bits first
    3, 5 bits   the codes' lower bits, lowest first, and then a row of their path bits

An output's four bytes in that last row are a little-endian word. The sequence takes the lowest path
bit of every group's word in turn, then the next bit of every word, and so on, padding included. So
an earlier code lies in the same bits of an earlier group, and a kernel XORs whole rows.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from coquant.formats.tables import constants, fields, side_by_side

MEMORY = 6
BRANCH_DELAYS = (0, 1, 6)
MIRROR_DELAYS = (2, 4)

# A local search on Gaussian samples found these. They fit six bits, as the scalar levels do. Each
# half of a row, and each half's mirror image, is one of the four subsets that a path picks from.
LEVELS = {
    2: (-31, 3, -10, 17),
    3: (-32, -10, 1, 12, -17, -4, 6, 22),
    4: (-31, -16, -9, -4, 0, 4, 10, 17, -21, -12, -6, -2, 2, 7, 13, 24),
    5: (
        *(-32, -20, -13, -10, -8, -6, -4, -2, 0, 2, 4, 6, 8, 11, 14, 21),
        *(-24, -16, -11, -9, -7, -5, -3, -1, 1, 3, 5, 7, 9, 13, 17, 26),
    ),
}
DEVIATIONS = {2: 16.2, 3: 12.5, 4: 10.2, 5: 8.96}  # of the Gaussian that the levels suit
WIDTHS = tuple(LEVELS)

# For each step of a group, the rank of its path bit in the byte. The order at 3 bits lets a kernel
# join parities and lower bits with no shift.
PATH_RANKS = {2: (0, 1, 2, 3), 3: (2, 0, 6, 4, 3, 1, 7, 5), 4: (0, 1), 5: tuple(range(8))}


def suits(inputs: int, bits: int) -> bool:
    """On a few inputs, scalar codes gain as much from a scale that happens to fit."""
    return bits in WIDTHS and inputs > 32


def subset_levels(bits: int) -> Tensor:
    """`[4, choices]`. The row is twice the mirror bit, plus the branch's top bit."""
    levels = torch.tensor(LEVELS[bits], dtype=torch.float32).view(2, -1)
    return torch.cat([levels, -1 - levels])


def sequence(inputs: int, bits: int) -> Tensor:
    """The inputs in the order of the sequence. Numbers from `inputs` on are padding."""
    steps = torch.tensor(PATH_RANKS[bits]).argsort()
    padded = torch.arange(inputs + -inputs % (4 * len(steps)))
    return padded.view(-1, len(steps), 4)[:, steps].permute(2, 1, 0).flatten()


def pack_branches(branches: Tensor, bits: int) -> Tensor:
    """uint8 `[sequence, outputs]` -> each output's bytes, int8 `[outputs, rows, 4]`."""
    ranks = list(PATH_RANKS[bits])
    codes = _codes(branches, bits).view(4, len(ranks), -1, branches.shape[1]).transpose(0, 1)
    if bits % 2:
        lower = codes[ranks] & 2 ** (bits - 1) - 1
        rows = [side_by_side(row, bits - 1) for row in lower.chunk(bits - 1)]
        rows.append(side_by_side(codes >> bits - 1, 1))
    else:
        rows = [side_by_side(codes, bits)]
    return torch.stack(rows).permute(3, 2, 0, 1).flatten(1, 2).view(torch.int8)


def _codes(branches: Tensor, bits: int) -> Tensor:
    """Divides by the branch's polynomial `g(D)`. Over bits, `g(D)² = g(D²)`, so its inverse is
    `g(D) g(D²) g(D⁴) ...`, which takes a few passes in place of a step for each weight."""
    codes = branches
    entering = 2 ** (bits - 1) if bits % 2 else 2**bits - 1
    for power in range(len(branches).bit_length()):
        earlier = codes & entering
        codes = codes.clone()
        for delay in BRANCH_DELAYS[1:]:
            codes[delay << power :] ^= earlier[: -(delay << power)]
    return codes


def unpack_levels(rows: Tensor, bits: int) -> Tensor:
    """`[outputs, rows, 4]` -> float levels `[outputs, groups, steps, 4]`."""
    groups = rows.to(torch.uint8).unflatten(1, (-1, bits if bits % 2 else 1))
    path = _with_history(groups[:, :, -1], 8 // len(PATH_RANKS[bits]))
    branches, mirrors = (_parity(path, delays) for delays in (BRANCH_DELAYS, MIRROR_DELAYS))
    half = 2 ** (bits - 1)
    if bits % 2:
        lower = fields(groups[:, :, :-1], tuple(range(half))).flatten(2, 3)
        index = (lower + _by_step(fields(branches, (0, half)), bits)).long()
        levels = F.embedding(index, constants(LEVELS[bits], rows.device)[:, None]).squeeze(-1)
        signs = _by_step(fields(mirrors, (1, -1)), bits)
    else:
        levels = fields(branches, LEVELS[bits])
        signs = fields(mirrors, half * (1,) + half * (-1,))
    return (levels + 0.5) * signs - 0.5


def _with_history(path: Tensor, stride: int) -> Tensor:
    """Puts MEMORY groups before `[outputs, groups, 4]`: the last ones, with each word shifted up by
    one path bit. A few groups go round several times."""
    turns = [path[:, -MEMORY:].float()]
    for _ in range(0, MEMORY, turns[0].shape[1]):
        carry = (turns[0] / 2 ** (8 - stride)).floor()
        # Not `F.pad`, which would tie an exported embedding to one number of tokens.
        from_below = torch.cat([carry[..., :1] * 0, carry[..., :-1]], -1)
        turns.insert(0, turns[0] * 2**stride - 256 * carry + from_below)
    return torch.cat([torch.cat(turns[:-1], 1)[:, -MEMORY:].to(torch.uint8), path], 1)


def _parity(path: Tensor, delays: tuple[int, ...]) -> Tensor:
    parity, *others = (path[:, MEMORY - delay : path.shape[1] - delay] for delay in delays)
    for other in others:
        parity = torch.bitwise_xor(parity, other)
    return parity


def _by_step(by_rank: Tensor, bits: int) -> Tensor:
    return torch.stack([by_rank[:, :, rank] for rank in PATH_RANKS[bits]], 2)
