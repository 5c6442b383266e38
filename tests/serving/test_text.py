import random

import pytest
import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from coquant.serving.text import StopFilter, TextStream


def test_the_cut_does_not_depend_on_how_the_text_arrives():
    def word(most):
        return "".join(random.choices("ab\n", k=random.randint(1, most)))

    for _ in range(2000):
        pieces = [word(3) for _ in range(5)]
        stops = [word(5) for _ in range(random.randint(0, 3))]
        expected = ""
        for letter in "".join(pieces):
            expected += letter
            if ending := [stop for stop in stops if expected.endswith(stop)]:
                expected = expected.removesuffix(max(ending, key=len))
                break
        cutter = StopFilter(stops)
        assert "".join(map(cutter.feed, pieces)) + cutter.finish() == expected


def test_only_what_may_start_a_stop_is_held_back():
    cutter = StopFilter(["END"])
    assert [cutter.feed(piece) for piece in ("so E", "N", "ough")] == ["so ", "", "ENough"]


def byte_tokenizer():
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    core = Tokenizer(models.BPE({c: i for i, c in enumerate(alphabet)}, []))
    core.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    core.decoder = decoders.ByteLevel()
    return core


def sentencepiece_tokenizer():
    """It drops a text's first space, and spells other letters in bytes."""
    pieces = ["▁", *"abcdefghijklmnopqrstuvwxyz", *(f"<0x{byte:02X}>" for byte in range(256))]
    core = Tokenizer(models.BPE({c: i for i, c in enumerate(pieces)}, [], byte_fallback=True))
    core.pre_tokenizer = pre_tokenizers.Metaspace()
    steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
    core.decoder = decoders.Sequence([*steps, decoders.Strip(" ", 1, 0)])
    return core


@pytest.mark.parametrize("core", [byte_tokenizer, sentencepiece_tokenizer])
def test_pieces_are_whole_letters_and_keep_their_spaces(core):
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=core())
    prompt, rest = "once", " upon 日本語の文字を書く 🙂🙂🙂 a café"
    ids = tokenizer(prompt + rest, return_tensors="pt").input_ids
    start, pieces = len(tokenizer(prompt).input_ids), []
    stream = TextStream(tokenizer, start, write=pieces.append, continues=True)
    for end in range(start + 1, ids.shape[1] + 1):
        assert torch.equal(stream(ids[:, :end], None), torch.tensor([False]))
    assert pieces == list(rest) and stream.finish() == rest
