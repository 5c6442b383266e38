"""One process of vLLM against the library."""

import json

import pytest
import torch
from tie_free import errors
from vllm import SamplingParams

from bench.serving.quality import drop_codecs
from coquant import footprint, load
from coquant.serving.vllm import attention, loader
from engines import (
    LENGTHS,
    NEW,
    centred,
    engine,
    error,
    import_here,
    library_predictions,
    predictions,
    saved,
    tie_free_prompts,
    wide,
)
from helpers import FAMILIES, VOCABULARY, build, mixed_widths, tokens

EXACT = 1e-4
QUICK = ("Llama 2", "Qwen2", "Gemma 2", "GPT-2", "Mixtral")
# vLLM runs these through transformers' classes, which it changes, so each is used once.
BORROWED = ("OLMo 2", "SmolLM3", "GPT-NeoX")


@pytest.fixture
def log(monkeypatch):
    lines = []
    monkeypatch.setattr(loader.logger, "info_once", lambda text, *args: lines.append(text % args))
    return lines


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    import_here("LlamaForCausalLM")
    folder = tmp_path_factory.mktemp("llama")
    return saved(wide(), folder), folder


def agrees(model, folder, **options):
    prompts = tie_free_prompts(model)
    expected = library_predictions(model, prompts)
    import_here(type(model).__name__)
    with engine(folder, **options) as llm:
        assert error(predictions(llm, prompts), expected) < EXACT


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
        for name in (
            *QUICK,
            *BORROWED,
            *("Qwen3", "Mistral", "Gemma 3", "Phi-3", "OPT", "Falcon", "Qwen3-MoE"),
        )
    ],
)
def test_a_family_predicts_as_in_the_library(family, tmp_path, log):
    model = saved(wide(family), tmp_path)
    agrees(model, tmp_path)
    packed = any(hasattr(module, "kv_codec") for module in model.modules())
    assert (log == ["coquant: the KV cache is packed."]) == packed, log


@pytest.mark.parametrize("trellis", [pytest.param(False, marks=pytest.mark.slow), True])
def test_fused_linears_may_differ_in_their_codes(trellis, tmp_path):
    (model := mixed_widths(wide(), trellis=trellis)).save_pretrained(tmp_path)
    agrees(model, tmp_path)


def test_pages_that_vllm_pads(tmp_path, log, monkeypatch):
    """Gemma 4's layers differ in the width of their heads, and so in the size of their pages."""
    heads = {"num_key_value_heads": 2, "head_dim": 64, "global_head_dim": 128}
    windows = {"layer_types": ["sliding_attention", "full_attention"], "sliding_window": 16}
    inputs = {"hidden_size_per_layer_input": 0, "vocab_size_per_layer_input": VOCABULARY}
    model = build("gemma4_text", hidden_size=128, intermediate_size=96, **heads | windows | inputs)
    dense, forward = set(), attention.PackedAttention.forward

    def watched(own, layer, query, key, value, kv_cache, *rest, **named):
        dense.add(kv_cache.is_contiguous())
        return forward(own, layer, query, key, value, kv_cache, *rest, **named)

    monkeypatch.setattr(attention.PackedAttention, "forward", watched)
    agrees(saved(model, tmp_path), tmp_path)
    assert log == ["coquant: the KV cache is packed."] and dense == {False, True}


def test_experts_in_steps_that_a_gpu_would_capture(tmp_path, monkeypatch):
    monkeypatch.setattr(loader, "captured_tokens", lambda _: 8)
    agrees(saved(wide("Mixtral"), tmp_path), tmp_path)


def test_a_width_for_replies_is_refused(llama, tmp_path):
    load(llama[1], activation_bits=(4, 8)).save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="Save it with one width"), engine(tmp_path):
        pass


@pytest.mark.slow
def test_shared_experts(tmp_path):
    sizes = {"moe_intermediate_size": 48, "shared_expert_intermediate_size": 80}
    model = build("qwen2_moe", **FAMILIES["Qwen3-MoE"][1] | sizes, hidden_size=128)
    agrees(saved(model, tmp_path), tmp_path)


@pytest.mark.parametrize(
    "recipe, overrides",
    [
        ("paper", {"head_bits": None}),
        pytest.param("rtn", {"low_bits": 6}, marks=pytest.mark.slow),
        pytest.param("w4a8", {"kv_cache": False}, marks=pytest.mark.slow),
    ],
)
def test_other_recipes(recipe, overrides, tmp_path):
    model = wide(attention_bias=True, mlp_bias=True)
    agrees(saved(model, tmp_path, recipe, **overrides), tmp_path)


def test_weights_and_cache_stay_packed_and_prefixes_are_reused(llama):
    model, folder = llama
    prompt = tokens(1, 70)
    expected = model.generate(prompt, max_new_tokens=8)[0, 70:].tolist()
    with engine(folder) as llm:
        ask = {"prompt_token_ids": prompt[0].tolist()}, SamplingParams(temperature=0, max_tokens=8)
        first, again = (llm.generate(*ask)[0] for _ in range(2))
        assert first.outputs[0].token_ids == again.outputs[0].token_ids == expected
        assert (first.num_cached_tokens, again.num_cached_tokens) == (0, 64)
        (served,) = llm.apply_model(lambda model: model)
        tensors = [*served.parameters(), *served.buffers()]
        rotary = served.model.layers[0].self_attn.rotary_emb.cos_sin_cache
        assert sum(t.nbytes for t in tensors) - rotary.nbytes < 1.05 * footprint(model).total_bytes
        slots = llm.llm_engine.vllm_config.cache_config.num_gpu_blocks * 32
        token_bytes = sum(2 * sum(b.self_attn.kv_codec.row_bytes()) for b in model.model.layers)
        assert 2**24 // token_bytes - 32 < slots <= 2**24 // token_bytes


def test_vllm_can_keep_its_own_cache(llama, log):
    folder = llama[1]
    model = load(folder)
    drop_codecs(model)
    agrees(model, folder, additional_config={"coquant_packed_cache": False})
    assert log == ["coquant: vLLM keeps its own KV cache, since coquant_packed_cache is false."]


def test_bfloat16(tmp_path):
    """Its rounding moves many codes, so only wide ones leave the logits comparable."""
    model = saved(wide().bfloat16(), tmp_path, low_bits=8, head_bits=8)
    prompts = [ids for length in LENGTHS for ids in tokens(2, length, seed=length)]
    with engine(tmp_path, dtype="auto") as llm:
        assert llm.model_config.dtype == torch.bfloat16
        both = predictions(llm, prompts), library_predictions(model, prompts)
    prompts_only = (torch.cat([table[: 1 - NEW] for table in tables]) for tables in both)
    assert errors(*map(centred, prompts_only)).max() < 0.08


def test_a_float_model_is_left_to_vllm(tmp_path):
    model = wide()
    model.save_pretrained(tmp_path)
    agrees(model, tmp_path)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"enable_lora": True}, "LoRA"),
        ({"cpu_offload_gb": 1}, "offloaded weights"),
        ({"load_format": "dummy"}, "default --load-format"),
        ({"additional_config": {"coquant_packed_cache": "no"}}, "true or false"),
    ],
)
def test_what_is_not_served_is_named(llama, options, cause):
    with pytest.raises(ValueError, match=cause), engine(llama[1], **options):
        pass


def flip_a_bit(folder):
    content = (folder / "model.safetensors").read_bytes()
    (folder / "model.safetensors").write_bytes(content[:-1] + bytes([content[-1] ^ 1]))


def drop_a_block(folder):
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | {"num_hidden_layers": 1}))


def add_an_adapter(folder):
    (folder / "adapter_config.json").write_text("{}")


@pytest.mark.parametrize(
    "change, cause",
    [(flip_a_bit, "checksum"), (drop_a_block, "does not fit"), (add_an_adapter, "adapter")],
)
def test_a_folder_that_would_run_wrongly_is_refused(llama, tmp_path, change, cause):
    llama[0].save_pretrained(tmp_path)
    change(tmp_path)
    with pytest.raises(ValueError, match=cause), engine(tmp_path):
        pass
