"""The model's own text: what it grows from, and when it is added to a user's data."""

import copy

import pytest
import torch
from tokenizers import processors

import coquant
from coquant.data.cues import CHAT, CODE, KINDS, MATHEMATICS, PROSE
from coquant.data.sampling import sample_held_out, sample_windows
from coquant.quantize.budget.sensitivity import short_batches
from coquant.structure.parts import Batch
from helpers import tiny, tokens


def count(batches):
    return sum(batch.tokens.numel() for batch in batches)


def test_every_kind_of_text_is_written_and_chats_use_the_template(llama, tokenizer):
    tokenizer = copy.deepcopy(tokenizer)
    tokenizer.chat_template = "[{{ messages[0].content }}]{{ 'A:' if add_generation_prompt }}"
    batches = coquant.calibrate(llama, tokenizer=tokenizer, samples=16, seq_len=160).batches
    texts = [tokenizer.decode(row) for batch in batches for row in batch.tokens]
    for cue in (PROSE[0], CODE[0], MATHEMATICS[0], "Die Stadt liegt am", f"[{CHAT[0]}]A:"):
        assert any(text.startswith(cue) for text in texts), cue
    assert len({text[:12] for text in texts}) == 16


def test_a_long_window_joins_passages_and_has_one_start_token(tokenizer):
    tokenizer, model = copy.deepcopy(tokenizer), tiny(max_position_embeddings=512)
    tokenizer.bos_token = "<s>"
    wrapping = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 1)])
    tokenizer.backend_tokenizer.post_processor = wrapping
    windows = sample_windows(model, 8, 300, 0, tokenizer)
    assert [(len(window), int(window[0])) for window in windows] == [(300, 1)] * 8
    assert tokenizer.decode(windows[2][1:]).startswith(CODE[0])
    assert tokenizer.decode(windows[2][151:]).startswith(CODE[1])


@pytest.mark.parametrize("seed", [0, 1])
def test_held_out_text_grows_from_cues_that_calibration_never_uses(llama, tokenizer, seed):
    seen = {
        tuple(window[:24].tolist()) for window in sample_windows(llama, 128, 48, seed, tokenizer)
    }
    held_out = sample_held_out(llama, 48, seed, tokenizer)
    assert list(held_out) == list(KINDS)
    assert seen.isdisjoint(tuple(row[:24].tolist()) for rows in held_out.values() for row in rows)


@pytest.mark.parametrize("rows, added", [(8, 4), (2, 6)])
def test_own_text_is_added_to_the_data_unless_it_is_refused(llama, tokenizer, rows, added):
    settings = {"data": tokens(rows, 32), "tokenizer": tokenizer, "samples": 8, "seq_len": 32}
    calibration = coquant.calibrate(llama, **settings)
    assert torch.equal(torch.cat([batch.tokens for batch in calibration.batches]), settings["data"])
    assert count(calibration.all_batches) == (rows + added) * 32
    assert count(coquant.calibrate(llama, **settings, own_text=False).all_batches) == rows * 32


def test_data_that_repeats_itself_is_made_up_to_the_samples(llama, tokenizer):
    with pytest.warns(UserWarning, match="repeats"):
        calibration = coquant.calibrate(
            llama, tokens(1, 32).repeat(8, 1), tokenizer=tokenizer, samples=8, seq_len=32
        )
    assert count(calibration.all_batches) == (8 + 7) * 32


@pytest.mark.parametrize(
    "given, added, expected",
    [
        (32, 16, (2, 14)),
        (2, 30, (2, 14)),
        (1, 31, (1, 14)),
        (40, 8, (8, 8)),  # the data makes up for what the model did not write
        (47, 0, (16, 0)),
    ],
)
def test_the_backward_pass_mostly_takes_the_models_own_text(given, added, expected):
    """Each row is known by its first token."""
    rows = tokens(given + added, 512)
    rows[:, 0] = torch.arange(len(rows))
    batches = [Batch.of_tokens(row[None]) for row in rows]
    chosen = short_batches(batches[:given], batches[given:])
    numbers = torch.cat([batch.tokens[:, 0] for batch in chosen])
    assert (int((numbers < given).sum()), int((numbers >= given).sum())) == expected
    assert len(numbers.unique()) == len(numbers)
    # Kinds of text lie in order, so the choice must reach the last kind too.
    assert numbers.max() >= len(rows) - 3


def test_refusing_own_text_needs_data(llama):
    with pytest.raises(ValueError, match="needs calibration data"):
        coquant.calibrate(llama, own_text=False)
