import random

import pytest
from transformers import ByT5Tokenizer

from coquant.serving.text import StopFilter, TextStream
from coquant.serving.vocabulary import Vocabulary
from scripted import byte_level, sentencepiece, words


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


def pieces(vocabulary, tokens, stops=(), context=()):
    stream = TextStream(vocabulary, stops, context)
    return [piece for piece in (*map(stream.feed, tokens), stream.finish()) if piece]


@pytest.mark.parametrize("make", [byte_level, sentencepiece])
@pytest.mark.parametrize("prompt", ["once", "a 🙂🙂", "日本"])
@pytest.mark.parametrize(
    "rest", [" upon 日本語の文字を書く 🙂🙂🙂 a café", "🙂🎉🚀🌍é \ufffd a . b"]
)
def test_pieces_are_whole_letters_and_keep_their_spaces(make, prompt, rest):
    vocabulary = Vocabulary(make())
    context = vocabulary.encode(prompt)
    tokens = vocabulary.encode(prompt + rest)[len(context) :]
    assert pieces(vocabulary, tokens, context=context) == list(rest)
    assert b"".join(map(vocabulary.spelling, tokens)).decode() == rest


@pytest.mark.parametrize("make", [byte_level, sentencepiece])
def test_a_broken_letter_spoils_no_other(make):
    vocabulary = Vocabulary(make())
    smile = vocabulary.encode_within("🙂")
    tokens = [*smile, *smile[:2], *smile, vocabulary.size + 3, *smile[:3]]
    assert "".join(pieces(vocabulary, tokens)) == "🙂\ufffd🙂\ufffd"


def test_only_a_continuation_starts_with_a_space():
    vocabulary = Vocabulary(words())
    assert pieces(vocabulary, [5, 2, 6]) == ["w5", " w6"]
    assert pieces(vocabulary, [5, 6], context=[4, 1]) == [" w5", " w6"]


def test_a_tokenizer_written_in_python_is_read():
    vocabulary = Vocabulary(ByT5Tokenizer())
    assert "".join(pieces(vocabulary, vocabulary.encode("a 🙂é b"))) == "a 🙂é b"


@pytest.mark.parametrize(
    "stop, expected",
    [
        ("<|turn|>", "one\n"),
        ("\n<|turn|>two", "one"),
        ("<|turn|>three", "one\ntwo"),  # the token is never shown
        ("turn", "one\ntwo"),  # nor is its spelling searched
        ("\ntw", "one"),
    ],
)
def test_a_stop_may_name_a_special_token(stop, expected):
    vocabulary = Vocabulary(byte_level(["<|turn|>"]))
    assert "".join(pieces(vocabulary, vocabulary.encode("one\n<|turn|>two"), [stop])) == expected
