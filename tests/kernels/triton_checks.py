"""Every Triton kernel against the reference. test_triton.py runs this in Triton's interpreter,
and on a GPU where there is one."""

import copy
import os
from unittest import mock

import pytest
import torch

from cases import (
    attention_arguments,
    check_attention,
    check_product,
    check_quantizer,
    head_transform,
    paged,
    to,
)
from coquant.formats.cache_layout import unpack_rows
from coquant.formats.levels import STORED_WIDTHS
from coquant.kernels import cache_reference, reference
from coquant.kernels.triton import launching, operators
from coquant.kernels.triton.experts import Table
from coquant.kernels.triton.launching import Architecture
from coquant.models import routing
from coquant.models.experts import is_fused_experts, split
from coquant.models.linears import set_weight
from coquant.tensor import SiteFormat, SubspaceQuantizedTensor
from helpers import build, random_transform, random_weight
from interpreting import complete_the_interpreter

DEVICE = "cpu" if os.environ.get("TRITON_INTERPRET") == "1" else "cuda"
AMPERE, TURING, AMD = (
    Architecture(True, True, 32),
    Architecture(True, False, 32),
    Architecture(False, True, 64),
)
complete_the_interpreter()


@pytest.fixture(autouse=True)
def choose(monkeypatch):
    """Fixes the tile that the tuner would pick and, in the interpreter, the kind of GPU."""
    tuned = launching.tuned

    def choose(target=AMPERE, tile=0):
        monkeypatch.setattr(launching, "tuned", lambda k, all, *rest: tuned(k, (all[tile],), *rest))
        if DEVICE == "cpu":
            monkeypatch.setattr(launching, "target_of", lambda _: target)

    choose()
    return choose


@pytest.mark.parametrize(
    "width, site, bits",
    [
        (9, (0, 0, False, False), (3, 8, 1.0)),
        (97, (12, 12, False, True), (4, 8, 0.9)),
        (576, (72, 70, True, True), (4, 6, 0.9)),
        (2304, (256, 0, True, True), (8, 8, 1.0)),
        (1000, (992, 0, True, True), (5, 7, 0.9)),
        (14336, (1792, 0, True, True), (6, 8, 1.0)),
        (21504, (0, 0, False, True), (4, 8, 1.0)),
    ],
)
def test_quantizer(width, site, bits):
    check_quantizer(operators, torch.randn(2, 1, width).half(), site, bits, device=DEVICE)


@pytest.mark.parametrize("target, tokens", [(TURING, 17), (AMPERE, 65)])
def test_tokens_share_a_reflector(choose, target, tokens):
    choose(target)
    check_quantizer(operators, torch.randn(tokens, 40), (8, 5, True, False), device=DEVICE)


@pytest.mark.parametrize("prologue", [(torch.randn(2, 70),), (None, torch.randn(70), 1e-5)])
def test_prologues(prologue):
    check_quantizer(operators, torch.randn(2, 70), (8, 4), prologue=prologue, device=DEVICE)


def test_nan_stays_in_its_token():
    x = torch.randn(2, 40)
    x[0, 3] = torch.nan
    _, scales = operators.project_quantize(*to(DEVICE, (x, *random_transform(40, 8, 4), 4, 8, 0.9)))
    assert scales[0].isnan().all() and scales[1].isfinite().all()


@pytest.mark.parametrize("bits", STORED_WIDTHS)
@pytest.mark.parametrize("target, tokens", [(AMPERE, 1), (AMPERE, 70), (AMD, 5)])
def test_every_width_low_and_high(choose, target, tokens, bits):
    choose(target)
    check_product(operators, tokens, 360, 96, [17], bits, 127, DEVICE, high_bits=(bits,))


@pytest.mark.parametrize("bits", [2, 3, 4, 5])
@pytest.mark.parametrize(
    "target, tokens, width", [(AMPERE, 1, 330), (AMPERE, 70, 99), (AMD, 5, 81)]
)
def test_trellis_codes_low_and_high(choose, target, tokens, width, bits):
    """Short subspaces go round their groups several times."""
    choose(target)
    check_product(operators, tokens, width, 64, [17], bits, 127, DEVICE, (7 - bits,), trellis=True)


@pytest.mark.parametrize(
    "target, tile, tokens, width, high, bits",
    [
        (AMPERE, 0, 1, 1101, 21, 4),  # nothing is aligned, and the loop turns twice
        (AMPERE, -1, 1, 2100, 0, 6),
        (AMPERE, 0, 3, 150, 32, 3),
        (AMPERE, -1, 20, 150, 21, 5),
        (AMPERE, -1, 130, 200, 0, 2),
        (AMPERE, -1, 65, 200, 64, 3),
        (TURING, 0, 9, 72, 32, 8),
        (AMD, 0, 1, 72, 32, 5),
    ],
)
def test_every_tile_of_the_product(choose, target, tile, tokens, width, high, bits):
    choose(target, tile)
    widths = (8, 5) if high % 32 == 0 else (8,)
    outputs = [17, 140 if tokens > 64 else 20]
    check_product(operators, tokens, width, high, outputs, bits, 127, DEVICE, high_bits=widths)


@pytest.mark.parametrize(
    "width, high, bits", [(64, 8, 4), (13, 2, 3), (80, 0, 6), (128, 16, 4), (24, 3, 8)]
)
def test_packing_the_cache(width, high, bits):
    x = torch.randn(2, 17, 2, width).transpose(1, 2)
    x[0, 0, 1, 0] = torch.inf
    mean, basis = head_transform(2, width)
    x[0, 1, 2] = mean[1]  # a grid of no width
    args = x, mean, basis, high, bits, 8, 0.95
    got, expected = operators.pack_cache(*to(DEVICE, args)).cpu(), reference.pack_cache(*args)
    assert unpack_rows(got, width, high, bits)[0, 0, 1].isnan().all()
    got[0, 0, 1] = expected[0, 0, 1]
    assert got.shape == expected.shape and (got != expected).sum() <= 2  # ties


@pytest.mark.parametrize(
    "sizes, options",
    [
        ((1, 70), {}),
        ((1, 140, 13, 2), {"mask": "bool", "softcap": 3.0}),
        ((3, 3, 80, 0), {"causal": True, "bits": 6}),
        ((2, 33), {"mask": "float", "group": 1}),
        ((2, 133, 16, 2), {"mask": "bool", "sinks": True}),
        ((11, 35, 16, 2), {"mask": "bool", "sinks": True, "softcap": 3.0, "group": 1}),
        ((35, 35, 16, 2), {"causal": True, "group": 1}),
    ],
)
def test_attention_in_float32(sizes, options):
    check_attention(operators, *sizes, device=DEVICE, **options)


@pytest.mark.parametrize(
    "target, tile, sizes, options",
    [
        (AMPERE, 0, (1, 200, 128, 16), {"group": 4}),
        (AMPERE, -1, (6, 130, 32, 4), {"mask": "bool", "group": 3, "sinks": True}),
        (AMPERE, 0, (70, 70, 32, 4), {"causal": True, "group": 3}),
        (AMPERE, 0, (9, 70, 24, 3), {"mask": "float", "bits": 8}),
        (AMD, 0, (9, 130, 32, 4), {"mask": "bool"}),
        (TURING, 0, (1, 40, 32, 4), {}),
    ],
)
def test_attention_in_halves(choose, target, tile, sizes, options):
    choose(target, tile)
    query, keys, values, *rest = attention_arguments(*sizes, **options)
    # Side by side in a longer history, as vLLM keeps them.
    keys, values = torch.cat([keys, values], 3).repeat(1, 1, 2, 1)[:, :, sizes[1] :].chunk(2, 3)
    got = operators.attention(*to(DEVICE, (query.half(), keys, values, *rest)))
    expected = reference.attention(query.half().float(), keys, values, *rest)
    torch.testing.assert_close(got.cpu().float(), expected, rtol=2e-3, atol=4e-3)


@pytest.mark.parametrize(
    "dtype, queries, window, page, options",
    [
        (torch.uint8, 1, 0, 20, {}),
        (torch.uint8, 11, 9, 7, {"sinks": True}),
        (torch.uint8, 2, 40, None, {"mask": "float"}),
        (torch.bfloat16, 2, 70, 35, {"softcap": 3.0}),
        (torch.float16, 11, 0, None, {"mask": "bool"}),
    ],
)
def test_attention_on_buffers_and_pages(dtype, queries, window, page, options):
    query, *whole, mask = (arguments := attention_arguments(queries, 140, 20, 4, **options))[:4]
    *form, scale, softcap, _causal, sinks = arguments[4:]
    if dtype != torch.uint8:
        whole, form = torch.randn(2, 2, 2, 140, 20).to(dtype), (None, None, None, None, 0, 0, 0)
    lengths = torch.tensor([3, 120])
    settings = mask, lengths, window, *form, scale, softcap, sinks
    expected = cache_reference.cache_attention(query, *whole, *settings)
    *stored, table = (
        paged(*whole, lengths + queries, page, window and window + queries)
        if page
        else (*whole, None)
    )
    got = operators.cache_attention(*to(DEVICE, (query, *stored, *settings, table)))
    torch.testing.assert_close(got.cpu(), expected, rtol=1e-4, atol=2e-5)


@pytest.mark.skipif(DEVICE == "cpu", reason="would take the interpreter hours")
@pytest.mark.parametrize("tile", [0, -1])
@pytest.mark.parametrize("tokens", [1, 4, 16, 300])
def test_at_an_8b_models_shapes(choose, tokens, tile):
    choose(tile=tile)
    check_quantizer(operators, torch.randn(tokens, 4096).bfloat16(), (512, 512), device=DEVICE)
    for bits, high_bits in ((4, 8), (3, 5), (2, 6)):
        check_product(operators, tokens, 14336, 1792, [4096], bits, 127, DEVICE, (high_bits,))
    query, *rest = attention_arguments(tokens, 4001, 128, 16, group=4, mask="bool")
    got = operators.attention(*to(DEVICE, (query.bfloat16(), *rest))).cpu()
    torch.testing.assert_close(
        got, reference.attention(query.bfloat16(), *rest), rtol=0.02, atol=4e-3
    )


def on_tables(monkeypatch):
    """The interpreter's tensors are on the CPU, where experts would run one by one."""
    monkeypatch.setattr(routing, "gpu_kernels", lambda _: operators)


def packed_experts(model_type, **settings):
    """Three experts, no two of which are packed alike."""
    model = build(model_type, num_hidden_layers=1, hidden_size=32, intermediate_size=16, **settings)
    experts = split(next(filter(is_fused_experts, model.modules())))
    forms = [(3, 8, 8, 4, True), (5, 4, 8, 0, False), (4, 8, 0, 0, True)]
    for name in experts.matrices:
        for linear, (bits, high_bits, high, rank, mixes) in zip(
            experts.linears(name), forms, strict=True
        ):
            outputs, width = linear.weight.shape
            transform = random_transform(width, high, rank, mixes, mixes)._asdict()
            del transform["high"]
            low_codes, high_codes, scales = random_weight(
                outputs, width, high, bits, high_bits, trellis=bits != 3
            )
            form = SiteFormat(f"{name}{bits}", high, bits, bits + 2, 8, 0.9)
            weight = SubspaceQuantizedTensor(
                low_codes,
                scales / 300,
                site_format=form,
                float_dtype=torch.float32,
                high_codes=high_codes,
                **transform,
            )
            set_weight(linear, weight)
    return experts


ROUTING = torch.tensor([[2, 0], [1, 2]]), torch.rand(2, 2)


@torch.no_grad()
@pytest.mark.parametrize("model_type", ["gpt_oss", "llama4_text"])
def test_all_experts_in_one_launch(monkeypatch, model_type):
    experts = packed_experts(model_type, num_local_experts=3, num_key_value_heads=2, head_dim=8)
    inputs = torch.randn(2, 32), *ROUTING
    if model_type == "llama4_text":
        inputs = (torch.randn(3, 32) * torch.tensor([[1], [0], [1]]),)
    expected = experts(*inputs)
    experts, inputs = experts.to(DEVICE), to(DEVICE, inputs)
    on_tables(monkeypatch)
    with mock.patch.object(
        Table, "multiply", autospec=True, side_effect=Table.multiply
    ) as launched:
        got = experts(*inputs)
    assert launched.call_count == 2
    torch.testing.assert_close(got.cpu(), expected, rtol=1e-4, atol=1e-4)


def test_a_table_follows_its_weights(monkeypatch):
    experts = packed_experts("mixtral", num_local_experts=3, num_key_value_heads=2).to(DEVICE)
    on_tables(monkeypatch)
    linears = experts.down_proj
    table = routing.table_of(linears)
    assert table is not None and routing.table_of(linears) is table
    linears[0].weight, linears[1].weight = linears[1].weight, linears[0].weight
    assert torch.equal(routing.table_of(linears).entries, table.entries[[1, 0, 2]])
    copied = copy.deepcopy(experts)
    assert (
        copied.tables()["down_proj"].entries[0, 0] == copied.down_proj[0].weight.channels.data_ptr()
    )
    with linears[2].register_forward_hook(lambda *_: None):
        assert experts.tables() is None


def test_bad_operands_are_refused_before_a_launch():
    low, high, scales = random_weight(20, 64, 8, 4)
    good = torch.zeros(1, 64, dtype=torch.int8), torch.ones(1, 2), [low], [high], [scales], [None]
    for place, bad, message in (
        (0, good[0].int(), "codes must be torch.int8"),
        (2, [low[:, 1:]], "low_codes must have shape"),
        (3, [None], "high_codes are missing"),
        (4, [scales.half()], "scales must be torch.float32"),
    ):
        operands = *good[:place], bad, *good[place + 1 :]
        with pytest.raises(RuntimeError, match=message):
            operators.product(*to(DEVICE, operands), 8, 4, torch.float32)
