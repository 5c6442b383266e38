"""Decoding steps from a tape. The eager model fills the cache, so that nothing is compiled."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import coquant
from coquant.deploy import compiling
from helpers import EIGHT_BITS, FAMILIES, agree, distance, logits, quantized, tiny, tokens

pytestmark = pytest.mark.skipif(
    coquant.kernels.backend() == "reference", reason="tapes need the C++ kernels"
)
UNTAPED = {"Falcon", "Mixtral", "Qwen3-MoE"}  # a sum in place, and routing by value


@pytest.fixture
def compiler_calls(monkeypatch):
    """The blocks that went to the compiler, which runs them eagerly here."""
    calls = []

    def run(block, args, kwargs):
        calls.append(block)
        return compiling._run(block, args, kwargs)

    monkeypatch.setattr(torch, "compile", lambda *_, **__: run)
    return calls


@torch.no_grad()
def decode(model, stepper, ids, mask=None, prompt=4):
    def options(stop):
        return {} if mask is None else {"attention_mask": mask[:, :stop]}

    cache = model(ids[:, :prompt], **options(prompt)).cache
    steps = range(prompt, ids.shape[1])
    return torch.cat(
        [logits(stepper, ids[:, [i]], cache=cache, **options(i + 1)) for i in steps], 1
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_a_tape_gives_the_eager_logits(family, compiler_calls):
    model = quantized(tiny(family), **EIGHT_BITS)
    fast, padded = coquant.compile(model), (torch.arange(14) >= torch.arange(3)[:, None]).long()
    for ids, mask in (tokens(1, 14), None), (tokens(3, 14), padded), (tokens(1, 44, seed=2), None):
        assert agree(decode(model, fast, ids, mask), decode(model, model, ids, mask), 0.02)
    assert bool(compiler_calls) == (family in UNTAPED)


def test_a_taped_block_has_four_quantizers_and_four_products(packed_llama):
    fast, cache = coquant.compile(packed_llama), packed_llama(tokens(1, 4)).cache
    logits(fast, tokens(1, 1), cache=cache)
    with torch.profiler.profile() as profile:
        logits(fast, tokens(1, 1), cache=cache)
    counts = {event.key: event.count for event in profile.key_averages()}
    assert counts["coquant::project_quantize"] == counts["coquant::product"] == 2 * 4
    assert counts["coquant_tape::replay"] == 2


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision(dtype, compiler_calls):
    model, ids = quantized(tiny(), **EIGHT_BITS).to(dtype), tokens(2, 12)
    got = decode(model, coquant.compile(model), ids)
    assert got.dtype == dtype and distance(got, decode(model, model, ids)) < 0.04
    assert not compiler_calls


def test_modes_copies_and_threads_change_nothing():
    with torch.inference_mode():
        model, inputs = quantized(tiny("Qwen3")), tokens(4, 24).split(1)
        fast = coquant.compile(model)
        expected = torch.cat([decode(model, fast, ids) for ids in inputs])
    for twin in fast, copy.deepcopy(fast):
        with ThreadPoolExecutor(4) as pool:
            got = list(pool.map(decode, [model] * 4, [twin] * 4, inputs))
        assert torch.equal(torch.cat(got), expected)


@pytest.mark.parametrize(
    "factor",
    [
        lambda _hidden, mask: mask.shape[-1] / 8,
        lambda _hidden, mask: mask.float().mean(),
        lambda hidden, _mask: hidden.flatten().tolist()[0],
    ],
    ids=["length", "mask", "value"],
)
def test_what_changes_between_steps_is_never_frozen(factor, compiler_calls):
    model, mask = quantized(tiny(num_hidden_layers=1), **EIGHT_BITS), torch.ones(2, 12).long()
    block, mask[0, 0] = model.model.layers[0], 0

    class Peeking(type(block)):
        def forward(self, hidden, **options):
            return super().forward(hidden * factor(hidden, options["attention_mask"]), **options)

    block.__class__ = Peeking
    got = decode(model, coquant.compile(model), tokens(2, 12), mask)
    assert agree(got, decode(model, model, tokens(2, 12), mask), 0.02) and len(compiler_calls) == 8


def test_a_hook_sees_every_step(compiler_calls):
    model, seen = quantized(tiny(num_hidden_layers=1)), []
    model.model.layers[0].mlp.register_forward_hook(lambda *_: seen.append(None))
    decode(model, coquant.compile(model), tokens(1, 10))
    assert len(seen) == 1 + 6


def test_moved_memory_is_not_read():
    model = quantized(tiny(num_hidden_layers=1))
    decode(model, fast := coquant.compile(model), tokens(1, 6))
    model.model.layers[0].input_layernorm.share_memory()
    with pytest.raises(RuntimeError, match="call coquant.compile again"):
        decode(model, fast, tokens(1, 6))
    assert decode(model, coquant.compile(model), tokens(1, 6)).isfinite().all()
