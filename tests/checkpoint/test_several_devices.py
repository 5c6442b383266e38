"""The meta device stands in for a second GPU: like one, it refuses tensors from elsewhere."""

import pytest
import torch
from torch import nn
from transformers import AutoModelForCausalLM, DynamicCache

import coquant
from coquant.checkpoint import options, placement
from coquant.runtime.user_code import user_hook
from helpers import tokens

SPLIT = {"": "cpu", "model.layers.1": 1, "model.norm": 1, "lm_head": 1}


@pytest.fixture(scope="module")
def folder(packed_llama, tmp_path_factory):
    packed_llama.save_pretrained(path := tmp_path_factory.mktemp("packed"))
    return path


@pytest.fixture(autouse=True)
def second_device(monkeypatch):
    monkeypatch.setattr(options, "open_device", lambda n: torch.device("meta" if n == 1 else n))


@torch.no_grad()
@pytest.mark.parametrize("load", [coquant.load, AutoModelForCausalLM.from_pretrained])
def test_each_block_computes_on_its_device(folder, packed_llama, load):
    model, ids = load(folder, device_map=SPLIT), tokens(1, 5)
    for block, kind in zip(model.model.layers, ("cpu", "meta"), strict=True):
        tensors = [
            *block.buffers(),
            block.input_layernorm.weight,
            *block.mlp.up_proj.weight.parts(),
        ]
        assert {tensor.device.type for tensor in tensors} == {kind}
    assert model.lm_head.weight is model.model.embed_tokens.weight
    assert model.hf_device_map["lm_head"] == torch.device("cpu")
    assert user_hook(model) is None, "it can be compiled"

    got, expected = (DynamicCache(config=model.config) for _ in range(2))
    assert model.model(ids, cache=got).last_hidden_state.is_meta
    packed_llama(ids, cache=expected)
    assert torch.equal(got.layers[0].keys, expected.layers[0].keys) and got.layers[1].keys.is_meta


@pytest.mark.parametrize(
    "device_map, message",
    [
        (SPLIT | {"model.layers.0.mlp": 1}, "^device_map splits model.layers.0,"),
        (SPLIT | {"model.layers.7": 1}, "^device_map names 'model.layers.7'"),
        ({"model.layers": 1, "lm_head": "cpu"}, "^device_map gives model.embed_tokens no device"),
    ],
)
def test_a_bad_map_is_refused(folder, device_map, message):
    with pytest.raises(ValueError, match=message):
        coquant.load(folder, device_map=device_map)


def planned(monkeypatch, strategy, free):
    """For eight parts of 100 bytes."""
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(free))
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(placement, "available_gpu_memory", lambda gpu: free[gpu.index])
    assert options.checked_device_map(strategy) == strategy
    parts = {str(n): nn.Linear(5, 5, bias=False) for n in range(8)}
    places = placement._planned(parts, strategy)
    return "".join(str(places.get(name, places[""]).index) for name in parts)


@pytest.mark.parametrize(
    "strategy, free, expected",
    [
        ("auto", [2000, 2000], "00000000"),
        ("auto", [1000, 1000], "00001111"),
        ("balanced", [3000, 1000], "00000011"),
        ("balanced_low_0", [2000, 3000], "00111111"),
        ("sequential", [700, 700, 700], "00000011"),
        ("sequential", [420, 420, 420], "00011122"),
    ],
)
def test_strategies(monkeypatch, strategy, free, expected):
    assert planned(monkeypatch, strategy, free) == expected


def test_a_model_that_does_not_fit(monkeypatch):
    with pytest.raises(MemoryError, match="puts some blocks on the CPU"):
        planned(monkeypatch, "auto", [400, 400])


def test_packed_weights_count_as_packed(packed_llama):
    block = packed_llama.model.layers[0]
    assert placement._sizes({"a": block, "b": block})["b"] == 0
    weight = block.mlp.up_proj.weight
    assert placement._sizes({"": block.mlp.up_proj})[""] == sum(p.nbytes for p in weight.parts())
