"""When a step does not come from a plan, the user hears why, and no error or signal is lost."""

import os
import signal
import sys
import time
from contextlib import nullcontext
from unittest import mock

import pytest
import torch
from replaying import ON_THE_FAST_PATH, eagerly
from transformers import DynamicCache, WhisperConfig, WhisperForConditionalGeneration
from transformers.models.llama import modeling_llama

from coquant.runtime.replay.plan import ReplayPlan
from coquant.runtime.replay.step import RecordedStep
from coquant.runtime.replay.tracer import Tracer
from helpers import logits, quantized, tokens

pytestmark = ON_THE_FAST_PATH


class OwnCache(DynamicCache):
    pass


def steps(model, batch=1, count=3, cache=None, **options):
    cache = DynamicCache() if cache is None else cache
    logits(model, tokens(batch, 4), cache=cache)
    for _ in range(count):
        logits(model, tokens(batch, 1), cache=cache, **options)
    return cache


@pytest.mark.parametrize(
    "reason, run",
    [
        ("OwnCache", lambda model: steps(model, cache=OwnCache())),
        ("two-dimensional", lambda m: steps(m, attention_mask=torch.ones(1, 1, 1, 1).bool())),
        ("argument note", lambda model: steps(model, note=[])),
        ("gradients", lambda model: model(tokens(1, 1), cache=steps(model))),
        ("autocast", torch.autocast("cpu")(lambda model: steps(model))),
    ],
    ids=["cache", "mask", "argument", "gradients", "autocast"],
)
def test_an_eager_step_says_why_once(reason, run, model):
    with eagerly():
        run(model)
    with pytest.warns(UserWarning, match=f"decodes in eager.*{reason}") as caught:
        run(model)
        run(model)
    assert len(caught) == 1


def test_a_float_cache_on_another_attention_says_so(llama):
    model = quantized(llama, kv_cache=False)
    model.set_attn_implementation("eager")
    with pytest.warns(UserWarning, match="looks into its cache"):
        steps(model)


def test_a_failed_replay_raises_and_keeps_the_cache(model):
    cache = steps(model)
    with (
        mock.patch.object(ReplayPlan, "replay", side_effect=MemoryError),
        pytest.raises(MemoryError),
    ):
        logits(model, tokens(1, 1), cache=cache)
    assert cache.get_seq_length() == 4 + 3


def test_a_patched_function_runs_at_every_step(model, monkeypatch):
    calls, rotate = [], modeling_llama.rotate_half
    monkeypatch.setattr(modeling_llama, "rotate_half", lambda x: (rotate(x), calls.append(1))[0])
    with pytest.warns(UserWarning, match="it calls .*test_a_patched_function"):
        steps(model)
    assert len(calls) == (1 + 3) * 2 * 2


def test_a_debuggers_trace_function_is_left_alone(model, replays):
    with mock.patch.object(sys, "settrace", side_effect=AssertionError):
        steps(model)
    assert len(replays) == 2


@pytest.mark.parametrize("raises", [False, True])
def test_a_signal_while_recording_reaches_its_handler(raises, model, replays, monkeypatch):
    seen, record = [], Tracer.run

    def handler(*_):
        seen.append(torch.ones(2).sum().item())  # which a recording would refuse
        if raises:
            raise TimeoutError

    def signalled(plan, function):
        def run():
            os.kill(os.getpid(), signal.SIGUSR1)
            deadline = time.monotonic() + 10
            while not seen and time.monotonic() < deadline:
                time.sleep(0.001)

        return record(plan, lambda: (run(), function())[1])

    monkeypatch.setattr(
        "coquant.runtime.user_code.LIBRARIES", mock.MagicMock(__contains__=lambda *_: True)
    )
    before = signal.signal(signal.SIGUSR1, handler)
    try:
        expected = pytest.raises(TimeoutError) if raises else nullcontext()
        with mock.patch.object(Tracer, "run", signalled), expected:
            steps(model, count=1)
    finally:
        signal.signal(signal.SIGUSR1, before)
    steps(model)
    assert seen == [2] and len(replays) == (2 if raises else 3)


@pytest.fixture
def recordings():
    with mock.patch.object(
        RecordedStep, "record", autospec=True, side_effect=RecordedStep.record
    ) as spy:
        yield spy


def test_a_servers_batch_sizes_are_each_recorded_once(model, recordings, replays):
    for batch in [*range(1, 9)] * 3:
        steps(model, batch, count=1)
    assert recordings.call_count == 8 and len(replays) == 16


def test_shapes_that_never_return_are_seldom_recorded(model, recordings):
    with pytest.warns(UserWarning, match="change too often"):
        for batch in range(1, 41):
            steps(model, batch, count=2)
    assert recordings.call_count <= 11


def test_whisper_still_transcribes_after_refusing_word_times():
    sizes = {"encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 64, "decoder_ffn_dim": 64}
    ids = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "decoder_start_token_id": 1}
    shapes = {"d_model": 48, "vocab_size": 99, "num_mel_bins": 8, "max_source_positions": 20}
    config = WhisperConfig(begin_suppress_tokens=None, **sizes, **ids, **shapes)
    sound = torch.randn(8, 8, 40)
    model = quantized(
        WhisperForConditionalGeneration(config).eval(), data={"input_features": sound}
    )
    model.generation_config.alignment_heads = [[0, 0]]
    model.generation_config.no_timestamps_token_id = 98
    before = model.generate(sound[:1], max_new_tokens=5)
    with pytest.raises(ValueError, match="kv_cache=False"):
        model.generate(sound[:1], max_new_tokens=5, return_token_timestamps=True)
    assert torch.equal(model.generate(sound[:1], max_new_tokens=5), before)
