"""Batched and cached replies against plain `generate`, one sequence at a time."""

import pytest
import torch
from tie_free import tie_free_tokens
from transformers import AutoConfig, AutoModelForSeq2SeqLM

from coquant.serving.drafts import Draft
from coquant.serving.engine import scheduler
from coquant.serving.engine.jobs import Job, Settings
from coquant.serving.engine.prefixes import MOST_SEQUENCES
from coquant.serving.engine.scheduler import Engine
from coquant.serving.replies import ReplyParser
from coquant.serving.text import TextStream
from coquant.serving.vocabulary import Vocabulary
from helpers import FAMILIES, VOCABULARY, build, quantized, tiny, tokens
from scripted import words

WORDS = Vocabulary(words())


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(scheduler, "PROMPT_CHUNK", 12)


def submit(engine, prompt, count, **settings):
    settings = Settings(**{"options": {"do_sample": False}, "logprobs": 0} | settings)
    job = Job(prompt, count, settings, TextStream(WORDS), ReplyParser(WORDS), seed=7)
    job.updates = []
    job.send = job.updates.append
    engine.submit(job)
    return job


def finish(engine):
    while engine.running or not engine.waiting.empty():
        engine.turn(0)


def assert_as_alone(model, job, **options):
    assert [error for error in job.updates if isinstance(error, Exception)] == []
    ids = torch.tensor([job.prompt])
    torch.manual_seed(job.seed)
    alone = model.generate(
        ids,
        attention_mask=torch.ones_like(ids),
        max_new_tokens=job.max_tokens,
        output_logits=True,
        return_dict_in_generate=True,
        **options,
    )
    assert job.tokens == alone.sequences[0, -job.max_tokens :].tolist()
    expected = torch.cat(alone.logits).log_softmax(-1)[range(job.max_tokens), job.tokens]
    got = [update.score.logprob for update in job.updates if update.score]
    assert got == pytest.approx(expected.tolist(), abs=1e-3)


def crowd(engine, first, second):
    """Prompts of unlike lengths, which share starts, and which join and leave at unlike times."""
    asked = [(first[:20], 9), (second[:3], 3), (first, 5), (second[:14], 7), (first[:1], 4)]
    jobs = [submit(engine, *each) for each in asked]
    finish(engine)
    return jobs


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_shares_batches_and_prefixes(family):
    model = tiny(family)
    engine = Engine(model, parallel=3, prefix_bytes=10**8)
    jobs = crowd(engine, *tokens(2, 30).tolist())
    follow_up = submit(engine, [*jobs[0].prompt, *jobs[0].tokens, 5, 6], 3)
    finish(engine)
    for job in (*jobs, follow_up):
        assert_as_alone(model, job)
    assert [jobs[2].cached_tokens, follow_up.cached_tokens] == [20, 28]


@pytest.mark.parametrize(
    "family, kv_cache", [("Llama 3", True), ("Gemma 3", True), ("Qwen3", False)]
)
def test_packed_replies_are_those_given_alone(family, kv_cache):
    model = quantized(tiny(family), **{} if kv_cache else {"kv_cache": False})
    engine = Engine(model, parallel=3, prefix_bytes=10**8)
    prompts = tie_free_tokens(model, 2, 24).tolist()
    for job in crowd(engine, *prompts) + (again := crowd(engine, *prompts)):
        assert_as_alone(model, job)
    assert [job.cached_tokens for job in again] == [len(job.prompt) - 1 for job in again]


def test_a_cached_prompt_keeps_the_prompts_activation_bits(llama):
    model = quantized(llama, activation_bits=(8, 4))
    engine = Engine(model, parallel=2, prefix_bytes=10**8)
    first = submit(engine, tokens(1, 13)[0].tolist(), 4)  # a chunk, and one token
    finish(engine)
    again = submit(engine, first.prompt, 4)
    longer = submit(engine, [*first.prompt, *first.tokens, 5], 4)
    finish(engine)
    for job in (first, again, longer):
        assert_as_alone(model, job)
    assert (again.cached_tokens, longer.cached_tokens) == (11, 13)


def test_dynamic_rope_forgets_the_last_request():
    rope = {"rope_type": "dynamic", "factor": 4.0, "rope_theta": 1e4}
    model, fresh = (tiny(max_position_embeddings=8, rope_parameters=rope) for _ in range(2))
    engine = Engine(model, parallel=2, prefix_bytes=0)
    _, short = (submit(engine, tokens(1, length)[0].tolist(), 2) for length in (30, 10))
    finish(engine)
    assert_as_alone(fresh, short)


def t5():
    sizes = {"d_model": 32, "d_ff": 48, "d_kv": 8, "num_layers": 2, "vocab_size": VOCABULARY}
    config = AutoConfig.for_model("t5", decoder_start_token_id=0, eos_token_id=None, **sizes)
    return AutoModelForSeq2SeqLM.from_config(config).eval()


LONGROPE = {"rope_type": "longrope", "short_factor": [1.0] * 8, "long_factor": [4.0] * 8}
LONERS = {
    "recurrent": lambda: build("mamba", state_size=4),
    "hybrid": lambda: build("lfm2", layer_types=["conv", "full_attention"], num_key_value_heads=2),
    "alibi": lambda: build("bloom"),
    "longrope": lambda: tiny(
        "Phi-3", original_max_position_embeddings=16, rope_parameters=LONGROPE
    ),
    "encoder": t5,
}


@pytest.mark.parametrize("kind", LONERS)
def test_other_models_take_turns(kind):
    model = LONERS[kind]()
    model.generation_config.repetition_penalty = 1.3  # it must apply once, and not to the scores
    engine = Engine(model, parallel=3, prefix_bytes=10**8)
    assert engine.why_alone
    for job in crowd(engine, *tokens(2, 30).tolist()):
        assert_as_alone(model, job)


@pytest.mark.parametrize("fast_path", "01")
def test_a_seed_gives_its_reply_in_any_company(llama, monkeypatch, fast_path):
    monkeypatch.setenv("COQUANT_FAST_PATH", fast_path)
    engine = Engine(llama, parallel=4, prefix_bytes=0)
    options = {"do_sample": True, "top_k": 0, "top_p": 0.9, "repetition_penalty": 1.2}
    jobs = [submit(engine, prompt, 8, options=options) for prompt in tokens(4, 5).tolist()]
    finish(engine)
    for job in jobs:
        assert_as_alone(llama, job, **options)


class Oracle:
    """A drafter whose third guess is always wrong."""

    def __init__(self, text):
        self.text = text
        self.steps = 0

    def propose(self, text, room):
        right = self.text[len(text) : len(text) + 3]
        return [*right[:2], *((token + 1) % VOCABULARY for token in right[2:])][: room - 1]

    def learn(self, size, seconds, tokens):
        self.steps += 1


def test_a_draft_saves_steps_and_changes_no_token(packed_llama, monkeypatch):
    options = {"do_sample": True, "top_k": 0}
    prompt = tie_free_tokens(packed_llama, 1, 6)[0].tolist()
    plain = submit(engine := Engine(packed_llama, 2, 0), prompt, 14, options=options)
    finish(engine)
    oracle = Oracle(prompt + plain.tokens)
    monkeypatch.setattr(Draft, "drafter", lambda _: oracle)
    drafted = submit(engine := Engine(packed_llama, 2, 10**8, Draft()), prompt, 14, options=options)
    finish(engine)
    follow_up = submit(engine, [*oracle.text, 5], 1)
    finish(engine)
    assert (oracle.steps, follow_up.cached_tokens) == (5, 19)
    assert_as_alone(packed_llama, drafted, **options)
    assert_as_alone(packed_llama, follow_up)


def test_a_long_prompt_holds_nobody_up(llama):
    engine = Engine(llama, parallel=2, prefix_bytes=0)
    document = submit(engine, tokens(1, 200)[0].tolist(), 2)
    engine.turn(0)
    question = submit(engine, [5, 6, 7], 6)
    third = submit(engine, [8], 1)
    for _ in range(5):
        engine.turn(0)
    assert (len(question.tokens), document.tokens, third.tokens) == (6, [], [])


def test_a_job_that_fails_or_is_abandoned_harms_no_other(llama):
    engine = Engine(llama, parallel=4, prefix_bytes=10**8)
    unreadable = submit(engine, [5, VOCABULARY + 1], 4)
    failing, abandoned, sound = (submit(engine, p, 9) for p in tokens(3, 3).tolist())
    abandoned.is_abandoned = lambda: len(abandoned.tokens) == 4
    engine.turn(0)
    failing.processors.append(lambda *_: 1 / 0)
    finish(engine)
    assert [type(job.updates[-1]) for job in (unreadable, failing)] == [
        IndexError,
        ZeroDivisionError,
    ]
    assert len(abandoned.tokens) == 4
    after = [submit(engine, [*job.prompt, *job.tokens, 9], 3) for job in (failing, abandoned)]
    finish(engine)
    for job in (sound, *after):
        assert_as_alone(llama, job)


@pytest.mark.parametrize("most_bytes", [20_000, 10**8])
def test_the_prefix_cache_is_bounded_and_keeps_what_is_used(llama, most_bytes):
    engine = Engine(llama, parallel=1, prefix_bytes=most_bytes)
    for first in range(10, 10 + MOST_SEQUENCES + 5):
        favourite = submit(engine, [3, 4, 5], 1)
        submit(engine, [first, 4, 5], 1)
        finish(engine)
        assert engine.prefixes.nbytes <= most_bytes
    oldest = submit(engine, [10, 4, 5], 1)
    finish(engine)
    assert (favourite.cached_tokens, oldest.cached_tokens) == (2, 0)
