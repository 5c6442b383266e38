"""Our loop behind `generate` must give what transformers' own gives on the eager model."""

import copy
import signal
from collections import Counter
from unittest import mock

import pytest
import torch
from replaying import ON_THE_FAST_PATH, eagerly
from transformers import DynamicCache, LogitsProcessorList, StoppingCriteriaList

from bench.lib.tiny_models import tiny_model
from changes import CHANGES
from coquant.models.activation_bits import set_activation_bits
from coquant.runtime.decoding.drafter import Drafter
from coquant.runtime.decoding.guessers import Lookup, Timings
from coquant.runtime.replay.native import Sampling, sample
from coquant.runtime.replay.step import RecordedStep
from coquant.runtime.snapshot import Snapshot
from helpers import VOCABULARY, mixed_widths, quantized, tiny, tokens

pytestmark = ON_THE_FAST_PATH
SAMPLING = [
    {"do_sample": False},
    {"do_sample": True},
    {"do_sample": True, "top_k": 0},
    {"do_sample": True, "top_k": 0, "top_p": 0.8, "temperature": 0.7},
    {"do_sample": True, "top_k": 9, "top_p": 0.9, "min_p": 0.2, "temperature": 1.5},
    {"do_sample": True, "top_k": 0, "min_p": 0.3, "repetition_penalty": 1.3},
    {"do_sample": True, "typical_p": 0.5},
]
ENDS = list(range(5, VOCABULARY, 12))


@pytest.fixture(scope="module")
def unlike():
    """Its logits are bfloat16, and so often equal."""
    return mixed_widths(tiny(num_hidden_layers=3), "default").bfloat16()


def generate(model, ids=None, **options):
    """Also the next random number, which shows how many were used."""
    torch.manual_seed(3)
    ids = tokens(1, 5) if ids is None else ids
    return model.generate(ids, **{"max_new_tokens": 24} | options), torch.rand(1)


def assert_as_before(model, ids=None, **options):
    got = generate(model, ids, **options)
    with eagerly():
        torch.testing.assert_close(got, generate(model, ids, **options), rtol=0, atol=0)
    return got[0]


class Streamer:
    def __init__(self):
        self.seen = []

    def put(self, tokens):
        self.seen.append(tokens.tolist())

    def end(self):
        self.seen.append("end")


@pytest.mark.parametrize("options", SAMPLING, ids=str)
def test_a_seed_gives_the_same_tokens(options, unlike):
    mask = (torch.arange(6) >= torch.arange(3)[:, None]).long()
    assert_as_before(unlike, **options)
    ends = {"eos_token_id": ENDS, "min_new_tokens": 4}
    assert_as_before(unlike, tokens(3, 6), attention_mask=mask, **ends, **options)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("options", SAMPLING[:5], ids=str)
def test_the_sampler_on_a_large_vocabulary(options, dtype, llama):
    logits = (6 * torch.randn(48, 5003)).round().div(2).to(dtype)  # with many ties
    config, _ = llama._prepare_generation_config(None, **options)
    scores = llama._get_logits_processor(config)(None, logits.float())
    torch.manual_seed(1)
    drawn = torch.multinomial(scores.softmax(-1), 1)
    settings = config.temperature, config.top_k, config.top_p, config.min_p or 0.0
    torch.manual_seed(1)
    got = sample(logits, Sampling((), config.do_sample, *settings))
    assert torch.equal(got, drawn if config.do_sample else scores.argmax(-1, keepdim=True))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
def test_scores_that_are_no_distribution_are_refused(bad):
    logits = torch.randn(2, 50).index_fill(1, torch.tensor([17]), bad)
    assert sample(logits, Sampling()).tolist() == [[17], [17]]
    with pytest.raises(RuntimeError, match="cannot sample"):
        sample(logits, Sampling(draws=True))


def test_a_plain_call_checks_the_model_around_the_prompt_and_stays_native(model):
    generate(model)
    holds = mock.patch.object(Snapshot, "holds", autospec=True, side_effect=Snapshot.holds)
    decode = mock.patch.object(
        RecordedStep, "decode", autospec=True, side_effect=RecordedStep.decode
    )
    with holds as checks, decode as runs:
        assert generate(model, max_new_tokens=200, do_sample=True)[0].shape == (1, 205)
    assert checks.call_count == 2 and 0 < runs.call_count < 100


@pytest.mark.parametrize("family", ["Mistral", "GPT-2", "Qwen3-MoE"])
@pytest.mark.parametrize("kv_cache", [True, False])
def test_past_the_buffers_room_and_into_a_second_turn(family, kv_cache, monkeypatch):
    monkeypatch.setattr("coquant.runtime.decoding.decoder.ROOM", 16)
    model = quantized(tiny(family), kv_cache=kv_cache)

    def turns():
        first, _ = generate(model, return_dict_in_generate=True)
        taken = [layer.keys for layer in first.cache.layers]
        copies = [*map(torch.clone, taken)]
        second, _ = generate(
            model, torch.cat([first.sequences, tokens(1, 3)], 1), cache=first.cache
        )
        assert all(map(torch.equal, taken, copies))
        return second, copies, [layer.values for layer in first.cache.layers]

    got = turns()
    with eagerly():
        torch.testing.assert_close(got, turns(), rtol=0, atol=0)


@pytest.mark.parametrize(
    "options",
    [{"cache_implementation": "static"}, {"num_return_sequences": 2}, {"prefill_chunk_size": 3}],
    ids=str,
)
def test_other_options(options, model, replays):
    assert_as_before(model, do_sample=True, **options)
    assert len(replays) == 22


def test_scores_logits_and_embeddings(model):
    def run():
        options = {"output_scores": True, "output_logits": True, "return_dict_in_generate": True}
        embeddings = model.get_input_embeddings()(tokens(2, 4))
        torch.manual_seed(0)
        out = model.generate(inputs_embeds=embeddings, max_new_tokens=6, do_sample=True, **options)
        return out.sequences, out.scores, out.logits

    got = run()
    with eagerly():
        torch.testing.assert_close(got, run(), rtol=0, atol=0)


@pytest.mark.parametrize("draft", [{}, {"prompt_lookup_num_tokens": 4}], ids=str)
def test_the_users_code_sees_every_token(draft, model):
    def run(**options):
        streamer, seen, cache = Streamer(), [], DynamicCache()

        def processor(ids, scores):
            seen.append((ids.tolist(), scores.tolist()))
            return scores.roll(1, -1)

        def criterion(ids, _scores):
            seen.append(None if draft else cache.get_seq_length())
            return torch.tensor([ids.shape[1] == 21])

        own = {
            "logits_processor": LogitsProcessorList([processor]),
            "stopping_criteria": StoppingCriteriaList([criterion]),
        }
        generate(model, streamer=streamer, cache=cache, **own, **options)
        return streamer.seen, seen, cache.get_seq_length()

    got = run(**draft)
    with eagerly():
        assert got == run()


def test_a_model_that_prepares_its_own_inputs_is_asked_at_every_token(model, replays):
    expected, prepare = generate(model)[0], model.prepare_inputs_for_generation
    replays.clear()
    model.prepare_inputs_for_generation = spy = mock.create_autospec(prepare, side_effect=prepare)
    assert torch.equal(generate(model)[0], expected)
    assert spy.call_count == 24 and len(replays) == 22


def test_stop_strings(tokenizer, replays):
    size = len(tokenizer)
    model = quantized(tiny(vocab_size=size), data=tokens() % size)
    ids = tokens(1, 5) % size
    text = tokenizer.decode(generate(model, ids, do_sample=True)[0][0, 14:17])
    replays.clear()
    got = assert_as_before(model, ids, do_sample=True, stop_strings=[text], tokenizer=tokenizer)
    assert got.shape[1] == 17 and len(replays) == 11


@pytest.mark.parametrize("change", ["activation", "root hook"])
def test_a_change_between_tokens_takes_effect(change, packed_llama):
    def flip(_model, _args, output):
        output.logits = -output.logits

    def run():
        model = copy.deepcopy(packed_llama)

        def criterion(ids, _scores):
            if ids.shape[1] == 12:
                CHANGES.get(change, lambda model: model.register_forward_hook(flip))(model)
            return torch.tensor([False])

        return generate(model, do_sample=True, stopping_criteria=[criterion])[0]

    got = run()
    with eagerly():
        assert torch.equal(got, run())
        assert not torch.equal(got, generate(packed_llama, do_sample=True)[0])


@pytest.mark.parametrize("kind", ["state in its modules", "dynamic rope"])
def test_a_model_that_changes_itself(kind):
    if kind == "dynamic rope":
        rope = {"rope_type": "dynamic", "factor": 2.0, "rope_theta": 1e4}
        model = quantized(
            tiny(max_position_embeddings=12, rope_parameters=rope), data=tokens(64, 8)
        )
    else:
        model = quantized(tiny_model("recurrent_gemma"), data=tokens() % 100)

    def run(model):
        prompts = (tokens(1, length) % 100 for length in (5, 14, 5))
        return [generate(model, ids, max_new_tokens=10, do_sample=True) for ids in prompts]

    with eagerly():
        expected = run(copy.deepcopy(model))
    with pytest.warns(UserWarning, match="decodes in eager"):
        torch.testing.assert_close(run(model), expected, rtol=0, atol=0)


def test_an_interrupt_stops_native_decoding_and_leaves_a_good_cache(model):
    cache = DynamicCache()
    expected = generate(model)[0]
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.3)
            generate(model, cache=cache, max_new_tokens=10**6)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
    assert 5 < cache.get_seq_length() < 10**5
    cache.crop(10 - cache.get_seq_length())
    assert torch.equal(
        generate(model, expected[:, :11], cache=cache, max_new_tokens=18)[0], expected
    )


@pytest.fixture
def free_drafts(monkeypatch):
    """Every step takes a second, and a guess next to nothing."""
    monkeypatch.setattr(Timings, "best", lambda _: 1.0)
    monkeypatch.setattr("coquant.runtime.decoding.guessers.DraftModel.seconds", lambda _: 0.0)


@pytest.mark.parametrize(
    "family, options", [("Llama 3", SAMPLING[0]), ("Gemma 3", SAMPLING[4])], ids=["greedy", "drawn"]
)
def test_drafts_change_no_token(family, options, free_drafts, replays):
    original = tiny(family)
    model, ids = quantized(original), tokens(1, 6).repeat(1, 3)
    options = options | {"max_new_tokens": 40, "return_dict_in_generate": True}
    expected, after = generate(model, ids, **options)
    for draft in (
        {"prompt_lookup_num_tokens": 5},
        {"assistant_model": original},
        {"assistant_model": copy.deepcopy(model)},
    ):
        replays.clear()
        got, got_after = generate(model, ids, **options, **draft)
        assert torch.equal(got.sequences, expected.sequences) and got_after == after
        for layer, plain in zip(got.cache.layers, expected.cache.layers, strict=True):
            assert torch.equal(layer.keys, plain.keys)
        assert max(replays) > 1 or "prompt_lookup_num_tokens" in draft


def test_right_drafts_save_steps_and_stop_at_the_end_token(free_drafts, replays):
    original = tiny("Llama 2")
    model, copied = quantized(original), quantized(original)
    copied.__class__ = type(original)  # so that only the model's steps are replayed
    plain = generate(model, max_new_tokens=80)[0][0].tolist()
    stop = max(i for i, token in enumerate(plain) if token not in plain[:i])
    replays.clear()
    got = generate(model, max_new_tokens=80, assistant_model=copied, eos_token_id=plain[stop])[0]
    assert got[0].tolist() == plain[: stop + 1] and stop > 30 and len(replays) < stop / 3


@pytest.mark.parametrize("family", ["Llama 3", "Mistral"])
def test_a_packed_model_drafts_for_a_float_one(family):
    original = tiny(family)
    got = generate(original, assistant_model=quantized(original))[0]
    assert torch.equal(got, generate(original)[0])


def test_two_activation_widths_take_no_drafts(model):
    set_activation_bits(model, (4, 8))
    with pytest.warns(UserWarning, match="without drafts"):
        assert torch.equal(generate(model, prompt_lookup_num_tokens=3)[0], generate(model)[0])


def simulate(text, start, token_cost):
    """The sizes of the steps that write `text`, and the time that they take."""
    drafter, done, sizes, seconds = Drafter(Lookup(), 10), start, Counter(), 0.0
    while done < len(text):
        draft = drafter.propose(text[:done], len(text) - done)
        right = next((i for i, token in enumerate(draft) if token != text[done + i]), len(draft))
        cost = 1 + token_cost * len(draft)
        drafter.learn(len(draft) + 1, cost, text[done : done + right + 1])
        sizes[len(draft) + 1] += 1
        seconds += cost
        done += right + 1
    return sizes, seconds


def test_a_drafts_length_follows_its_acceptance_and_its_cost():
    noise, passage = tokens(1, 600)[0].tolist(), tokens(1, 300, seed=1)[0].tolist()
    assert simulate(noise, 200, 0.3)[1] < 400 * 1.02
    sizes, seconds = simulate(passage * 2, 300, 0.1)
    assert sizes.most_common(1)[0][0] == 11 and seconds < 300 / 4
    assert simulate(passage * 2, 300, 1.2)[1] < 300 * 1.1  # where no draft can pay
    assert simulate(passage * 2 + noise, 300, 0.3)[1] < 300 / 2 + 600 * 1.03
