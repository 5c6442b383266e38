import re

import pytest
import torch
from torch import nn
from transformers import (
    AutoModelForImageTextToText,
    DistilBertConfig,
    DistilBertForSequenceClassification,
    Gemma3Config,
)

import coquant
from bench.sweep import TOLERANCE, Choices, read_and_continue, worst_error
from helpers import (
    EIGHT_BITS,
    FAMILIES,
    ROOT,
    VOCABULARY,
    build,
    distance,
    logits,
    quantized,
    tiny,
    tokens,
)
from old_transformers import FLOAT_CACHE

pytestmark = pytest.mark.filterwarnings("ignore:Left in float", "ignore:More varied")


def check_life_cycle(original, folder):
    model, ids = quantized(original, **EIGHT_BITS), tokens(2, 30, seed=1)
    with Choices() as choices:
        expected, _ = read_and_continue(original, ids, 24)
    with Choices(choices):
        got, cache = read_and_continue(model, ids, 24)
    assert worst_error(got, expected) < TOLERANCE
    model.save_pretrained(folder)
    loaded = coquant.load(folder)
    assert torch.equal(logits(loaded), logits(model))
    assert coquant.footprint(loaded) == coquant.footprint(model)
    return model, cache


@pytest.mark.parametrize("family", FAMILIES)
def test_quantize_generate_save_and_load(family, tmp_path):
    model, cache = check_life_cycle(tiny(family), tmp_path)
    kind, excuse = (
        (torch.float32, "interface") if family in FLOAT_CACHE else (torch.uint8, "router")
    )
    assert all(layer.keys.dtype == kind for layer in cache.layers)
    assert all(excuse in reason for reason in coquant.footprint(model).left_in_float.values())


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_compile(family, monkeypatch):
    monkeypatch.setenv("COQUANT_FAST_PATH", "0")  # or plans would take the steps
    torch._dynamo.reset()
    model, ids = quantized(tiny(family), **EIGHT_BITS), tokens(1, 12)
    options = {
        "max_new_tokens": 4,
        "do_sample": False,
        "return_dict_in_generate": True,
        "output_logits": True,
    }
    output = coquant.compile(model, fullgraph=True).generate(ids, **options)
    expected = logits(model, output.sequences)[:, 11:-1]
    assert worst_error(torch.stack(output.logits, 1), expected) < 0.05
    whole = torch.compile(model, fullgraph=True, backend="aot_eager")
    assert worst_error(logits(whole, ids), logits(model, ids)) < 0.05


def test_the_docs_list_exactly_the_tested_families():
    table = (ROOT / "docs/models.md").read_text().split("## Language models")[1].split("\n## ")[0]
    cells = re.findall(r"^\| ([^|]+) \|", table, re.MULTILINE)[1:]
    assert {name for cell in cells for name in cell.split(", ")} == set(FAMILIES)


def test_experts_that_saw_few_tokens_or_none_stay_usable():
    original = tiny("Mixtral", num_local_experts=16)
    with pytest.warns(UserWarning, match="fewer calibration tokens"):
        model = quantized(original, data=tokens(1, 3), **EIGHT_BITS)
    assert isinstance(
        model.model.layers[0].mlp.experts.down_proj[15].weight, coquant.SubspaceQuantizedTensor
    )
    with Choices() as choices:
        expected = logits(original)
    with Choices(choices):
        assert worst_error(logits(model), expected) < 0.1


def test_linear_attention_layers_between_full_ones(tmp_path):
    sizes = {f"linear_{name}": 16 for name in ("key_head_dim", "value_head_dim")}
    sizes |= {"linear_num_key_heads": 2, "linear_num_value_heads": 4, "head_dim": 16}
    kinds = ["linear_attention", "full_attention"]
    original = build(
        "qwen3_5_text", layer_types=kinds, intermediate_size=96, num_key_value_heads=2, **sizes
    )
    model, cache = check_life_cycle(original, tmp_path)
    assert cache.layers[1].keys.dtype == torch.uint8
    assert any("conv1d" in name for name in coquant.footprint(model).left_in_float)


def test_a_text_model_inside_a_multimodal_one(tmp_path):
    vision = {
        "hidden_size": 32,
        "intermediate_size": 32,
        "num_hidden_layers": 3,
        "num_attention_heads": 2,
        "image_size": 28,
        "patch_size": 14,
    }
    config = Gemma3Config(
        text_config=tiny("Gemma 3").config.to_dict(), vision_config=vision, mm_tokens_per_image=4
    )
    original = AutoModelForImageTextToText.from_config(config).eval()
    model, _ = check_life_cycle(original, tmp_path)
    pixels = torch.randn(1, 3, 28, 28)
    for tower in (model.model.vision_tower, coquant.load(tmp_path).model.vision_tower):
        assert torch.equal(tower(pixels)[0], original.model.vision_tower(pixels)[0])
    assert any("vision_tower" in name for name in coquant.footprint(model).left_in_float)


@pytest.mark.parametrize("model_type, settings", [("bloom", {}), ("falcon", {"alibi": True})])
def test_attention_with_its_own_biases_is_served_or_says_so(
    model_type, settings, tmp_path, recwarn
):
    model, cache = check_life_cycle(build(model_type, **settings), tmp_path)
    is_float = cache.layers[0].keys.is_floating_point()
    assert ("the KV cache" in coquant.footprint(model).left_in_float) == is_float
    assert sum("the KV cache" in str(warning.message) for warning in recwarn) == is_float


def test_a_cache_that_cannot_be_packed_is_an_error_when_asked_for():
    with pytest.raises(ValueError, match="cannot be packed.*kv_cache=False"):
        quantized(build("bloom"), kv_cache=True)


def test_an_encoder(tmp_path):
    config = DistilBertConfig(vocab_size=VOCABULARY, dim=64, hidden_dim=128, n_layers=2, n_heads=2)
    original = DistilBertForSequenceClassification(config).eval()
    model = quantized(original, **EIGHT_BITS)
    model.save_pretrained(tmp_path)
    assert distance(logits(model), logits(original)) < 0.02
    assert torch.equal(logits(coquant.load(tmp_path)), logits(model))
    assert set(coquant.footprint(model).left_in_float) == {"pre_classifier", "classifier"}


@pytest.mark.parametrize(
    "widths",
    [
        (896, 4864),
        (67, 1021),
        (1, 3),
        *(pytest.param((64, w), marks=pytest.mark.slow) for w in (10944, 13696)),
    ],
)
def test_a_plain_module_at_awkward_widths(widths):
    original = nn.Sequential(nn.Linear(*widths), nn.GELU(), nn.Linear(widths[1], 50))
    x = torch.randn(300, widths[0])
    with torch.no_grad():
        assert (
            distance(quantized(original, data=[x[:100], x[100:200]])(x[200:]), original(x[200:]))
            < 0.25
        )


def test_a_vocabulary_that_fills_no_tile():
    original, ids = tiny("GPT-2", vocab_size=50257), torch.tensor([[0, 50255, 50256]])
    assert distance(logits(quantized(original, **EIGHT_BITS), ids), logits(original, ids)) < 0.05
