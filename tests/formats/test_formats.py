import itertools
import math
import random

import pytest
import torch

from coquant.formats import cache_layout
from coquant.formats.levels import STORED_WIDTHS, stored_bits, weight_levels
from coquant.formats.mixing import mix
from coquant.formats.packing import (
    group_inputs,
    high_stored_bits,
    pack,
    packed_shape,
    unpack,
    unpack_rows,
)
from helpers import random_levels, random_transform


@pytest.mark.parametrize("bits", range(2, 9))
def test_packing_round_trips_at_any_shape(bits):
    stored = stored_bits(bits)
    assert len(weight_levels(bits).unique()) == 2**bits
    for _ in range(25):
        outputs, inputs = random.randint(1, 50), random.randint(1, 70)
        levels, index = random_levels(outputs, inputs, bits), torch.randint(outputs, (5,))
        packed = pack(levels, stored)
        assert packed.shape == packed_shape(outputs, inputs, stored)
        assert torch.equal(unpack(packed, stored, outputs, inputs), levels.float())
        assert torch.equal(unpack_rows(packed, stored, index, inputs), levels[index].float())


def code_in(column, bits, step):
    """The documented layout, read one bit field at a time from one byte of each row."""
    half = step % 2
    if bits == 2:
        return column[step // 4] >> 2 * (step % 4) & 3
    if bits == 3:
        rows = [byte >> 4 * half for byte in column[step // 8 * 3 :][:3]]
        spread = sum((row >> 3 & 1) << r for r, row in enumerate(rows))
        return rows[step % 8 // 2] & 7 if step % 8 < 6 else spread
    rows = column[step // 8 * 5 :]
    magnitude = rows[step % 8 // 2] >> 4 * half & 15
    return 15 - magnitude if rows[4] >> step % 8 & 1 else 16 + magnitude


@pytest.mark.parametrize("bits", [2, 3, 5])
def test_bytes_lie_as_documented(bits):
    levels, table = random_levels(20, 64, bits), weight_levels(bits)
    packed = pack(levels, bits)
    for output, k in itertools.product(range(20), range(64)):
        column = packed[output // 16, :, output % 16, k % 4].tolist()
        assert table[code_in(column, bits, k // 4)] == levels[output, k]


@pytest.mark.parametrize("bits", STORED_WIDTHS)
def test_the_shape_of_high_codes_tells_their_width(bits):
    for high in range(group_inputs(bits), 200, group_inputs(bits)):
        assert high_stored_bits(pack(random_levels(3, high, bits), bits), high) == bits
    with pytest.raises(ValueError, match="at no width"):
        high_stored_bits(pack(random_levels(3, 12, 4), 4), 12)


@pytest.mark.parametrize("bits", STORED_WIDTHS)
def test_whole_tiles_waste_no_bit(bits):
    assert pack(random_levels(32, 64, bits), bits).nbytes * 8 == 32 * 64 * bits


@pytest.mark.parametrize("width", [1, 2, 7, 15, 16, 31, 72, 171, 504, 1021, 1344])
def test_mixing_is_orthogonal_and_spreads_every_channel(width):
    signs, identity = torch.randint(2, (width,)) * 2 - 1, torch.eye(width, dtype=torch.float64)
    matrix = mix(identity, signs)
    torch.testing.assert_close(matrix @ matrix.T, identity)
    torch.testing.assert_close(mix(matrix, signs, inverse=True), identity)
    assert matrix.abs().max() <= 7 / math.sqrt(width)


def test_mixing_is_hartley_times_hadamard():
    hadamard = torch.tensor(
        [[(-1.0) ** (i & j).bit_count() for j in range(128)] for i in range(128)]
    )
    fourier = torch.fft.fft(torch.eye(3))
    expected = torch.kron((fourier.real - fourier.imag).contiguous(), hadamard) / math.sqrt(384)
    torch.testing.assert_close(mix(torch.eye(384), torch.ones(384)), expected)


@pytest.mark.parametrize("high, rank", [(0, 0), (12, 0), (12, 5), (12, 12)])
def test_a_transform_and_its_absorbed_weight_cancel(high, rank):
    transform, x, weight = random_transform(97, high, rank), torch.randn(9, 97), torch.randn(20, 97)
    absorbed = transform.absorb(weight)
    got = transform.project(x) @ absorbed.T + weight @ transform.channels[0]
    torch.testing.assert_close(got, x @ weight.T, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(transform.restore(absorbed), weight, atol=1e-5, rtol=1e-4)


def test_bf16_by_arithmetic_has_the_real_bits():
    x = torch.randn(4000) * 10.0 ** torch.randint(-30, 30, (4000,))
    x = torch.cat([x, torch.tensor([0, 1, -2, 1.99999, 0.99999994, 1.00390625, 1e-39])])
    values = cache_layout.to_bf16_bytes(x)
    assert torch.equal(values.to(torch.uint8), x.bfloat16().view(torch.uint8))
    assert torch.equal(cache_layout.from_bf16_bytes(values), x.bfloat16().float())


@pytest.mark.parametrize("width, high, bits", [(64, 8, 4), (13, 2, 3), (80, 0, 4), (32, 4, 6)])
def test_cache_rows_are_within_half_a_step(width, high, bits):
    z = torch.randn(50, width)
    rows = cache_layout.pack_rows(z, high, bits, 8, 1.0)
    error = (cache_layout.unpack_rows(rows, width, high, bits) - z).abs()
    span = z.amax(1, keepdim=True) - z.amin(1, keepdim=True)
    assert rows.shape[1] == cache_layout.row_bytes(width, high, bits)
    assert (error <= span * (0.5 / (2**bits - 1) + 0.006)).all()
    assert (error[:, width - high :] <= span * 0.008).all()
