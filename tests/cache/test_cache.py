import copy

import pytest
import torch
from tie_free import assert_same_everywhere, tie_free_tokens
from transformers import DynamicCache, StaticCache

import coquant
from helpers import distance, logits, quantized, tiny, tokens


@pytest.fixture(scope="module", params=["Llama 3", "Gemma 2", "GPT-2"])
def model(request):
    return quantized(tiny(request.param))


def generate(model, ids, **options):
    options = {
        "attention_mask": torch.ones_like(ids),
        "max_new_tokens": 10,
        "do_sample": False,
    } | options
    return model.generate(ids, **options)


def test_decoding_agrees_with_one_pass_and_with_no_cache(model):
    ids, cache = tie_free_tokens(model, 2, 20), DynamicCache(config=model.config)
    steps = [logits(model, part, cache=cache) for part in ids.split([5, 1, 1, 4, *[1] * 9], 1)]
    assert_same_everywhere(torch.cat(steps, 1), logits(model, ids))
    assert torch.equal(logits(model, ids, use_cache=False), logits(model, ids))


def test_a_lone_token_reaches_the_same_experts():
    model = quantized(tiny("Qwen3-MoE"))
    ids, cache = tie_free_tokens(model, 1, 8), DynamicCache(config=model.config)
    steps = [logits(model, token, cache=cache) for token in ids.split(1, 1)]
    assert_same_everywhere(torch.cat(steps, 1), logits(model, ids))


def test_a_padded_row_agrees_with_the_row_alone(model):
    ids = torch.cat([tokens(2, 6), tie_free_tokens(model, 2, 14)], 1)
    mask = (torch.arange(20) >= 6).expand(2, -1).long()
    padded = logits(model, ids, attention_mask=mask, position_ids=(mask.cumsum(1) - 1).clamp(min=0))
    assert_same_everywhere(padded[:, 6:], logits(model, ids[:, 6:]))
    assert torch.equal(
        generate(model, ids, attention_mask=mask)[:, 20:23], generate(model, ids[:, 6:])[:, 14:17]
    )


@pytest.mark.parametrize("options", [{"num_beams": 3}, {"do_sample": True}, {}], ids=str)
def test_searching_with_the_cache_finds_what_recomputing_does(model, options):
    results = []
    for use_cache in (True, False):
        torch.manual_seed(0)
        results.append(generate(model, tokens(2, 6), use_cache=use_cache, **options))
    assert torch.equal(*results)


def test_speculation_and_a_static_cache_change_nothing(model):
    ids = tokens(1, 4).repeat(1, 3)
    for options in (
        {"prompt_lookup_num_tokens": 3},
        {"assistant_model": tiny(seed=3)},
        {"cache_implementation": "static"},
        {"cache_implementation": "static", "prefill_chunk_size": 5},
    ):
        assert torch.equal(generate(model, ids, **options), generate(model, ids)), options


def test_a_second_turn_and_a_reset(model):
    with torch.inference_mode():
        first = generate(model, tokens(1, 70), return_dict_in_generate=True)
    ids = torch.cat([first.sequences, tokens(1, 3, seed=2)], 1)
    assert torch.equal(generate(model, ids, cache=first.cache), generate(model, ids))
    first.cache.reset()
    assert torch.equal(logits(model, ids, cache=first.cache), logits(model, ids))


def test_rows_are_written_once_and_in_place(packed_llama):
    cache = packed_llama(tokens(1, 200)).cache
    before, addresses = cache.layers[0].keys.clone(), set()
    for step in tokens(1, 12).split(1, 1):
        logits(packed_llama, step, cache=cache)
        addresses.add(cache.layers[0].keys.data_ptr())
    assert torch.equal(cache.layers[0].keys[:, :, :200], before) and len(addresses) <= 4


@pytest.mark.parametrize("how", ["shallow copy", "crop"])
def test_a_tensor_that_was_handed_out_never_changes(model, how):
    cache = DynamicCache()
    for part in tokens(2, 200).split([198, 1, 1], 1):
        logits(model, part, cache=cache)
    alone, fork = copy.deepcopy(cache), copy.copy(cache)
    fork.layers = [copy.copy(layer) for layer in cache.layers]
    if how == "crop":
        fork.crop(-2)
    first, second, third = tokens(2, 3, seed=5).split(1, 1)
    logits(model, first, cache=alone)
    logits(model, first, cache=cache)
    logits(model, second, cache=fork)
    for layer, expected in zip(cache.layers, alone.layers, strict=True):
        assert torch.equal(layer.keys, expected.keys) and torch.equal(layer.values, expected.values)
    assert torch.equal(logits(model, third, cache=cache), logits(model, third, cache=alone))


@pytest.mark.parametrize("width, saving", [(64, 2.8), (128, 3.1)])
def test_real_bytes_against_fp16(width, saving):
    model = quantized(tiny(head_dim=width, num_hidden_layers=1))
    cache = model(tokens(1, 200)).cache
    for length in range(201, 210):
        logits(model, tokens(1, 1), cache=cache)
        held = sum(
            t.untyped_storage().nbytes() for t in (cache.layers[0].keys, cache.layers[0].values)
        )
        assert 2 * 2 * length * width * 2 / held >= saving
    assert coquant.footprint(model).cache_bytes_per_token == 2 * 2 * cache.layers[0].keys.shape[3]


def test_a_history_large_enough_for_its_own_mapping(packed_llama):
    ids, fast = tokens(16, 200), coquant.compile(packed_llama, backend="aot_eager")
    expected = generate(packed_llama, ids, cache_implementation="static")
    with torch.inference_mode():
        assert torch.equal(generate(packed_llama, ids), expected)
    assert (generate(fast, ids) == expected).all(1).sum() >= 14  # a code may round the other way


def test_a_huge_key_bias_costs_nothing():
    def loss(bias):
        original = tiny(
            "Qwen2", head_dim=64, rope_parameters={"rope_type": "default", "rope_theta": 1e6}
        )
        for layer in original.model.layers:
            layer.self_attn.k_proj.bias.data[31::64] += bias  # in the pair that rotates slowest
        return distance(
            logits(quantized(original), tokens(8, seed=1)), logits(original, tokens(8, seed=1))
        )

    assert loss(600 / 2**0.5) < 1.05 * loss(0)


def test_kv_cache_false_keeps_floats(llama):
    assert quantized(llama, kv_cache=False)(tokens()).cache.layers[0].keys.dtype == torch.float32


def test_a_static_cache_allocated_for_floats(packed_llama):
    cache = StaticCache(packed_llama.config, 32)
    cache.early_initialization(2, 2, 16, torch.float32, torch.device("cpu"))
    ids = tie_free_tokens(packed_llama, 2, 12)
    assert_same_everywhere(logits(packed_llama, ids, cache=cache), logits(packed_llama, ids))
    assert cache.layers[0].keys.dtype == torch.uint8


def test_what_cannot_be_served_says_so(llama, packed_llama):
    with pytest.raises(ValueError, match="holds float keys"):
        packed_llama(tokens(), cache=llama(tokens()).cache)
    with pytest.raises(ValueError, match="returns no weights"):
        copy.deepcopy(packed_llama)(tokens(), output_attentions=True)  # which leaves hooks on it
    model = copy.deepcopy(packed_llama)
    model.config._attn_implementation = "sdpa"
    with pytest.raises(ValueError, match="cannot read"):
        model(tokens())
