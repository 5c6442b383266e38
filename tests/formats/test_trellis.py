"""Trellis codes, against their definition written out one weight at a time."""

from itertools import product

import pytest
import torch

from coquant.formats import trellis
from coquant.formats.packing import high_stored_bits, output_rows, tiled, unpack, unpack_rows
from coquant.kernels.viterbi import reference_viterbi, viterbi
from coquant.solver.gptq import Rounder
from coquant.solver.noise import TRELLIS_NOISE, weight_noise
from helpers import random_codes

every_width = pytest.mark.parametrize("bits", trellis.WIDTHS)


def defined_levels(rows, bits):
    """One output's bytes `[rows, 4]` -> the level of each input."""
    count, steps = {2: (1, 4), 3: (3, 8), 4: (1, 2), 5: (5, 8)}[bits]
    groups = rows.view(torch.uint8).view(-1, count, 4).tolist()
    top, codes, levels = 2 ** (bits - 1), [0] * 6, {}
    for byte, rank, (number, group) in product(range(4), range(steps), enumerate(groups)):
        column = int.from_bytes(bytes(row[byte] for row in group), "little")
        step = (1, 5, 0, 4, 3, 7, 2, 6)[rank] if bits == 3 else rank
        if bits % 2:
            code = (column >> (bits - 1) * step) % top + top * (group[-1][byte] >> rank & 1)
            branch = code ^ (codes[-1] ^ codes[-6]) & top
        else:
            code = (column >> bits * step) % 2**bits
            branch = code ^ codes[-1] ^ codes[-6]
        level = trellis.LEVELS[bits][branch]
        mirrored = (codes[-2] ^ codes[-4]) & top
        levels[4 * (steps * number + step) + byte] = -1 - level if mirrored else level
        codes.append(code)
    return [levels[k] for k in sorted(levels)]


@every_width
@pytest.mark.parametrize("inputs", [1, 13, 33, 70, 160, 192, 230])
def test_any_bytes_decode_as_defined(bits, inputs):
    packed, picked = random_codes(19, inputs, bits, trellis=True), torch.tensor([18, 0, 7])
    expected = [defined_levels(rows, bits)[:inputs] for rows in output_rows(packed, picked)]
    assert unpack(packed, bits, 19, inputs)[picked].tolist() == expected
    assert unpack_rows(packed, bits, picked, inputs).tolist() == expected
    assert unpack(tiled(output_rows(packed, picked), 3), bits, 3, inputs).tolist() == expected


@every_width
def test_high_codes_tell_their_width(bits):
    assert high_stored_bits(random_codes(3, 64, bits, trellis=True), 64) == bits


@pytest.mark.parametrize("search", [viterbi, reference_viterbi])
def test_the_search_finds_the_best_of_all_paths(search):
    length, table = 10, trellis.subset_levels(3)
    targets, states = torch.randn(length, 11) * 12, torch.randint(64, (11,), dtype=torch.int32)
    picks, ends = search(targets, states, table, length)
    costs = (targets[:, :, None, None] - table).square().amin(-1)
    for output, state in enumerate(states.tolist()):
        totals = {}
        for path in product((0, 1), repeat=length):
            u = [state >> age & 1 for age in reversed(range(6))] + list(path)
            subsets = tuple(
                2 * (u[t - 2] ^ u[t - 4]) + (u[t] ^ u[t - 1] ^ u[t - 6]) for t in range(6, len(u))
            )
            totals[subsets] = sum(bit << age for age, bit in enumerate(u[:-7:-1]))
        each = costs[torch.arange(length), output, torch.tensor(list(totals))].sum(1)
        found = (table.flatten()[picks[:, output]] - targets[:, output]).square().sum()
        assert float(found) == pytest.approx(float(each.min()), rel=1e-5)
        assert ends[output] == totals[tuple((picks[:, output] // 4).tolist())]


@every_width
@pytest.mark.parametrize("length, kept, outputs", [(48, 16, 131), (5, 5, 1), (20, 1, 8)])
def test_the_kernel_takes_the_path_that_pytorch_takes(bits, length, kept, outputs):
    states = torch.randint(64, (outputs,), dtype=torch.int32)
    operands = torch.randn(length, outputs) * 12, states, trellis.subset_levels(bits), kept
    for got, expected in zip(viterbi(*operands), reference_viterbi(*operands), strict=True):
        assert got.dtype == expected.dtype and torch.equal(got, expected)


def correlated(tokens, width):
    spread = torch.linalg.qr(torch.randn(width, width)).Q * torch.logspace(0, -1, width)
    return torch.randn(tokens, width) @ spread.T


@every_width
@pytest.mark.parametrize("low, high", [(33, 0), (301, 64), (600, 32), (20, 96), (64, 50)])
@pytest.mark.parametrize("gptq", [False, True])
def test_the_bytes_hold_what_the_rounder_chose(bits, low, high, gptq):
    x, w = correlated(700, low + high), torch.randn(21, low + high)
    w[0], w[1], w[2] = 0, w[1] * 1e-12, w[2] * 1e12
    rounded = Rounder(x.T @ x if gptq else None, low, trellis=True)(w, bits, 7 - bits)
    parts = [unpack(tiled(rounded.low_codes, 21), bits, 21, low) * rounded.scales[0, :, None]]
    assert rounded.low_codes.dtype == (torch.int8 if low > 32 else torch.uint8)
    if high:
        packed = tiled(rounded.high_codes, 21)
        levels = unpack(packed, high_stored_bits(packed, high), 21, high)
        parts.append(levels * rounded.scales[1, :, None])
    assert torch.equal(torch.cat(parts, 1), rounded.values)
    errors = (rounded.values - w).double().norm(dim=1)
    assert (errors <= 0.55 * w.double().norm(dim=1) + 1e-20).all()


@every_width
def test_the_noise_is_what_the_budget_expects(bits):
    w = torch.randn(64, 2048)
    error = (Rounder(None, 2048, trellis=True)(w, bits, 8).values - w).square().mean()
    assert error == pytest.approx(TRELLIS_NOISE[bits], rel=0.05)
    assert error == pytest.approx(weight_noise(bits, 2048, True), rel=0.05)


@every_width
def test_its_gain_adds_to_gptqs(bits):
    x, w = correlated(2000, 640), torch.randn(96, 640)
    rounders = (
        Rounder(x.T @ x, 512, trellis=True),
        Rounder(x.T @ x, 512),
        Rounder(None, 512, 0, True),
    )
    both, gptq, nearest = (((r(w, bits, 8).values - w) @ x.T).square().sum() for r in rounders)
    assert both < 0.75 * gptq and both < 0.7 * nearest


def test_one_rounder_serves_widths_that_take_different_orders():
    x, w = correlated(400, 160), torch.randn(8, 160)
    shared = Rounder(x.T @ x, 96, trellis=True)
    for widths in ((4, 8), (3, 5), (6, 8), (4, 4), (4, 8)):
        alone = Rounder(x.T @ x, 96, trellis=True)(w, *widths)
        assert torch.equal(shared(w, *widths).values, alone.values)
