"""What `coquant.compile` does for a GPU's sake, with mocks where the GPU would be."""

import re
from unittest import mock

import pytest
import torch
from transformers import DynamicCache, StaticCache
from transformers.cache_utils import CacheLayerMixin

import coquant
from coquant.runtime import cuda_graphs
from coquant.runtime.blocks import OneLayer
from helpers import quantized, tiny, tokens


@torch.no_grad()
def decode(model, cache):
    return torch.cat([model(x, cache=cache).logits for x in tokens(1, 6).split([4, 1, 1], 1)], 1)


@pytest.fixture
def offloaded(monkeypatch):
    """Makes caches that note each wait and copy."""
    events, streams = [], mock.MagicMock()
    streams.computing.wait_stream = lambda _: events.append("computing waits")
    streams.copying.wait_stream = lambda _: events.append("copying waits")
    monkeypatch.setattr(torch.cuda, "default_stream", lambda _: streams.computing)

    def make(model):
        with mock.patch.object(torch, "Stream", lambda: streams.copying):
            cache = DynamicCache(config=model.config, offloading=True)
        for name in ("prefetch", "offload"):

            def note(layer, name=name):
                events.append((name, cache.layers.index(layer), layer.get_seq_length()))

            monkeypatch.setattr(CacheLayerMixin, name, note)
        events.clear()
        return cache

    return make, events


def test_an_offloaded_cache_moves_as_in_eager_and_outside_the_graphs(packed_llama, offloaded):
    torch._dynamo.reset()
    (make, events), graphs = offloaded, []
    expected, expected_events = decode(packed_llama, make(packed_llama)), [*events]
    wrapper = coquant.compile(
        packed_llama, backend=lambda g, _: graphs.append(g) or g, fullgraph=True
    )
    assert torch.equal(decode(wrapper, make(wrapper)), expected)
    if "copying waits" not in expected_events:  # older transformers lack this wait; we never do
        assert events.count("copying waits") == events.count("computing waits")
        events = [event for event in events if event != "copying waits"]
    assert events == expected_events and ("offload", 1, 6) in events
    assert len(graphs) == 2 * 2  # for each block, the prompt and the steps


@pytest.mark.parametrize(
    "cache, replays",
    [
        (lambda config: StaticCache(config, max_cache_len=8), [False, True, True]),
        (lambda config: DynamicCache(config=config), [False] * 3),
    ],
)
def test_cuda_graphs_replay_only_steps_on_a_static_cache(packed_llama, monkeypatch, cache, replays):
    events = []

    def compile(function, options, **_):
        return lambda *args: events.append(options["triton.cudagraphs"]) or function(*args)

    monkeypatch.setenv("COQUANT_FAST_PATH", "0")
    monkeypatch.setattr(torch, "compile", compile)
    monkeypatch.setattr(torch.compiler, "cudagraph_mark_step_begin", lambda: events.append("step"))
    got = decode(coquant.compile(packed_llama, mode="reduce-overhead"), cache(packed_llama.config))
    assert torch.equal(got, decode(packed_llama, cache(packed_llama.config)))
    assert events == [event for replay in replays for event in ("step", replay, replay)]


def test_decoding_without_the_cuda_graphs_that_were_asked_for_warns(packed_llama):
    layer = StaticCache(packed_llama.config, max_cache_len=8).layers[0]
    token = torch.empty(1, 1, 64, device="meta")
    with pytest.warns(UserWarning, match="need a static cache that is neither offloaded"):
        assert not cuda_graphs._can_replay((token,), {"cache": OneLayer(layer, True)})


@torch.no_grad()
def test_a_step_of_experts_is_one_graph_with_no_read_on_the_host(monkeypatch):
    """The launches themselves are checked in tests/kernels."""
    pytest.importorskip("triton")
    torch._dynamo.reset()
    model, graphs = quantized(tiny("Mixtral", num_hidden_layers=1)), []
    monkeypatch.setattr("coquant.models.routing.gpu_kernels", lambda _: True)
    monkeypatch.setattr("coquant.kernels.triton.experts.launch", lambda *_, **__: None)
    wrapper = coquant.compile(model, backend=lambda g, _: graphs.append(g) or g, fullgraph=True)
    wrapper(tokens(1, 1))
    (graph,) = graphs
    assert graph.code.count("torch.ops.coquant_triton.routed_linear") == 2
    assert not re.search(r"torch\.where|nonzero|unique|tolist|\.item", graph.code)
