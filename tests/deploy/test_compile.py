import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from transformers import StaticCache

import coquant
from coquant.tensor import subspace_tensor
from helpers import EIGHT_BITS, distance, logits, quantized, tiny, tokens

GREEDY = {"max_new_tokens": 8, "do_sample": False}


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch._dynamo.reset()


@torch._dynamo.config.patch(error_on_recompile=True)
def test_plain_compile_is_one_graph_for_every_length():
    model = quantized(tiny(num_hidden_layers=1), **EIGHT_BITS)
    compiled = torch.compile(model, fullgraph=True, dynamic=True)
    for length in (9, 17, 40):
        ids = tokens(3, length)
        assert (
            distance(compiled(ids).logits.detach(), logits(model, ids)) < 0.02
        )  # gradients are on


def test_plain_compile_holds_a_static_cache(packed_llama):
    counter = CompileCounterWithBackend("aot_eager")
    step = torch.compile(packed_llama, fullgraph=True, backend=counter)
    ids, cache = tokens(1, 12), StaticCache(packed_llama.config, 16)
    logits(packed_llama, ids[:, :8], cache=cache)
    got = torch.cat([logits(step, token, cache=cache) for token in ids[:, 8:].split(1, 1)], 1)
    assert distance(got, logits(packed_llama, ids)[:, 8:]) < 0.02 and counter.frame_count == 1


def test_generate_runs_two_graphs_for_every_block_and_length():
    model = quantized(tiny(num_hidden_layers=4, hidden_size=128, intermediate_size=352))
    assert len({layer.mlp.up_proj.weight._format.high for layer in model.model.layers}) > 1
    graphs, runs = [], []

    def backend(graph, _inputs):
        graphs.append(graph)
        return lambda *args: (runs.append(graph), graph(*args))[1]

    fast = coquant.compile(model, backend=backend, fullgraph=True)
    for length in (5, 11, 130):
        assert torch.equal(
            fast.generate(tokens(1, length), **GREEDY), model.generate(tokens(1, length), **GREEDY)
        )
    assert len(graphs) == 2 and len(runs) == 3 * 8 * 4  # prefill and decoding


@pytest.mark.parametrize("family", ["Llama 3", "Mistral"])
def test_every_kind_of_search_on_the_compiled_model(family):
    model = quantized(tiny(family))
    fast, ids = coquant.compile(model, backend="eager"), tokens(1, 4).repeat(1, 3)
    for options in (
        {"num_beams": 2},
        {"prompt_lookup_num_tokens": 2},
        {"cache_implementation": "static"},
        {"use_cache": False},
    ):
        assert torch.equal(
            fast.generate(ids, **GREEDY, **options), model.generate(ids, **GREEDY, **options)
        )


def test_a_float_cache_does_not_compile_each_block():
    model, counter = (
        quantized(tiny(num_hidden_layers=6), kv_cache=False),
        CompileCounterWithBackend("eager"),
    )
    got = coquant.compile(model, backend=counter).generate(tokens(1, 5), **GREEDY)
    assert torch.equal(got, model.generate(tokens(1, 5), **GREEDY)) and counter.frame_count <= 4


def test_inductor_runs_our_passes(llama):
    model, ids = quantized(llama, **EIGHT_BITS), tokens(1, 9)
    fast = coquant.compile(model, fullgraph=True)
    output = fast.generate(ids, return_dict_in_generate=True, output_logits=True, **GREEDY)
    assert distance(torch.stack(output.logits, 1), logits(model, output.sequences)[:, 8:-1]) < 0.02
    with torch.profiler.profile() as profile:
        logits(fast, ids)
    counts = {event.key: event.count for event in profile.key_averages()}
    assert counts["coquant::project_quantize"] == counts["coquant::product"] == 2 * 4


def test_a_compiled_twin_saves(packed_llama, tmp_path):
    coquant.compile(packed_llama).save_pretrained(tmp_path)
    assert torch.equal(logits(coquant.load(tmp_path)), logits(packed_llama))


def test_changed_code_changes_the_cache_key(packed_llama, monkeypatch):
    weight = packed_llama.lm_head.weight
    before = weight._stable_hash_for_caching()
    monkeypatch.setattr(subspace_tensor, "code_version", lambda: "later")
    assert weight._stable_hash_for_caching() != before


def test_a_float_model_is_refused(llama):
    with pytest.raises(ValueError, match="takes a quantized model"):
        coquant.compile(llama)
