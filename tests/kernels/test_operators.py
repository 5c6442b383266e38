"""The CPU back end in use, against the reference and against plain integer arithmetic.
test_backends.py runs this file again on the other instruction sets and under the sanitizers."""

import os
import random

import pytest
import torch
import torch.nn.functional as F

from cases import (
    attention_arguments,
    check_attention,
    check_product,
    check_quantizer,
    head_transform,
)
from coquant.formats import cache_layout
from coquant.formats.levels import STORED_WIDTHS, weight_levels
from coquant.formats.packing import pack
from coquant.kernels import backend, ops, reference
from coquant.kernels.cpu.build import native_targets
from helpers import random_levels, random_transform, random_weight


def test_the_kernels_are_what_runs():
    assert backend() == (os.environ.get("COQUANT_KERNELS") or ["reference", *native_targets()][-1])


@pytest.mark.parametrize(
    "width, high, rank",
    [(1, 0, 0), (9, 2, 1), (64, 8, 8), (97, 12, 12), (576, 72, 72), (896, 112, 0), (1536, 192, 64),
     (4099, 512, 33), (4864, 608, 64), (10944, 1368, 8), (13696, 1712, 8)],
)  # fmt: skip
@pytest.mark.parametrize("tokens", [1, 19])
def test_quantizer_at_awkward_widths(width, high, rank, tokens):
    check_quantizer(ops, torch.randn(tokens, width), (high, rank))


def test_quantizer_on_random_settings():
    for _ in range(60):
        width = random.randint(20, 300)
        high = random.choice([0, random.randint(3, width // 2)])
        site = (high, random.randint(0, high), random.random() < 0.5, random.random() < 0.7)
        dtype = random.choice([torch.float32, torch.bfloat16, torch.float16])
        x = torch.randn(2, random.randint(0, 9), 2 * width).to(dtype)
        x = random.choice([x[..., :width], x[..., ::2], x[..., width:].transpose(0, 1)])
        prologue = random.choice([(), (torch.randn_like(x),), (None, torch.randn(width), 1e-5)])
        check_quantizer(ops, x, site, (random.randint(2, 8), random.randint(5, 8), 0.9), prologue)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_narrow_result_is_the_float_one_rounded(dtype):
    codes, scales = torch.randint(-15, 16, (21, 96), dtype=torch.int8), torch.rand(21, 2) / 100
    scales[0], scales[1, 0] = torch.nan, torch.inf
    weights = zip(*(random_weight(outputs, 96, 12, 4) for outputs in (37, 70)), strict=True)
    operands = codes, scales, *weights, [None, None], 12, 4
    got, exact = ops.product(*operands, dtype), ops.product(*operands, torch.float32)
    torch.testing.assert_close(got, exact.to(dtype), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("bits", range(2, 9))
def test_codes_use_their_bits_and_no_more(bits):
    x, plain = (
        torch.randn(4, 4000),
        (torch.tensor([[0.0], [1.0]]).repeat(1, 4000), None, None, None, None),
    )
    codes, scales = ops.project_quantize(x, *plain, 0, bits, 8, 1.0)
    assert 2**bits * 0.7 <= len(codes[0].unique()) <= 2**bits
    assert ((codes * scales[:, :1] - x).abs() <= 0.501 * scales[:, :1]).all()


@pytest.mark.parametrize("bits", STORED_WIDTHS)
def test_product_on_random_shapes(bits):
    for _ in range(50):
        width, tokens = random.randint(1, 400), random.choice([0, 1, 2, 5, 6, 7, 17, 18, 19, 50])
        outputs = random.choices([1, 15, 16, 17, 63, 64, 65, 130], k=random.randint(1, 3))
        check_product(
            ops,
            tokens,
            width,
            random.randint(0, width // 2),
            outputs,
            bits,
            random.choice([15, 127]),
        )


@pytest.mark.parametrize("bits", STORED_WIDTHS)
def test_each_weight_has_its_own_high_width(bits):
    for tokens in (1, 2, 7, 18, 25):
        high = 32 * random.randint(1, 9)
        width, high_bits = high + random.randint(1, 70), random.sample(STORED_WIDTHS, 6)
        outputs = random.choices([1, 16, 17, 65, 130], k=6)
        check_product(ops, tokens, width, high, outputs, bits, 127, high_bits=high_bits)


@pytest.mark.parametrize("bits", [2, 3, 4, 5])
def test_trellis_codes_on_random_shapes(bits):
    for _ in range(30):
        high, tokens = 32 * random.randint(0, 8), random.choice([1, 1, 2, 5, 6, 7, 19])
        width = high + random.randint(1, random.choice([40, 500]))
        outputs = random.choices([1, 16, 17, 65, 130], k=3)
        high_bits = random.sample(STORED_WIDTHS, 3)
        check_product(ops, tokens, width, high, outputs, bits, 127, "cpu", high_bits, trellis=True)
        weight = random_weight(40, width, high, bits, high_bits[0], trellis=True)
        site = random_transform(width, high, 0)
        operands = torch.randint(40, (5,)), *site, *weight, bits, torch.float32
        expected = reference.embedding(*operands)
        torch.testing.assert_close(ops.embedding(*operands), expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("implementation", [ops, reference], ids=["kernel", "reference"])
@pytest.mark.parametrize("high, rows", [(12, 2), (16, 0), (32, 7), (32, 8), (64, 5)])
def test_narrow_high_codes_must_have_a_width(implementation, high, rows):
    low_codes, _, scales = random_weight(16, 100, high, 4)
    lists = [low_codes], [torch.zeros(1, rows, 16, 4, dtype=torch.uint8)], [scales], [None]
    x = torch.zeros(1, 100, dtype=torch.int8), torch.ones(1, 2)
    with pytest.raises((RuntimeError, ValueError), match="at no width"):
        implementation.product(*x, *lists, high, 4, torch.float32)


@pytest.mark.parametrize("implementation", [ops, reference], ids=["kernel", "reference"])
@pytest.mark.parametrize("bits", STORED_WIDTHS)
@pytest.mark.parametrize("reach", [15, 63, 127])
@pytest.mark.parametrize("tokens", [3, 20])
def test_sums_are_exact_at_the_extreme_codes(implementation, bits, reach, tokens):
    width, high, high_bits = 8200, 1120, STORED_WIDTHS[STORED_WIDTHS.index(bits) - 1]
    levels = torch.cat(
        [random_levels(20, width - high, bits), random_levels(20, high, high_bits)], 1
    )
    for row, end in enumerate((0, -1)):
        levels[row, :-high], levels[row, -high:] = (
            weight_levels(bits)[end],
            weight_levels(high_bits)[end],
        )
    codes = torch.randint(-reach, reach + 1, (tokens, width), dtype=torch.int8)
    codes[0], codes[1] = reach, -reach
    levels[2], levels[3] = (levels[:2].gather(0, (s * codes[2:3] > 0).long())[0] for s in (1, -1))
    packed = [pack(levels[:, :-high], bits)], [pack(levels[:, -high:], high_bits)]
    for part, columns in enumerate((slice(None, -high), slice(-high, None))):
        scales = torch.eye(3)[part, :, None].repeat(1, 20)
        got = implementation.product(
            codes, torch.ones(tokens, 2), *packed, [scales], [None], high, bits, torch.float32
        )
        assert torch.equal(got, (codes[:, columns].long() @ levels[:, columns].long().T).float())


def linear_arguments(width=100, high=12):
    return (
        torch.randn(40),
        *random_transform(width, high, 5),
        4,
        8,
        0.9,
        *random_weight(40, width, high, 4),
        4,
        "site",
    )


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_bad_token_spoils_only_itself(poison):
    x, args = torch.randn(9, 100), linear_arguments()
    clean = ops.linear(x, *args)
    x[4, 17] = poison
    got = ops.linear(x, *args)
    assert got[4].isnan().all()
    assert torch.equal(got[:4], clean[:4]) and torch.equal(got[5:], clean[5:])


def test_a_token_gives_the_same_bits_alone_and_in_a_batch():
    x, args = torch.randn(30, 1030), linear_arguments(1030, 128)
    assert torch.equal(ops.linear(x, *args), torch.stack([ops.linear(row, *args) for row in x]))


@pytest.mark.parametrize("bits", STORED_WIDTHS)
@pytest.mark.parametrize("high, rank", [(0, 0), (13, 7), (64, 0)])
def test_embedding(bits, high, rank):
    args = (
        torch.randint(37, (3, 20)),
        *random_transform(101, high, rank),
        *random_weight(37, 101, high, bits, 8 if high % 32 else bits),
        bits,
        torch.float32,
    )
    torch.testing.assert_close(
        ops.embedding(*args), reference.embedding(*args), rtol=1e-4, atol=1e-3
    )


@pytest.mark.parametrize(
    "width, high, bits", [(64, 8, 4), (80, 10, 4), (13, 2, 3), (128, 0, 4), (96, 12, 8)]
)
def test_cache_packing(width, high, bits):
    x = torch.randn(2, 45, 3, width).transpose(1, 2)
    args = (x, *head_transform(3, width), high, bits, 8, 0.95)
    got, expected = ops.pack_cache(*args), reference.pack_cache(*args)
    assert got.shape == expected.shape and (got != expected).float().mean() < 2e-3


@pytest.mark.parametrize("width", [13, 64, 80, 96, 128, 256])
@pytest.mark.parametrize("queries, length", [(1, 1), (1, 33), (1, 1100), (3, 600), (70, 70)])
def test_attention_at_any_head_width(width, queries, length):
    check_attention(ops, queries, length, width, width // 8, causal=queries == length)


def test_attention_on_random_settings():
    for _ in range(60):
        check_attention(
            ops,
            random.choice([1, 2, 30]),
            random.choice([1, 31, 32, 100, 1030]),
            high=random.choice([0, 3, 32]),
            group=random.randint(1, 7),
            bits=random.choice([2, 4, 6]),
            mask=random.choice([None, "bool", "float"]),
            softcap=random.choice([0.0, 3.0]),
            causal=random.random() < 0.3,
            sinks=random.random() < 0.4,
        )


def test_reference_attention_is_torchs_on_the_unpacked_history():
    args = attention_arguments(9, 9, causal=True)
    keys, values = (
        cache_layout.unpack_rows(rows, 64, 8, 4) @ basis.float().mT + mean[:, None]
        for rows, mean, basis in ((args[1], *args[4:6]), (args[2], *args[6:8]))
    )
    expected = F.scaled_dot_product_attention(
        args[0], keys, values, is_causal=True, enable_gqa=True
    )
    torch.testing.assert_close(
        reference.attention(*args), expected.transpose(1, 2), rtol=1e-4, atol=1e-4
    )


def test_a_sink_is_one_more_key_whose_value_is_zero():
    args = attention_arguments(3, 9, group=1, sinks=True)
    keys, values = (
        F.pad(
            cache_layout.unpack_rows(rows, 64, 8, 4) @ basis.float().mT + mean[:, None],
            (0, 0, 0, 1),
        )
        for rows, mean, basis in ((args[1], *args[4:6]), (args[2], *args[6:8]))
    )
    added = F.pad(args[-1].view(1, -1, 1, 1), (9, 0))
    expected = F.scaled_dot_product_attention(args[0], keys, values, added).transpose(1, 2)
    torch.testing.assert_close(reference.attention(*args), expected, rtol=1e-4, atol=1e-4)


def examples():
    site, weight = random_transform(100, 12, 5), random_weight(40, 100, 12, 4)
    codes = torch.randint(-15, 16, (3, 100), dtype=torch.int8)
    return {
        "project_quantize": (torch.randn(3, 100), *site, 4, 8, 0.9),
        "product": (
            codes,
            torch.rand(3, 2),
            *([t] for t in weight),
            [torch.randn(40)],
            12,
            4,
            torch.float32,
        ),
        "linear": (torch.randn(3, 100), *linear_arguments()),
        "embedding": (torch.tensor([3, 39]), *site, *weight, 4, torch.float32),
        "pack_cache": (torch.randn(1, 2, 5, 16), *head_transform(2, 16), 2, 4, 8, 0.95),
        "attention": attention_arguments(3, 5, mask="bool"),
    }


@pytest.mark.parametrize("name", list(examples()))
def test_opcheck(name):
    torch.library.opcheck(getattr(ops, name).default, examples()[name])


@pytest.mark.parametrize("name", list(examples()))
def test_every_tensor_is_checked_before_it_is_read(name):
    leaves, tree = torch.utils._pytree.tree_flatten(examples()[name])
    for position, tensor in enumerate(leaves):
        if isinstance(tensor, torch.Tensor) and (name, position) != ("embedding", 0):
            for wrong in (tensor[..., : tensor.shape[-1] // 2], tensor.to(torch.int16)):
                args = tree.unflatten([*leaves[:position], wrong, *leaves[position + 1 :]])
                with pytest.raises(RuntimeError, match="coquant:"):
                    getattr(ops, name)(*args)


def test_indices_are_checked():
    indices, channels, order, *rest = examples()["embedding"]
    with pytest.raises(IndexError, match="outside the vocabulary"):
        ops.embedding(indices + 1, channels, order, *rest)
    with pytest.raises(RuntimeError, match="order holds an index"):
        ops.embedding(indices, channels, order - 1, *rest)
