"""The activations' width, chosen when a model is opened."""

import json
from itertools import product

import pytest
import torch

import coquant
from coquant.cli import main
from coquant.models.install import Packed
from coquant.solver.noise import best_clip
from helpers import distance, logits, quantized, tiny, tokens

IDS = tokens(2, 12)


@pytest.fixture(scope="module")
def saved(packed_llama, tokenizer, tmp_path_factory):
    folder = tmp_path_factory.mktemp("packed")
    packed_llama.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


@torch.no_grad()
def converse(for_prompt, for_reply):
    """The logits of eight tokens at once, and then of four more, one at a time."""
    output = for_prompt(IDS[:, :8])
    steps = [logits(for_reply, token, cache=output.cache) for token in IDS[:, 8:].split(1, 1)]
    return torch.cat([output.logits, *steps], 1)


def test_wider_activations_lose_less(llama, tmp_path):
    options = {"low_bits": 8, "head_bits": 8, "kv_cache": False}
    (model := quantized(llama, **options)).save_pretrained(tmp_path)
    got = [logits(coquant.load(tmp_path, activation_bits=bits)) for bits in (4, 5, 6, 8)]
    errors = [distance(own, logits(llama)) for own in got]
    assert all(wider < 0.75 * narrower for narrower, wider in zip(errors, errors[1:], strict=False))
    assert torch.equal(got[-1], logits(model))


@pytest.mark.parametrize("recipe", ["default", "paper"])
def test_the_blocks_change_and_the_head_does_not(llama, recipe, tmp_path):
    quantized(llama, recipe).save_pretrained(tmp_path)
    before, after = (Packed.of(coquant.load(tmp_path, activation_bits=b)).weights for b in (8, 4))
    assert after.pop("lm_head")._format.low_bits == 8
    for name, weight in after.items():
        clip = best_clip(weight.shape[1], 4) if recipe == "default" else 1.0
        assert (before[name]._format.low_bits, weight._format.low_bits) == (8, 4)
        assert weight._format.clip == clip


@pytest.mark.parametrize("way", ["eager", "replayed", "compiled", "saved again"])
def test_a_pair_is_one_model_for_the_prompt_and_another_for_the_reply(
    saved, way, tmp_path, monkeypatch
):
    four, eight, pair = (coquant.load(saved, activation_bits=bits) for bits in (4, 8, (4, 8)))
    if way == "eager":
        monkeypatch.setenv("COQUANT_FAST_PATH", "0")
    if way == "compiled":
        torch._dynamo.reset()
        pair = coquant.compile(pair, backend="eager", fullgraph=True)
    if way == "saved again":
        pair.save_pretrained(tmp_path)
        pair = coquant.load(tmp_path)
        assert torch.equal(logits(coquant.load(tmp_path, activation_bits=8)), logits(eight))
    got = converse(pair, pair)
    assert torch.equal(got, converse(four, eight))
    assert not torch.equal(got, converse(four, four))


def test_experts_always_take_the_replys_width(tmp_path):
    quantized(tiny("Mixtral")).save_pretrained(tmp_path)
    eight, pair = (coquant.load(tmp_path, activation_bits=bits) for bits in (8, (4, 8)))
    assert torch.equal(converse(eight, pair), converse(eight, eight))
    x = torch.randn(2, 9, 64)
    assert torch.equal(pair.model.layers[0].mlp(x), eight.model.layers[0].mlp(x))


def test_no_export_takes_a_pair(saved):
    pair = coquant.load(saved, activation_bits=(4, 8))
    with pytest.raises(ValueError, match="Choose one"):
        coquant.export(pair)
    with pytest.raises(ValueError, match="Choose one"):
        torch.export.export(pair.model.layers[0].mlp, (torch.randn(2, 3, 64),))


@pytest.mark.parametrize("bits", [3, 9, 4.0, True, "8", (4,), (4, 8, 8), (4, None)])
def test_a_bad_width_is_refused_before_anything_is_read(bits):
    with pytest.raises(ValueError, match="activation_bits must be an integer from 4 to 8"):
        coquant.load("no such folder", activation_bits=bits)


def test_the_commands(saved, float_folder, tokenizer, capsys):
    def run(*args):
        status = main([*map(str, args), "--json"])
        return status, capsys.readouterr()

    prompts, texts = ("abc", "the cat", "x = 12"), set()
    for prompt, (flag, bits) in product(prompts, (("4", 4), ("4,8", (4, 8)))):
        ids = tokenizer(prompt, return_tensors="pt").input_ids
        _, printed = run("generate", saved, prompt, "--activation-bits", flag)
        expected = coquant.load(saved, activation_bits=bits).generate(ids, max_new_tokens=64)
        texts.add(text := json.loads(printed.out)["text"])
        assert text == tokenizer.decode(expected[0], skip_special_tokens=True)
    assert len(texts) > len(prompts)
    status, printed = run("generate", float_folder, "abc", "--activation-bits", 8)
    assert status == 2 and "is a float model" in printed.err
    data = "--data", float_folder.parent / "data.txt", "--samples", 2, "--seq-len", 16
    results = [run("eval", saved, *data, "--activation-bits", bits)[1] for bits in (4, 8, "4,8")]
    assert results[0].out == results[2].out != results[1].out
    assert "as a prompt" in results[2].err and "as a prompt" not in results[0].err
