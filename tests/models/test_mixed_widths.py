"""Linears of one site, and blocks of one stack, that are stored at different widths."""

import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from checkpoint.editing import edit_manifest
from safetensors.torch import load_file
from tie_free import assert_same_everywhere, tie_free_tokens

import coquant
from coquant.checkpoint.layout import CheckpointError
from coquant.formats.levels import STORED_WIDTHS
from coquant.formats.packing import high_stored_bits, is_trellis
from coquant.formats.trellis import WIDTHS
from coquant.models.install import Packed
from helpers import distance, logits, mixed_widths, quantized, tiny, tokens

SITE = "model.layers.0.self_attn.q_proj"


@pytest.fixture(scope="module")
def mixed(llama):
    return mixed_widths(llama)


@pytest.fixture(scope="module")
def with_trellises():
    """Wide enough for trellis codes in both subspaces."""
    model = mixed_widths(tiny(hidden_size=128, intermediate_size=200), trellis=True)
    weights = block_weights(model)
    lows = {
        w._format.weight_bits for w in weights if is_trellis(w.low_codes, w._format.weight_bits)
    }
    assert lows == set(WIDTHS) and any(is_trellis(w.high_codes, high_bits(w)) for w in weights)
    return model


@pytest.fixture(params=["mixed", "with_trellises"])
def either(request):
    return request.getfixturevalue(request.param)


def high_bits(weight):
    return high_stored_bits(weight.high_codes, weight._format.high)


def block_weights(model):
    return [weight for name, weight in Packed.of(model).weights.items() if name != "lm_head"]


def test_every_width_is_counted_at_its_size(mixed):
    weights = block_weights(mixed)
    lows = [w._format.weight_bits for w in weights]
    highs = list(map(high_bits, weights))
    assert set(lows) == set(highs) == set(STORED_WIDTHS)
    bits = sum(
        len(w) * (low * (w.shape[1] - w._format.high) + high * w._format.high)
        for w, low, high in zip(weights, lows, highs, strict=True)
    )
    assert coquant.footprint(mixed).code_bits_per_weight == bits / sum(w.numel() for w in weights)


def test_products_and_gradients_follow_the_dequantized_weight(either):
    for weight in block_weights(either):
        x, floats = torch.randn(9, weight.shape[1], requires_grad=True), weight.dequantize()
        (y := F.linear(x, weight)).backward(given := torch.randn_like(y))
        assert distance(y.detach(), x.detach() @ floats.T) < 0.15
        assert distance(x.grad, given @ floats) < 1e-5


@pytest.mark.parametrize("family", ["Llama 3", "Mixtral"])
def test_a_checkpoint_stores_each_site_once(family, tmp_path):
    (model := mixed_widths(tiny(family), trellis=True)).save_pretrained(tmp_path)
    sites = {weight._format.site for weight in Packed.of(model).weights.values()}
    stored = [name for name in load_file(tmp_path / "model.safetensors") if ".channels" in name]
    assert len(stored) == len(sites)
    loaded = coquant.load(tmp_path)
    assert torch.equal(logits(loaded), logits(model))
    assert [w._format for w in block_weights(loaded)] == [w._format for w in block_weights(model)]
    assert coquant.footprint(loaded) == coquant.footprint(model)


@pytest.mark.parametrize(
    "widths, message",
    [
        ([[4, 5]], "does not fit"),
        ([[4, 7]] * 3, "no stored pair"),
        ([[4.0, 5]] * 3, "no stored pair"),
        ([[4, 5]] * 3, "config implies"),
    ],
)
def test_wrong_widths_are_refused(mixed, tmp_path, widths, message):
    mixed.save_pretrained(tmp_path)
    edit_manifest(tmp_path, lambda manifest: manifest["sites"][SITE].update(widths=widths))
    with pytest.raises(CheckpointError, match=message):
        coquant.load(tmp_path)


@pytest.mark.parametrize(
    "flags, message",
    [
        ([[False, False]] * 3, "dtype"),
        ([[1, 0]] * 3, "trellis of .* holds 1"),
        ([[True, True]] * 3, "holds True for [68] bits"),
        ([[True, True]], "does not fit"),
    ],
)
def test_wrong_kinds_of_codes_are_refused(with_trellises, tmp_path, flags, message):
    with_trellises.save_pretrained(tmp_path)
    edit_manifest(tmp_path, lambda manifest: manifest["sites"][SITE].update(trellis=flags))
    with pytest.raises(CheckpointError, match=message):
        coquant.load(tmp_path)


@pytest.mark.parametrize("bits, stored", [(2, 4), (3, 4), (5, 6)])
def test_the_first_release_kept_narrow_codes_in_wider_ones(mixed, tmp_path, bits, stored):
    weight = next(w for w in block_weights(mixed) if w._format.weight_bits == stored)
    old = copy.deepcopy(weight)
    site, high, _, *grids = vars(old).pop("site_format")[:6]
    vars(old)["numbers"] = site, high, bits, *grids
    assert torch.equal(pickle.loads(pickle.dumps(old)).dequantize(), weight.dequantize())

    def as_version_1(manifest):
        for entry in manifest["sites"].values():
            if entry["widths"] == [[stored, 8]] * len(entry["linears"]):
                entry["weight_bits"] = bits
                changed.append(entry.pop("widths"))

    (model := quantized(tiny(), low_bits=stored, recipe="paper")).save_pretrained(tmp_path)
    changed = []
    edit_manifest(tmp_path, as_version_1)
    assert changed and torch.equal(logits(coquant.load(tmp_path)), logits(model))


def test_a_tape_gives_the_eager_tokens(either, monkeypatch):
    options = {"max_new_tokens": 5, "output_logits": True, "return_dict_in_generate": True}
    replayed = either.generate(tokens(2, 5), **options).logits
    monkeypatch.setenv("COQUANT_FAST_PATH", "0")
    assert all(map(torch.equal, replayed, either.generate(tokens(2, 5), **options).logits))


@pytest.mark.parametrize("lowered", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_exported_program(either, lowered):
    program, ids = coquant.export(either, lowered=lowered), tie_free_tokens(either, 2, 6)
    assert_same_everywhere(program.module()(ids), logits(either, ids))
    if not lowered:  # one quantizer a site, whatever its linears' widths
        targets = [node.target for node in program.graph.nodes]
        assert targets.count(torch.ops.coquant.project_quantize.default) == 2 * 4 + 1
