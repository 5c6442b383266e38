"""A replayed step must give the bits of the eager one, so every comparison here is exact."""

import copy
import inspect
import pickle
import platform
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import pytest
import torch
from replaying import ON_THE_FAST_PATH, eagerly
from tie_free import assert_same_everywhere, tie_free_tokens
from torch import nn
from transformers import BartConfig, BartForConditionalGeneration, StaticCache, pipeline
from transformers.models.llama.modeling_llama import LlamaRMSNorm

import coquant
from bench.lib.tiny_models import tiny_model
from changes import CHANGES, USERS_CODE, Counting, add_lora, last
from coquant.runtime.replay.native import has_atens_mean
from coquant.runtime.replay.plan import ReplayPlan
from coquant.runtime.replay.step import RecordedStep
from coquant.runtime.replay.tracer import Tracer
from helpers import FAMILIES, VOCABULARY, logits, quantized, tiny, tokens
from old_transformers import CACHE, FLOAT_CACHE, LONGROPE_IN_PLACE, REPLAYS_MAMBA

pytestmark = ON_THE_FAST_PATH
PADDED = (torch.arange(14) >= torch.arange(3)[:, None]).long()


@torch.no_grad()
def decode(model, ids=None, mask=None, prompt=4, positions=True, step=1, cache=None):
    """The logits of each step after the prompt."""
    ids = tokens(2, 10) if ids is None else ids

    def options(start, stop):
        given = {"position_ids": torch.arange(start, stop)[None]} if positions else {}
        return given if mask is None else given | {"attention_mask": mask[:, :stop]}

    cache = model(ids[:, :prompt], cache=cache, use_cache=True, **options(0, prompt)).cache
    starts = range(prompt, ids.shape[1], step)
    return torch.cat(
        [logits(model, ids[:, i : i + step], cache=cache, **options(i, i + step)) for i in starts],
        1,
    )


def assert_as_eager(model, *args, **kwargs):
    got = decode(model, *args, **kwargs)
    with eagerly():
        assert torch.equal(got, decode(model, *args, **kwargs))
    return got


@pytest.mark.parametrize("family", [name for name in FAMILIES if name not in FLOAT_CACHE])
def test_a_plan_gives_the_eager_bits(family, replays):
    model = quantized(tiny(family))
    for dtype in torch.float32, torch.bfloat16, torch.float16:
        replays.clear()
        assert_as_eager(model.to(dtype), tokens(3, 14), PADDED)
        assert_as_eager(model, tokens(3, 14, seed=1))
        assert len(replays) == 2 * 10 - 1


@pytest.mark.parametrize("family", ["Llama 3", "Mistral", "GPT-2"])
def test_a_float_cache_is_replayed_and_keeps_its_attention(family, replays):
    model = quantized(tiny(family), kv_cache=False)
    for dtype in torch.float32, torch.bfloat16, torch.float16:
        assert_as_eager(model.to(dtype), tokens(3, 14), PADDED)
    assert len(replays) == 3 * 9 and model.config._attn_implementation == "sdpa"


def test_a_float_cache_agrees_with_pytorchs_attention():
    model = quantized(tiny(), kv_cache=False)
    ids = tie_free_tokens(model, 2, 12)
    assert_same_everywhere(decode(model, ids), logits(model, ids)[:, 4:])


@pytest.mark.parametrize("kv_cache", [True, False])
def test_a_static_cache(llama, kv_cache, replays):
    model, ids = quantized(llama, kv_cache=kv_cache), tokens(3, 14)
    with eagerly():
        expected = decode(model, ids, PADDED, cache=StaticCache(model.config, 14))
    cache = StaticCache(model.config, 14)
    assert torch.equal(decode(model, ids, PADDED, cache=cache), expected) and len(replays) == 9
    with pytest.raises(IndexError, match="a cache of 14 rows"):
        logits(model, ids[:, :1], cache=cache, position_ids=torch.tensor([[14]]))
    assert cache.get_seq_length() == 14


@pytest.mark.parametrize("kv_cache", [True, False])
@pytest.mark.parametrize("family", ["Llama 3", "Mistral"])
def test_a_step_of_several_tokens_gives_the_bits_of_single_steps(family, kv_cache, replays):
    model, ids = quantized(tiny(family), kv_cache=kv_cache), tokens(3, 24)
    mask = (torch.arange(24) >= torch.arange(3)[:, None]).long()
    expected = decode(model, ids, mask)
    replays.clear()
    assert torch.equal(decode(model, ids, mask, step=5), expected)
    assert replays == [5, 5]  # the first is eager, and the second is recorded


@pytest.mark.parametrize(
    "kind", [pytest.param("mamba2", marks=REPLAYS_MAMBA), "qwen3_5_text", "falcon_h1"]
)
def test_recurrent_states(kind, replays):
    model = quantized(tiny_model(kind), data=tokens() % 100)
    for seed in range(2):
        assert_as_eager(model, tokens(2, 10, seed) % 100, positions=False)
    assert len(replays) == 2 * 6 - 1


@pytest.mark.parametrize("kv_cache", [True, False])
def test_one_plan_serves_an_encoder_decoder_at_every_length(kv_cache, replays):
    sizes = {"encoder_layers": 1, "decoder_layers": 2, "encoder_ffn_dim": 64, "decoder_ffn_dim": 64}
    heads = {"encoder_attention_heads": 4, "decoder_attention_heads": 4}
    config = BartConfig(vocab_size=VOCABULARY, d_model=64, init_std=0.2, **sizes, **heads)
    model = quantized(BartForConditionalGeneration(config).eval(), kv_cache=kv_cache)
    settings = {"min_new_tokens": 6, "max_new_tokens": 6, "output_logits": True}
    for length in (9, 14):
        given = {"input_ids": tokens(3, length), "attention_mask": PADDED[:, :length]}
        got = model.generate(**given, **settings, return_dict_in_generate=True).logits
        with eagerly():
            expected = model.generate(**given, **settings, return_dict_in_generate=True).logits
        assert torch.equal(torch.stack(got), torch.stack(expected))
    assert len(replays) == 2 * 5 - 1


@pytest.mark.parametrize("kind", ["gemma4_text", "gpt_oss", "qwen2_moe"])
def test_shared_keys_sinks_and_an_unused_mask(kind, replays):
    assert_as_eager(quantized(tiny_model(kind)), tokens(3, 14), PADDED)
    assert len(replays) == 9


@pytest.mark.parametrize("batch", [1, 40, 300])
def test_any_batch_with_positions_from_the_cache(batch, model, replays):
    assert_as_eager(model, tokens(batch, 12), positions=False)
    assert len(replays) == 7


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"do_sample": True},
        {"num_beams": 3},
        {"output_hidden_states": True},
        {"guidance_scale": 1.5},
    ],
    ids=str,
)
def test_generate(options, model, replays):
    def run():
        torch.manual_seed(0)
        settings = {"max_new_tokens": 12, "return_dict_in_generate": True, "output_logits": True}
        output = model.generate(tokens(1, 5), **settings, **options)
        histories = [(layer.keys, layer.values) for layer in output.cache.layers]
        return output.sequences, output.logits, output.hidden_states or (), histories

    got = run()
    with eagerly():
        torch.testing.assert_close(got, run(), rtol=0, atol=0)
    assert len(replays) >= 9


@REPLAYS_MAMBA
def test_a_model_of_recurrent_states_alone_generates(replays):
    model = quantized(tiny_model("mamba"), data=tokens() % 100)
    run = partial(
        model.generate,
        tokens(3, 6) % 100,
        attention_mask=PADDED[:, :6],
        min_new_tokens=6,
        max_new_tokens=6,
    )
    got = run()
    with eagerly():
        assert torch.equal(got, run()) and len(replays) == 4


def test_a_loaded_model_in_a_pipeline(model, tokenizer, tmp_path, replays):
    model.save_pretrained(tmp_path)
    pipeline("text-generation", coquant.load(tmp_path), tokenizer=tokenizer)("Hi", max_new_tokens=6)
    assert len(replays) == 4


@pytest.mark.parametrize("width", [5, 100, 576, 2048, 9000])
def test_a_norm_of_any_width_gives_the_eager_bits(width):
    norm, x, tracer = LlamaRMSNorm(width), torch.randn(12, width), Tracer()
    with torch.no_grad():
        plan = ReplayPlan(tracer.finish([tracer.run(partial(norm, x))]), [], [])
    (output,) = plan.results
    x.normal_()
    with plan.bound([]):
        plan.replay()
    assert torch.equal(output, norm(x)) and plan.is_native
    assert has_atens_mean(width) or width < 8 or platform.machine() != "x86_64"


def test_the_profiler_sees_each_launch(model):
    cache = model(tokens(1, 4)).cache
    logits(model, tokens(1, 1), cache=cache)
    with torch.profiler.profile() as profile:
        logits(model, tokens(1, 1), cache=cache)
    counts = {event.key: event.count for event in profile.key_averages()}
    assert counts["coquant::project_quantize"] == 2 * 4 + 1 and "coquant::linear" not in counts


def test_dropout_draws_what_it_would_draw_eagerly(model, replays):
    last(model).mlp.act_fn = nn.Dropout(0.5)
    torch.manual_seed(0)
    got = decode(model)
    torch.manual_seed(0)
    with eagerly():
        assert torch.equal(got, decode(model)) and len(replays) == 5


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_takes_effect_and_is_replayed_again(change, model, replays):
    before = decode(model)
    with torch.no_grad():
        CHANGES[change](model)
    replays.clear()
    assert not torch.equal(assert_as_eager(model).float(), before) and len(replays) >= 5


def test_switching_an_adapter(model, replays):
    plain = decode(model)
    add_lora(model)
    adapted = decode(model)
    model.disable_adapters()
    assert torch.equal(decode(model), plain)
    model.enable_adapters()
    assert torch.equal(decode(model), adapted) and len(replays) == 4 * 5


def test_memory_that_has_moved_is_not_read(model):
    expected = decode(model)
    last(model).mlp.up_proj.weight.low_codes.share_memory_()
    assert torch.equal(decode(model), expected)


@pytest.mark.parametrize("kind", USERS_CODE)
def test_the_users_code_runs_once_at_every_step(kind, model):
    decode(model)
    USERS_CODE[kind](last(model).mlp, Counting())
    Counting.calls.clear()
    with pytest.warns(UserWarning, match="decodes in eager") as caught:
        got = decode(model)
    assert len(Counting.calls) == 1 + 6 and len(caught) == 1
    Counting.calls.clear()
    with eagerly():
        assert torch.equal(got, decode(model))


def test_a_patched_class_or_function_takes_effect(model, monkeypatch):
    from transformers.models.llama import modeling_llama

    for owner, name, patch in (
        (modeling_llama, "rotate_half", torch.neg),
        (nn.functional, "silu", torch.tanh),
        (modeling_llama.LlamaMLP, "forward", nn.Identity.forward),
    ):
        before = decode(model)
        monkeypatch.setattr(owner, name, patch)
        assert not torch.equal(assert_as_eager(model), before)


def test_hooks_on_the_model_and_on_every_module(model, replays):
    seen = []
    with model.register_forward_hook(lambda *_: seen.append(None)):
        decode(model)
    assert len(seen) == 1 + 6 and len(replays) == 5
    hook = nn.modules.module.register_module_forward_hook(lambda module, *_: seen.append(module))
    with hook, pytest.warns(UserWarning, match="every module"):
        decode(model)
    assert seen.count(model.lm_head) == 1 + 6 and len(replays) == 5
    decode(model)
    assert len(replays) == 10


@pytest.mark.parametrize(
    "factor",
    [
        lambda _x, mask, _cache: mask.shape[-1] / 8,
        lambda _x, mask, _cache: 2 if mask.shape[-1] == 7 else 1,
        lambda _x, mask, _cache: mask.float().mean(),
        lambda _x, _mask, cache: int(cache.get_seq_length()) / 8,
        lambda _x, _mask, cache: cache.get_seq_length() / 8,
        lambda _x, _mask, cache: 2 if cache.get_seq_length() > 6 else 1,
        lambda _x, _mask, cache: cache.layers[0].keys.size(2) / 8 if cache.is_initialized else 1,
        lambda x, _mask, _cache: x.flatten().tolist()[0],
        lambda x, _mask, _cache: 2 if x.sum() > 0 else 1,
        lambda x, _mask, _cache: x[x > 0].mean(),
    ],
)
def test_what_changes_between_steps_is_never_frozen(factor, model, monkeypatch):
    """As it would be in a library's model, whose code a plan does follow."""
    monkeypatch.setattr(
        "coquant.runtime.user_code.LIBRARIES", mock.MagicMock(__contains__=lambda *_: True)
    )
    block = model.model.layers[0]

    class Peeking(type(block)):
        def forward(self, x, **options):
            scale = factor(x, options["attention_mask"], options[CACHE])
            return super().forward(x * scale, **options)

    block.__class__ = Peeking
    with warnings.catch_warnings(action="ignore"):
        assert_as_eager(model, tokens(3, 14), PADDED)


def test_rotary_frequencies_that_change_with_the_length():
    rope = {"rope_type": "dynamic", "factor": 2.0, "rope_theta": 1e4}
    model = quantized(tiny(max_position_embeddings=8, rope_parameters=rope), data=tokens(64, 8))
    with warnings.catch_warnings(action="ignore"):
        assert_as_eager(model, tokens(2, 16))


def test_longrope_is_replayed_across_its_switch(replays):
    factors = {"short_factor": [1.0] * 8, "long_factor": [3.0] * 8}
    rope = {"rope_type": "longrope", "rope_theta": 1e4, "original_max_position_embeddings": 8}
    model = quantized(tiny(rope_parameters=rope | factors), data=tokens(64, 8))
    assert_as_eager(model, tokens(2, 16))
    assert len(replays) == (11 if LONGROPE_IN_PLACE else 3)


def test_a_bad_token_raises_and_leaves_the_cache_as_it_was(model):
    ids, expected = tokens(2, 10), decode(model)
    for own in model, copy.deepcopy(model):  # from a plan, and while recording one
        given = {"cache": own(ids[:, :4]).cache, "position_ids": torch.tensor([[4]])}
        with pytest.raises(IndexError, match="outside the vocabulary"):
            logits(own, torch.full((2, 1), VOCABULARY), **given)
        assert torch.equal(logits(own, ids[:, 4:5], **given), expected[:, :1])


def test_an_output_is_not_overwritten_by_the_next_step(model):
    cache = model(tokens(1, 4)).cache
    outputs = [logits(model, token, cache=cache) for token in tokens(1, 4).split(1, 1)]
    assert len({output.sum().item() for output in outputs}) == 4


def test_modes_copies_and_threads_change_nothing(model, replays):
    inputs = tokens(4, 24).split(1)
    with torch.inference_mode():
        expected = torch.cat([assert_as_eager(model, ids) for ids in inputs])
    for copied in model, copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        replays.clear()
        with ThreadPoolExecutor(4) as pool:
            assert torch.equal(torch.cat([*pool.map(decode, [copied] * 4, inputs)]), expected)
        assert len(replays) >= 4 * 20 - 1


def test_a_copy_runs_its_own_weights(model):
    expected, copied = decode(model), copy.deepcopy(model)
    copied.model.norm.weight.data.mul_(2)
    assert torch.equal(decode(model), expected) and not torch.equal(decode(copied), expected)


def test_a_shallow_copy_runs_and_saves_itself(model):
    before, copied = decode(model), copy.copy(model)
    copied._modules = copied._modules | {"lm_head": nn.Identity()}
    assert assert_as_eager(copied).shape[-1] == model.config.hidden_size
    assert torch.equal(decode(model), before) and copied.save_pretrained.__self__ is copied


def test_a_warning_shown_by_the_users_code_does_not_stop_the_plan(model, replays):
    last(model).mlp.act_fn, shown = nn.Softmax(), []  # which warns of its missing `dim`
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: shown.append(message)
        decode(model)
    assert len(shown) >= 2 and len(replays) >= 4


def test_the_switch(model, replays, monkeypatch):
    with eagerly():
        decode(model)
    assert not replays
    monkeypatch.setenv("COQUANT_FAST_PATH", "off")
    with pytest.raises(ValueError, match="must be 0 or 1"):
        decode(model)


def test_a_model_that_changes_at_every_step_is_seldom_recorded(model):
    cache = model(tokens(1, 4)).cache
    counting = mock.patch.object(
        RecordedStep, "record", autospec=True, side_effect=RecordedStep.record
    )
    with counting as record, pytest.warns(UserWarning, match="change too often"):
        for step in range(60):
            model.model.step = step
            logits(model, tokens(1, 1), cache=cache)
    assert record.call_count < 10


def test_the_signature_is_the_classes(model, llama):
    assert inspect.signature(model.forward) == inspect.signature(llama.forward)
