"""Rows of formats/cache_layout.py, as tiles of a head's dimensions.

A row has up to three *parts*: the low codes or their low nibbles, their high nibbles, and the high
codes. A part is a window of bytes that starts at a multiple of 16, so that it loads whole. The
window's other bytes meet zeros in the basis. A row of floats is one part, and has no basis.
"""

import triton
import triton.language as tl

from coquant.kernels.triton.words import as_word, load_words, permute, stacked

CHUNK = tl.constexpr(32)  # of a basis's rows, at a time
ON_GRID = tl.constexpr("{ .reg .b32 f; sub.f16x2 f, $1, $2; fma.rn.f16x2 $0, f, $3, $4; }")


@triton.constexpr_function
def low_bytes(width: int, high: int, nibbles: bool) -> int:
    return (width - high + 1) // 2 if nibbles else width - high


@triton.constexpr_function
def row_parts(
    width: int, high: int, nibbles: bool, packed: bool = True
) -> tuple[dict[str, int], ...]:
    """Each has a window of bytes; codes, from some byte and dimension on; and a grid's byte."""
    if not packed:
        return ({"window": max(16, 1 << (width - 1).bit_length()), "codes": width},)
    low, size = width - high, low_bytes(width, high, nibbles)
    window = max(16, 1 << (size - 1).bit_length())
    first = {"start": 0, "window": window, "byte": 0, "codes": size, "dimension": 0}
    first |= {"shift": 0, "bits": 4 if nibbles else 8, "grid": size + high}
    parts = [first]
    if nibbles:
        parts.append(first | {"codes": low - size, "dimension": size, "shift": 4})
    if high:
        start = size // 16 * 16
        window = max(16, 1 << (size + high - start - 1).bit_length())
        last = {"start": start, "window": window, "byte": size, "codes": high, "dimension": low}
        parts.append(last | {"shift": 0, "bits": 8, "grid": size + high + 4})
    return tuple(parts)


@triton.constexpr_function
def field(part: dict[str, int], name: str) -> int:
    """Triton 3.7 can neither index by a name nor nest tuples of constants."""
    return part[name]


@triton.jit
def window_zeros(ROWS: tl.constexpr, PART: tl.constexpr) -> tl.tensor:
    return tl.full([ROWS, field(PART, "window")], 0, tl.float32)


@triton.jit
def dimensions(PART: tl.constexpr) -> tl.tuple:
    """The dimension that each byte of the window holds, and whether it holds one."""
    code = field(PART, "start") - field(PART, "byte") + tl.arange(0, field(PART, "window"))
    return field(PART, "dimension") + code, (code >= 0) & (code < field(PART, "codes"))


@triton.jit
def basis_tile(
    basis_ptr: tl.tensor, d: tl.tensor, WIDTH: tl.constexpr, PART: tl.constexpr
) -> tl.tensor:
    """`[len(d), window]`: rows `d` of a head's basis, in the part's columns."""
    column, is_code = dimensions(PART)
    inside = (d < WIDTH)[:, None] & is_code[None, :]
    return tl.load(basis_ptr + d[:, None] * WIDTH + column[None, :], inside, 0.0)


@triton.jit
def _twice(x: tl.tensor) -> tl.tensor:
    """As a half, in both halves of a word."""
    return x.to(tl.float16).to(tl.uint16, bitcast=True).to(tl.uint32) * 0x00010001


@triton.jit
def _halves(word: tl.tensor) -> tl.tuple:
    first, second = word.to(tl.uint16), (word >> 16).to(tl.uint16)
    return first.to(tl.float16, bitcast=True), second.to(tl.float16, bitcast=True)


@triton.jit
def load_part(
    row_ptr: tl.tensor,
    present: tl.tensor,
    PART: tl.constexpr,
    ROW: tl.constexpr,
    ALIGN: tl.constexpr,
    PTX: tl.constexpr,
    FLOAT: tl.constexpr,
) -> tl.tensor:
    """What the row holds, `[tokens, window]`. `row_ptr` and `present` are `[tokens, 1]`."""
    if row_ptr.dtype.element_ty.is_floating():
        d = tl.arange(0, field(PART, "window"))[None, :]
        values = tl.load(row_ptr + d, present & (d < field(PART, "codes")), 0.0).to(FLOAT)
    else:
        values = _decoded_part(row_ptr, present, PART, ROW, ALIGN, PTX, FLOAT)
    return values


@triton.jit
def _decoded_part(
    row_ptr: tl.tensor,
    present: tl.tensor,
    PART: tl.constexpr,
    ROW: tl.constexpr,
    ALIGN: tl.constexpr,
    PTX: tl.constexpr,
    FLOAT: tl.constexpr,
) -> tl.tensor:
    BITS: tl.constexpr = field(PART, "bits")
    END: tl.constexpr = min(ROW, (field(PART, "grid") + 15) // 16 * 16)
    index = field(PART, "start") // 4 + tl.arange(0, field(PART, "window") // 4)[None, :]
    codes = load_words(row_ptr, index, END, present, ALIGN)
    codes = codes >> field(PART, "shift") & (2**BITS - 1) * 0x01010101
    # The select keeps Triton from unpacking after it has shared out the tile, and so in every warp.
    grid = tl.where(present, load_words(row_ptr + field(PART, "grid"), 0, 4, present, ALIGN), 0)
    span = (grid << 16).to(tl.float32, bitcast=True) * 2**BITS
    offset = (grid >> 16 << 16).to(tl.float32, bitcast=True)
    # As the last bits of the half 2 ** (10 - BITS), a code adds itself over 2 ** BITS. That is
    # quicker than a cast, and `span` needs no more range than the values have.
    exponent, values = as_word(25 - BITS << 2), ()
    for pair in tl.static_range(2):
        both = permute(codes, exponent, as_word(0x4140 + 0x0202 * pair), PTX)
        if PTX and FLOAT.is_fp16():
            operands = both, exponent * 0x01000100, _twice(span), _twice(offset)
            values += _halves(
                tl.inline_asm_elementwise(ON_GRID, "=r,r,r,r,r", operands, tl.uint32, True, 1)
            )
        else:
            for half in tl.static_range(2):
                fraction = (_halves(both)[half] - 2 ** (10 - BITS)).to(FLOAT)
                values += (fraction * span.to(FLOAT) + offset.to(FLOAT),)
    return stacked(values).reshape(row_ptr.shape[0], field(PART, "window"))
