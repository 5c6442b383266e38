"""Packed weights as 32-bit words. A word is one output's four bytes in one row of
formats/packing.py, and so is unpacked four or eight weights at a time.

`BITS` names a format: its stored width, plus `TRELLIS` for trellis codes.
"""

import triton
import triton.language as tl
from torch import Tensor

from coquant.formats import trellis
from coquant.formats.levels import MAGNITUDES, STORED_WIDTHS, UNEVEN_LEVELS
from coquant.formats.packing import group_inputs, is_trellis


def _table(levels: tuple[int, ...]) -> tl.constexpr:
    """Four levels a word."""
    fours = (levels[k : k + 4] for k in range(0, len(levels), 4))
    return tl.constexpr(tuple(int.from_bytes(bytes(n % 256 for n in f), "little") for f in fours))


TWOS, THREES, FOURS = _table(2 * UNEVEN_LEVELS[2]), *(_table(UNEVEN_LEVELS[n]) for n in (3, 4))
FIVES = _table(MAGNITUDES)
TRELLIS_TWOS = _table((*trellis.LEVELS[2], *(-1 - level for level in trellis.LEVELS[2])))
TRELLIS_THREES, TRELLIS_FOURS = _table(trellis.LEVELS[3]), _table(trellis.LEVELS[4])
LOWER_FIVES, UPPER_FIVES = _table(trellis.LEVELS[5][:16]), _table(trellis.LEVELS[5][16:])
RANKS_OF_THREES = tl.constexpr(trellis.PATH_RANKS[3])

TRELLIS = tl.constexpr(8)
_WIDTHS = {n: n for n in STORED_WIDTHS} | {n + TRELLIS.value: n for n in trellis.WIDTHS}
# By format, the steps and the rows in a group; 0 for a number that names none.
STEPS = tl.constexpr(
    tuple(group_inputs(_WIDTHS[n]) // 4 if n in _WIDTHS else 0 for n in range(max(_WIDTHS) + 1))
)
ROWS = tl.constexpr(tuple(steps * _WIDTHS.get(n, 0) // 8 for n, steps in enumerate(STEPS.value)))
FORMATS = tl.constexpr(len(STEPS.value))


def format_number(packed: Tensor | None, bits: int) -> int:
    return bits + TRELLIS.value if is_trellis(packed, bits) else bits


@triton.jit
def permute(a: tl.tensor, b: tl.tensor, selector: tl.tensor, PTX: tl.constexpr) -> tl.tensor:
    """The bytes of `a` and `b` that the four low nibbles of `selector`, each below 8, name."""
    if PTX:
        operands = (a, b, selector)
        word = tl.inline_asm_elementwise(
            "prmt.b32 $0, $1, $2, $3;", "=r,r,r,r", operands, tl.uint32, True, 1
        )
    else:
        word = as_word(0)
        for place in tl.static_range(4):
            index = selector >> 4 * place
            source = tl.where((index & 4) == 0, a, b)
            word |= (source >> (index & 3) * 8 & 255) << 8 * place
    return word


@triton.jit
def add_dot4(sums: tl.tensor, a: tl.tensor, b: tl.tensor, PTX: tl.constexpr) -> tl.tensor:
    """`sums`, plus the dot product of two words' signed bytes."""
    if PTX:
        sums = tl.inline_asm_elementwise(
            "dp4a.s32.s32 $0, $1, $2, $3;", "=r,r,r,r", (a, b, sums), tl.int32, True, 1
        )
    else:
        for place in tl.static_range(4):
            left, right = (a >> 8 * place).to(tl.int8), (b >> 8 * place).to(tl.int8)
            sums += left.to(tl.int32) * right.to(tl.int32)
    return sums


@triton.jit
def stacked(parts: tl.tuple) -> tl.tensor:
    """2ⁿ tensors as one, with n more dimensions that count through them."""
    if len(parts) == 1:
        whole = parts[0]
    elif len(parts) == 2:
        whole = tl.join(parts[0], parts[1])
    elif len(parts) == 4:
        whole = tl.join(tl.join(parts[0], parts[2]), tl.join(parts[1], parts[3]))
    else:
        even = tl.join(tl.join(parts[0], parts[4]), tl.join(parts[2], parts[6]))
        whole = tl.join(even, tl.join(tl.join(parts[1], parts[5]), tl.join(parts[3], parts[7])))
    return whole


@triton.jit
def load_words(
    bytes_ptr: tl.tensor, index: tl.tensor, size: tl.tensor, inside: tl.tensor, ALIGN: tl.constexpr
) -> tl.tensor:
    """Words `index` of `size` bytes, with zeros beyond. `ALIGN` divides the address and `size`."""
    if ALIGN >= 4:
        words_ptr = bytes_ptr.to(tl.pointer_type(tl.uint32))
        word = tl.load(words_ptr + index, (index < size // 4) & inside, 0)
    else:
        word = as_word(0)
        for place in tl.static_range(4):
            byte = tl.load(bytes_ptr + 4 * index + place, (4 * index + place < size) & inside, 0)
            word |= (byte.to(tl.uint32) & 255) << 8 * place
    return word


@triton.jit
def as_word(VALUE: tl.constexpr) -> tl.tensor:
    return tl.full([], VALUE, tl.uint32)


@triton.jit
def _look_up(
    nibbles: tl.tensor, TABLE: tl.constexpr, SIXTEEN: tl.constexpr, PTX: tl.constexpr
) -> tl.tuple:
    """The levels that a word's low nibbles index, and those of its high ones."""
    indices, choices = nibbles & 0x77777777, nibbles >> 1 & 0x44444444 | 0x32103210
    halves = ()
    for half in tl.static_range(2):
        index = indices >> 16 * half
        levels = permute(as_word(TABLE[0]), as_word(TABLE[1]), index, PTX)
        if SIXTEEN:
            upper = permute(as_word(TABLE[2]), as_word(TABLE[3]), index, PTX)
            levels = permute(levels, upper, choices >> 16 * half, PTX)
        halves += (levels,)
    first, second = halves
    return permute(first, second, as_word(0x6420), PTX), permute(
        first, second, as_word(0x7531), PTX
    )


@triton.jit
def _less_32(sixes: tl.tensor) -> tl.tensor:
    return (sixes & 0x3F3F3F3F) + 0x60606060 ^ 0x80808080


@triton.jit
def _earlier_path(
    words_ptr: tl.tensor,
    group: tl.tensor,
    groups: tl.tensor,
    DELAY: tl.constexpr,
    BITS: tl.constexpr,
) -> tl.tensor:
    """The row of path bits, DELAY groups back. Before the first group come the last ones again,
    each time round shifted up by one path bit."""
    span = tl.maximum(tl.minimum(groups, DELAY), 1)
    # A division by `span`, which is exact for such small numbers and leaves none in the loop.
    turns = (tl.maximum(DELAY - group, 0) + span - 1) * tl.cdiv(256, span) >> 8
    row = (group - DELAY + turns * groups + 1) * ROWS[BITS] - 1
    word = tl.load(words_ptr + row * 16, group < groups)
    return word << (turns * (8 // STEPS[BITS])).to(tl.uint32)


@triton.jit
def load_rows(
    words_ptr: tl.tensor, group: tl.tensor, groups: tl.tensor, BITS: tl.constexpr
) -> tl.tuple:
    """Each row of `group`. `words_ptr` points into a tile's first row. In place of its row of path
    bits, a trellis code gets two: the branches and the mirror bits of formats/trellis.py."""
    COUNT: tl.constexpr = ROWS[BITS]
    rows = ()
    for row in tl.static_range(COUNT):
        weights = tl.load(words_ptr + (group * COUNT + row) * 16, group < groups)
        if BITS > TRELLIS and row == COUNT - 1:
            place = words_ptr, group, groups
            rows += (weights ^ _earlier_path(*place, 1, BITS) ^ _earlier_path(*place, 6, BITS),)
            weights = _earlier_path(*place, 2, BITS) ^ _earlier_path(*place, 4, BITS)
        rows += (weights,)
    return rows


@triton.jit
def unpack(rows: tl.tuple, BITS: tl.constexpr, PTX: tl.constexpr) -> tl.tuple:
    """For each step of a group, a word of int8 levels."""
    steps = ()
    if BITS == 2:
        even, odd = _look_up(rows[0], TWOS, False, PTX), _look_up(rows[0] >> 2, TWOS, False, PTX)
        steps = even[0], odd[0], even[1], odd[1]
    elif BITS == 3:
        spread = rows[0] >> 3 & 0x11111111 | rows[1] >> 2 & 0x22222222 | rows[2] >> 1 & 0x44444444
        for row in tl.static_range(3):
            steps += _look_up(rows[row], THREES, False, PTX)
        steps += _look_up(spread, THREES, False, PTX)
    elif BITS == 4:
        steps = _look_up(rows[0], FOURS, True, PTX)
    elif BITS == 5:
        for row in tl.static_range(4):
            magnitudes = _look_up(rows[row], FIVES, True, PTX)
            for half in tl.static_range(2):
                steps += (magnitudes[half] ^ (rows[4] >> 2 * row + half & 0x01010101) * 255,)
    elif BITS == 6:
        spread = rows[0] >> 6 & 0x03030303 | rows[1] >> 4 & 0x0C0C0C0C | rows[2] >> 2 & 0x30303030
        steps = _less_32(rows[0]), _less_32(rows[1]), _less_32(rows[2]), _less_32(spread)
    elif BITS == 8:
        steps = rows
    else:
        steps = _unpack_trellis(rows, BITS - TRELLIS, PTX)
    return steps


@triton.jit
def _byte_masks(word: tl.tensor, BIT: tl.constexpr) -> tl.tensor:
    """Ones throughout each byte that has this bit. An XOR with them mirrors a level."""
    return (word >> BIT & 0x01010101) * 255


@triton.jit
def _unpack_trellis(rows: tl.tuple, WIDTH: tl.constexpr, PTX: tl.constexpr) -> tl.tuple:
    branches, mirrors = rows[len(rows) - 2], rows[len(rows) - 1]
    steps = ()
    if WIDTH == 2:
        even = _look_up(branches & 0x33333333 | mirrors << 1 & 0x44444444, TRELLIS_TWOS, False, PTX)
        odd = _look_up(
            branches >> 2 & 0x33333333 | mirrors >> 1 & 0x44444444, TRELLIS_TWOS, False, PTX
        )
        steps = even[0], odd[0], even[1], odd[1]
    elif WIDTH == 3:
        for row in tl.static_range(2):
            even_index = rows[row] & 0x33333333 | branches >> row & 0x44444444
            odd_index = rows[row] >> 2 & 0x33333333 | branches << 2 - row & 0x44444444
            even = _look_up(even_index, TRELLIS_THREES, False, PTX)
            odd = _look_up(odd_index, TRELLIS_THREES, False, PTX)
            levels = even[0], odd[0], even[1], odd[1]
            for step in tl.static_range(4):
                steps += (levels[step] ^ _byte_masks(mirrors, RANKS_OF_THREES[4 * row + step]),)
    elif WIDTH == 4:
        levels = _look_up(branches, TRELLIS_FOURS, True, PTX)
        steps = levels[0] ^ _byte_masks(mirrors, 3), levels[1] ^ _byte_masks(mirrors, 7)
    else:
        for row in tl.static_range(4):
            lower = _look_up(rows[row], LOWER_FIVES, True, PTX)
            upper = _look_up(rows[row], UPPER_FIVES, True, PTX)
            for half in tl.static_range(2):
                change = (lower[half] ^ upper[half]) & _byte_masks(branches, 2 * row + half)
                steps += (lower[half] ^ change ^ _byte_masks(mirrors, 2 * row + half),)
    return steps
