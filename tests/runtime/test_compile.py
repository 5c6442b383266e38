import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from tie_free import assert_same_everywhere, tie_free_tokens
from torch._dynamo.testing import CompileCounterWithBackend
from transformers import CompileConfig, DynamicCache, StaticCache

import coquant
from changes import CHANGES, USERS_CODE, Counting, last
from coquant.tensor import subspace_tensor
from helpers import logits, mixed_widths, quantized, tiny, tokens

GREEDY = {"max_new_tokens": 8, "do_sample": False}


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch._dynamo.reset()


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
@torch._dynamo.config.patch(error_on_recompile=True)
def test_plain_compile_is_one_graph_for_every_length(backend):
    model = quantized(tiny(num_hidden_layers=1))
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend=backend)
    tie_free = tie_free_tokens(model, 3, 24)
    for length in (9, 17, 24):
        ids = tie_free[:, :length].clone()
        assert_same_everywhere(compiled(ids).logits.detach(), logits(model, ids))  # with gradients


def test_plain_compile_holds_a_static_cache(packed_llama):
    counter = CompileCounterWithBackend("aot_eager")
    step = torch.compile(packed_llama, fullgraph=True, backend=counter)
    ids, cache = tie_free_tokens(packed_llama, 1, 12), StaticCache(packed_llama.config, 16)
    logits(packed_llama, ids[:, :8], cache=cache)
    got = torch.cat([logits(step, token, cache=cache) for token in ids[:, 8:].split(1, 1)], 1)
    assert_same_everywhere(got, logits(packed_llama, ids)[:, 8:])
    assert counter.frame_count == 1


def unlike_blocks():
    """All are packed alike, but for one that has no reflector."""
    model = quantized(float_model := tiny(num_hidden_layers=4), "paper")
    model.model.layers[1].mlp = quantized(float_model, "quik").model.layers[1].mlp
    return model


def test_generate_runs_two_graphs_for_each_form_of_block_at_every_length():
    model = unlike_blocks()
    graphs, runs = [], []

    def backend(graph, _inputs):
        graphs.append(graph)
        return lambda *args: (runs.append(graph), graph(*args))[1]

    fast = coquant.compile(model, backend=backend, fullgraph=True)
    for length in (5, 11, 130):
        assert torch.equal(
            fast.generate(tokens(1, length), **GREEDY), model.generate(tokens(1, length), **GREEDY)
        )
    assert len(graphs) == 2 * 2 and len(runs) == 3 * 8 * 4  # prefill and decoding


@pytest.mark.parametrize("family", ["Llama 3", "Mistral"])
def test_every_kind_of_search_on_the_compiled_model(family):
    model = quantized(tiny(family), "paper")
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
        quantized(tiny(num_hidden_layers=6), "paper", kv_cache=False),
        CompileCounterWithBackend("eager"),
    )
    got = coquant.compile(model, backend=counter).generate(tokens(1, 5), **GREEDY)
    assert torch.equal(got, model.generate(tokens(1, 5), **GREEDY)) and counter.frame_count <= 4


@pytest.mark.slow
@pytest.mark.parametrize("alike", [False, True])
def test_inductor_runs_prompts_and_steps(llama, alike, monkeypatch):
    monkeypatch.setenv("COQUANT_FAST_PATH", "0")  # or plans would take the steps
    model = quantized(llama, "paper") if alike else mixed_widths(llama)
    fast, tie_free = coquant.compile(model, fullgraph=True), tie_free_tokens(model, 1, 13)
    ids, *steps = (part.clone() for part in tie_free.split([9, 1, 1, 1, 1], 1))
    cache = DynamicCache(config=fast.config)
    got = torch.cat([logits(fast, part, cache=cache) for part in (ids, *steps)], 1)
    assert_same_everywhere(got, logits(model, tie_free))
    with torch.profiler.profile() as profile:
        logits(fast, ids)
    counts = {event.key: event.count for event in profile.key_averages()}
    assert counts["coquant::project_quantize"] == 2 * 4
    assert counts["coquant::product"] == (2 * 4 if alike else 13)


def slow_but_for(*quick):
    return [
        name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in CHANGES
    ]


@pytest.mark.parametrize("change", slow_but_for("state dict", "adapter"))
def test_a_change_after_compiling_takes_effect(change, packed_llama):
    model = copy.deepcopy(packed_llama)
    fast = coquant.compile(model, backend="eager", fullgraph=True)
    before = logits(fast)
    with torch.no_grad():
        CHANGES[change](fast)
    assert torch.equal(logits(fast), logits(model))
    assert not torch.equal(logits(fast).float(), before)


@pytest.mark.parametrize("kind", ["hook", "pre-hook", "forward"])
def test_a_hook_on_one_block_is_neither_dropped_nor_shared(kind, packed_llama):
    model = copy.deepcopy(packed_llama)
    logits(fast := coquant.compile(model, disable=True))
    USERS_CODE[kind](last(model).mlp, Counting())
    Counting.calls[:] = [None]
    with pytest.warns(UserWarning, match="runs uncompiled"):
        got = logits(fast)
    Counting.calls[:] = [None]
    assert torch.equal(got, logits(model))


def test_threads_and_copies_after_a_refused_call(llama):
    packed_llama = quantized(llama, "paper")  # whose blocks share their graphs
    fast, rows = (
        coquant.compile(copy.deepcopy(packed_llama), backend="eager"),
        tokens(3, 9).split(1),
    )
    with pytest.raises(ValueError, match="no weights"):
        fast(rows[0], output_attentions=True)
    expected = torch.cat([packed_llama.generate(row, **GREEDY) for row in rows])
    with ThreadPoolExecutor(3) as pool:
        got = pool.map(lambda row: fast.generate(row, **GREEDY), rows)
    assert torch.equal(torch.cat(list(got)), expected)
    untraced = coquant.compile(copy.deepcopy(packed_llama), disable=True)
    for wrapper in (
        copy.deepcopy(untraced),
        pickle.loads(pickle.dumps(untraced)),
    ):
        assert torch.equal(logits(wrapper), logits(packed_llama))


def test_hidden_states_and_gradients_come_from_the_eager_model(packed_llama):
    model = copy.deepcopy(packed_llama)
    fast, ids = coquant.compile(model, disable=True), tokens(1, 9)
    logits(fast, ids)
    got, expected = (m(ids, output_hidden_states=True).hidden_states for m in (fast, model))
    torch.testing.assert_close(got, expected, rtol=0, atol=0)
    assert not fast(ids).logits.requires_grad and fast.train()(ids).logits.requires_grad


def test_generate_may_compile_the_twin_again_as_it_does_on_a_gpu(packed_llama):
    config = CompileConfig(backend="eager", mode=None)
    config._compile_all_devices = True
    fast, ids = coquant.compile(packed_llama, backend="eager"), tokens(1, 5)
    got = fast.generate(ids, cache_implementation="static", compile_config=config, **GREEDY)
    assert torch.equal(got, packed_llama.generate(ids, **GREEDY))


def test_a_compiled_twin_saves(packed_llama, tmp_path):
    coquant.compile(packed_llama).save_pretrained(tmp_path)
    assert torch.equal(logits(coquant.load(tmp_path)), logits(packed_llama))


def test_changed_code_changes_the_cache_key(packed_llama, monkeypatch):
    weight = packed_llama.lm_head.weight
    before = weight._stable_hash_for_caching()
    monkeypatch.setattr(subspace_tensor, "code_version", lambda: "later")
    assert weight._stable_hash_for_caching() != before


def test_a_forward_pass_set_on_the_model_is_not_dropped(packed_llama):
    model = copy.deepcopy(packed_llama)
    model.forward = lambda ids: -ids
    with pytest.warns(UserWarning, match="runs uncompiled, because its forward"):
        assert coquant.compile(model)(5) == -5


def test_a_float_model_is_refused(llama):
    with pytest.raises(ValueError, match="takes a quantized model"):
        coquant.compile(llama)
