"""Data that says little is pointed out at the start, and is never its own held-out text."""

import random

import pytest
import torch
from data.reading import sequences

from coquant import calibrate
from coquant.cli import main
from coquant.data.batches import held_out_windows, make_batches
from coquant.data.repeats import SeenText
from coquant.evaluation.agreement import agreement
from coquant.structure.parts import Batch
from helpers import tokens


def shuffled_lines(text):
    return random.Random(0).choices([text[i : i + 50] for i in range(0, 250, 50)], k=900)


@pytest.mark.parametrize("repeat", [lambda text: text[:601] * 30, shuffled_lines])
def test_repeated_text(llama, tokenizer, text, repeat):
    with pytest.warns(UserWarning, match=r"[5-9]\d% of it repeats"):
        seen = calibrate(llama, repeat(text), tokenizer=tokenizer, seq_len=128).batches
    assert not held_out_windows(llama, repeat(text), tokenizer, seen, 128, 0)


@pytest.mark.filterwarnings("error:More varied")
def test_repeated_token_ids_and_too_few(llama):
    with pytest.warns(UserWarning, match="75% of it repeats"):
        calibrate(llama, tokens(2).repeat(4, 1))
    with pytest.warns(UserWarning, match=r"fewer calibration tokens \(64\)"):
        calibrate(llama, tokens(1))
    calibrate(llama, tokens())


def test_held_out_text_is_new_text(llama, tokenizer, text):
    data = text[:2000] + text[:301] * 8
    seen = make_batches(llama, data, tokenizer, 16, 64, 0)
    calibrated = "|".join(map(tokenizer.decode, sequences(llama, data, tokenizer, 16, 64)))
    windows = held_out_windows(llama, data, tokenizer, seen, 64, 0)
    assert windows and all(tokenizer.decode(w[16:48]) not in calibrated for w in windows)


def test_chats_are_held_out_despite_their_system_prompt(llama, tokenizer, text):
    chats = [f"{text[:30]}: {text[start : start + 70]}" for start in range(100, 5000, 70)]
    seen = make_batches(llama, chats, tokenizer, 8, 128, 0)
    assert len(held_out_windows(llama, chats, tokenizer, seen, 128, 0)) == 2


def test_short_sentences_count_where_tokens_are_words():
    lines = torch.randint(2000, 50000, (6, 9))
    assert SeenText([lines[torch.randint(6, (900,))].flatten()]).repeated_share > 0.8
    window = torch.cat([torch.arange(5), lines[:2].flatten(), torch.arange(7)])
    assert SeenText([lines.flatten()]).marks(window).nonzero().flatten().tolist() == [*range(5, 23)]


def test_the_command_warns_before_it_solves(float_folder, text, tmp_path, capsys, monkeypatch):
    def stop(*_, **__):
        raise ValueError("solving began")

    monkeypatch.setattr("coquant.quantize.quantizer.Quantizer.__init__", stop)
    (tmp_path / "a.txt").write_text(text[:301] * 99)
    main(["quantize", str(float_folder), "-o", str(tmp_path / "o"), "--data", f"{tmp_path}/a.txt"])
    printed = capsys.readouterr().err
    assert printed.index("of it repeats") < printed.index("solving began")


def test_the_loss_leaves_out_what_calibration_saw(llama, packed_llama):
    """Such as a system prompt that opens every chat."""
    seen, window = tokens(1, 30, seed=1), torch.cat([tokens(1, 30, seed=1), tokens(1, 40)], 1)
    with torch.no_grad():
        got, exact = packed_llama(window), llama(window)
    figures = agreement(llama, [Batch.of_tokens(window)], [(got, exact)], [Batch.of_tokens(seen)])
    q, p = (output.logits[0, 29:-1].log_softmax(-1) for output in (got, exact))
    assert figures["tokens"] == 40
    assert figures["kl"] == pytest.approx(float((p.exp() * (p - q)).sum(-1).mean()), rel=1e-3)
