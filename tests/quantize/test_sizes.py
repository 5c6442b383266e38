import json

import pytest
import torch
from torch import nn
from transformers import AutoModelForCausalLM

import coquant
from coquant.cli import main
from coquant.data.batches import held_out_windows
from coquant.data.sampling import sample_held_out
from coquant.evaluation.likelihood import evaluate
from coquant.models.install import Packed
from coquant.quantize.capture.runner import BlockRunner
from coquant.recipes import make_recipe
from helpers import distance, logits, quantized, tiny, tokens

WIDE = {"hidden_size": 256, "intermediate_size": 768, "num_attention_heads": 16}


@pytest.fixture(scope="module")
def wide():
    """Wide enough that scales and transforms leave room for 2.5 bits."""
    return tiny(**WIDE | {"hidden_size": 384, "num_attention_heads": 24, "initializer_range": 0.03})


def stored_block_bits(model):
    """Counted from the tensors themselves, and not through `footprint`."""
    blocks = model.model.layers
    weights = [m.weight for m in blocks.modules() if isinstance(m, nn.Linear)]
    tensors = [*(part for weight in weights for part in weight.parts()), *blocks.buffers()]
    size = sum({tensor.data_ptr(): tensor.nbytes for tensor in tensors}.values())
    return 8 * size / sum(weight.numel() for weight in weights)


def file_bytes(folder):
    return sum(path.stat().st_size for path in folder.glob("*.safetensors"))


def test_the_ladder_fills_each_size_and_loses_less_at_the_next(wide):
    errors, activations = [], []
    for bits in (2.5, 3.5, 5.25, 8):
        model = quantized(wide, data=tokens(16), bits=bits)
        assert bits - 0.05 < stored_block_bits(model) <= bits
        assert coquant.footprint(model).block_bits_per_weight == stored_block_bits(model)
        errors.append(distance(logits(model), logits(wide)))
        activations.append(model.model.layers[0].mlp.up_proj.weight._format.low_bits)
    assert all(wider < 0.7 * narrower for narrower, wider in zip(errors, errors[1:], strict=False))
    assert activations == sorted(activations) and activations[0] < activations[-1] == 8


@pytest.mark.parametrize(
    ("family", "size", "overrides"),
    [
        ("Llama 3", 90_000, {}),
        ("Llama 2", 120_000, {"head_bits": 4}),
        ("GPT-2", 230_000, {"head_bits": None, "kv_cache": False}),
        ("Mixtral", 290_000, {}),
    ],
)
def test_a_size_holds_for_the_whole_file(family, size, overrides, tmp_path):
    quantized(tiny(family), size=size, **overrides).save_pretrained(tmp_path)
    assert 0.9 * size < file_bytes(tmp_path) <= size


def test_a_layers_experts_get_the_same():
    weights = Packed.of(quantized(tiny("Mixtral", intermediate_size=256), bits=5.3)).weights
    forms = {
        (name.rpartition(".")[0], weight.low_codes.shape, weight.high_codes.shape)
        for name, weight in weights.items()
        if ".experts." in name
    }
    assert len(forms) == 4  # two matrices in each of two layers


def test_the_budget_follows_the_loss():
    model = tiny(**WIDE)
    model.model.layers[0].mlp.down_proj.weight.data *= 0.02  # its noise hardly reaches the output
    model = quantized(model, bits=4.5)
    quiet, loud = (layer.mlp.down_proj.weight for layer in model.model.layers)
    sizes = [sum(part.nbytes for part in weight.parts()) for weight in (quiet, loud)]
    assert sizes[0] < 0.7 * sizes[1]


def test_default_spends_no_more_than_an_even_split(wide):
    shared, even = quantized(wide), quantized(wide, "paper", kv_cache=False)
    assert coquant.footprint(shared).code_bits_per_weight <= 4.5
    weights = [w for name, w in Packed.of(shared).weights.items() if ".layers." in name]
    sites = {w._format.site: w for w in weights}.values()
    assert 8 * sum(w._format.high for w in sites) <= sum(w.shape[1] for w in sites)
    assert {w._format.low_bits for w in weights} == {4}
    assert len({w._format.weight_bits for w in weights}) > 1
    assert {w._format.weight_bits for w in Packed.of(even).weights.values()} == {4, 6}  # the head


def test_named_widths_are_kept_everywhere(llama):
    weights = Packed.of(quantized(llama, low_bits=3, head_bits=None)).weights.values()
    assert {(w._format.weight_bits, w._format.low_bits) for w in weights} == {(3, 3)}


@pytest.mark.parametrize("bits", [8, 5, (4, 8)])
def test_the_activations_width_changes_no_weight(llama, packed_llama, bits, tmp_path):
    packed_llama.save_pretrained(tmp_path)
    loaded, made = (
        coquant.load(tmp_path, activation_bits=bits),
        quantized(llama, activation_bits=bits),
    )
    for ids in (tokens(2, 24), tokens(2, 1)):
        assert torch.equal(logits(loaded, ids), logits(made, ids))
    assert not torch.equal(logits(made, tokens(2, 1)), logits(packed_llama, tokens(2, 1)))


def test_a_model_without_a_head_takes_a_size_too():
    model = nn.Sequential(nn.Linear(256, 512), nn.GELU(), nn.Linear(512, 256))
    packed = quantized(model, data=torch.randn(600, 256), bits=3.5)
    assert 3.2 < coquant.footprint(packed).block_bits_per_weight <= 3.5


@pytest.mark.parametrize("key", ["bits", "size"])
@pytest.mark.parametrize("value", [2.5, 10**9])
def test_a_size_out_of_reach_is_refused_with_one_that_works(llama, key, value, monkeypatch):
    calibration = coquant.calibrate(llama, tokens())
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="nearest is") as refusal:
        patch.setattr(BlockRunner, "copy", None)  # any work would need it
        coquant.coquant_config(calibration, **{key: value})
    nearest = float(str(refusal.value).rpartition("=")[2].rstrip("."))
    assert logits(quantized(llama, **{key: nearest})).isfinite().all()


@pytest.mark.parametrize(
    ("text", "size"),
    [("4GB", 4 * 10**9), ("3.5 GiB", 7 * 2**29), ("900m", 9 * 10**8), ("1234", 1234), (5e6, 5e6)],
)
def test_sizes_as_people_write_them(text, size):
    assert make_recipe("default", size=text).size == size


@pytest.mark.parametrize(
    ("recipe", "overrides", "message"),
    [
        ("default", {"size": "big"}, "such as '4GB'"),
        ("default", {"size": -1}, "such as '4GB'"),
        ("default", {"bits": float("nan")}, "a number from 2.5 to 8"),
        ("default", {"bits": True}, "a number from 2.5 to 8"),
        ("default", {"bits": 4, "size": "1GB"}, "only one"),
        ("default", {"bits": 4, "low_bits": 3}, "only one"),
        ("paper", {"bits": 4}, "need default or w4a8"),
        ("default", {"activation_bits": 3}, "from 4 to 8"),
    ],
)
def test_bad_sizes_are_refused(recipe, overrides, message):
    with pytest.raises(ValueError, match=message):
        make_recipe(recipe, **overrides)


@pytest.mark.parametrize("family", ["Llama 3", "GPT-2", "Mixtral", "Gemma 2"])
def test_the_command_prints_the_loss_of_what_it_wrote(family, tokenizer, text, tmp_path, capsys):
    (model := tiny(family)).save_pretrained(source := tmp_path / "float")
    tokenizer.save_pretrained(source)
    (data := tmp_path / "data.txt").write_text(text, encoding="utf-8")
    flags = ["--data", data, "--samples", 8, "--seq-len", 64, "--bits", 6, "--json"]
    assert main(list(map(str, ["quantize", source, "-o", tmp_path / "packed", *flags]))) == 0
    printed = json.loads(capsys.readouterr().out)["held_out"]
    model = AutoModelForCausalLM.from_pretrained(source)
    seen = coquant.calibrate(model, text, samples=8, seq_len=64).batches
    windows = held_out_windows(model, text, tokenizer, seen, 64, 0)
    assert not any((window == row).all() for window in windows for row in seen[0].tokens)
    packed = coquant.load(tmp_path / "packed")
    expected = evaluate(packed, windows, model) | {"on_own_text": False}
    for kind, rows in sample_held_out(model, 64, 0, tokenizer).items():
        expected[f"kl on {kind}"] = evaluate(packed, rows, model)["kl"]
    assert printed == pytest.approx(expected, rel=1e-3) and printed["kl"] > 0
    assert f"{printed['kl']:.6g}" in (tmp_path / "packed" / "README.md").read_text()


def test_the_command_refuses_a_size_before_it_samples(float_folder, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("coquant.data.batches.sample_windows", None)
    assert main(["quantize", str(float_folder), "-o", str(tmp_path / "out"), "--size", "1kB"]) == 2
    assert "The nearest is --size " in capsys.readouterr().err and not any(tmp_path.iterdir())
