import copy
import io
import json
import os
import shutil
import signal
from functools import partial

import pytest
import torch
from transformers import GenerationConfig

from coquant.cli import main
from coquant.runtime.decoding.drafter import Drafter
from coquant.serving.conversation import Conversation
from helpers import tiny
from servers import served


class Screen(io.StringIO):
    """Keeps each write apart, and presses Ctrl-C at the writes that it is told to."""

    def __init__(self, presses=()):
        super().__init__()
        self.pieces, self.presses = [], presses

    def write(self, piece):
        if piece:
            self.pieces.append(piece)
            for _ in range(self.presses.count(len(self.pieces))):
                os.kill(os.getpid(), signal.SIGINT)
        return super().write(piece)


@pytest.fixture
def run(monkeypatch, chat_folder):
    def run(command, *flags, typed="", screen=None, terminal=False, folder=chat_folder, status=0):
        screen, keys = screen or Screen(), io.StringIO(typed)
        keys.isatty = lambda: terminal
        monkeypatch.setattr("sys.stdin", keys)
        monkeypatch.setattr("sys.stdout", screen)
        assert main([command, str(folder), *map(str, flags)]) == status
        return json.loads(screen.getvalue()) if "--json" in flags else screen.getvalue()

    return run


def said(*texts, system=None):
    roles = ["user", "assistant"] * len(texts)
    opening = [{"role": "system", "content": system}] if system else []
    return opening + [{"role": r, "content": t} for r, t in zip(roles, texts, strict=False)]


def test_generate_streams_and_stays_greedy(run, continuation):
    screen, expected = Screen(), continuation("abc", 12)
    run("generate", "abc", "--max-new-tokens", 12, screen=screen)
    assert screen.pieces == ["abc", *expected, "\n"]
    stop = expected[6:8]
    result = run("generate", "abc", "--stop", "never", "--stop", stop, "--json")
    assert result["text"] == "abc" + expected.partition(stop)[0]
    assert result["new_tokens"] == expected.index(stop) + 2


@pytest.mark.parametrize(
    "name, value",
    [
        ("temperature", 0.7),
        ("top_p", 0.5),
        ("top_k", 3),
        ("min_p", 0.4),
        ("repetition_penalty", 0.5),
    ],
)
def test_each_sampling_flag_reaches_the_model(run, continuation, name, value):
    torch.manual_seed(5)
    sampling = {} if name == "repetition_penalty" else {"do_sample": True, "top_k": 0}
    expected = continuation("abc", 20, **sampling | {name: value})
    flags = "--" + name.replace("_", "-"), value, "--seed", 5, "--max-new-tokens", 20
    assert run("generate", "abc", *flags) == f"abc{expected}\n" != f"abc{continuation('abc', 20)}\n"


@pytest.mark.parametrize("flag", ["--top-p=1.5", "--temperature=nan", "--top-k=x", "--stop="])
def test_a_bad_flag_is_named(chat_folder, capsys, flag):
    with pytest.raises(SystemExit, match="2"):
        main(["chat", str(chat_folder), flag])
    assert f"argument {flag.partition('=')[0]}" in capsys.readouterr().err


def test_turns_follow_the_template_and_keep_the_cache(run, continuation, capsys):
    typed = "\ufeffhello\r\n\n/usr/bin\n/clear\nhello\n/exit\nunread\n"
    flags = "--system", "Be brief.", "--max-new-tokens", 8
    first, second, again = run("chat", *flags, "--json", typed=typed)["turns"]
    assert first["text"] == again["text"] == continuation(said("hello", system="Be brief."), 8)
    history = said("hello", first["text"], "/usr/bin", system="Be brief.")
    assert second["text"] == continuation(history, 8)
    assert second["cached_tokens"] == first["prompt_tokens"] + 7 and again["cached_tokens"] == 0
    assert "tokens/s" in capsys.readouterr().err
    assert run("chat", *flags, typed="hello\n") == first["text"] + "\n"


def test_chat_samples_as_the_model_asks(run, continuation, chat_folder, tmp_path):
    folder = shutil.copytree(chat_folder, tmp_path / "packed")
    GenerationConfig(do_sample=True, temperature=1.5, top_k=9).save_pretrained(folder)
    torch.manual_seed(3)
    expected = continuation(said("hi"), 12, do_sample=True, temperature=1.5, top_k=9)
    flags, greedy = ("--max-new-tokens", 12, "--seed", 3), continuation(said("hi"), 12)
    assert run("chat", *flags, typed="hi", folder=folder) == expected + "\n" != greedy + "\n"
    assert run("chat", *flags, "--temperature", 0, typed="hi", folder=folder) == greedy + "\n"
    assert run("generate", "hi", *flags, folder=folder) == f"hi{continuation('hi', 12)}\n"


def test_ctrl_c_ends_the_reply_and_not_the_chat(run, continuation, capsys):
    handler = signal.getsignal(signal.SIGINT)
    output = run("chat", "--max-new-tokens", 9, typed="one\ntwo\n", screen=Screen([3]))
    first = continuation(said("one"), 3)
    assert output == f"{first}\n{continuation(said('one', first, 'two'), 9)}\n"
    assert "interrupted" in capsys.readouterr().err
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_failed_turn_leaves_the_conversation_as_it_was(run, continuation, capsys):
    typed = f"one\n{'x' * 300}\nforbidden\n\udce9\nabandoned\ntwo\n"
    screen = Screen(presses=[7, 7])  # after the first reply's four letters and its line end
    run("chat", "--max-new-tokens", 4, typed=typed, screen=screen, terminal=True)
    first = continuation(said("one"), 4)
    assert "".join(screen.pieces[-5:]) == continuation(said("one", first, "two"), 4) + "\n"
    errors = capsys.readouterr().err
    assert all(e in errors for e in ("256 positions", "no such talk", "UTF-8", ": interrupted"))
    run("chat", typed="x" * 300, status=2)


def test_old_turns_make_room(run, continuation):
    lines = [letter * 90 for letter in "abc"]
    turns = run("chat", "--max-new-tokens", 8, "--json", typed="\n".join(lines))["turns"]
    assert [turn["forgotten_messages"] for turn in turns] == [0, 0, 2]
    assert turns[2]["text"] == continuation(said(lines[1], turns[1]["text"], lines[2]), 8)


def test_a_model_without_a_template_is_refused(run, float_folder, capsys):
    run("chat", folder=float_folder, status=2)
    assert "no chat template" in capsys.readouterr().err


@pytest.mark.parametrize("family, kept", [("Llama 3", len("[u]hello\n[a]")), ("Mistral", 0)])
def test_a_template_may_rewrite_earlier_turns(family, kept, chat_tokenizer, continuation):
    """As those of reasoning models do. A full sliding window cannot be cut back."""
    model, tokenizer = tiny(family), copy.deepcopy(chat_tokenizer)
    tokenizer.chat_template = tokenizer.chat_template.replace(
        "{{ m.content }}", "{{ m.content if m.role == 'user' else '...' }}"
    )
    conversation = Conversation(model, tokenizer, None, 10, {})
    conversation.say("hello", len, bool)
    reply = conversation.say("again", len, bool)
    assert reply.text == continuation(said("hello", "...", "again"), 10, model)
    assert reply.cached_tokens == kept


def test_the_tokenizers_end_token_ends_a_reply(packed_llama, chat_tokenizer, continuation):
    expected, tokenizer = continuation(said("hi"), 10), copy.deepcopy(chat_tokenizer)
    tokenizer.eos_token = expected[4]
    reply = Conversation(packed_llama, tokenizer, None, 10, {}).say("hi", len, bool)
    assert (reply.finish, reply.new_tokens) == ("stop", expected.index(expected[4]) + 1)


@pytest.mark.parametrize("kind", ["lookup", "model"])
def test_a_draft_guesses_and_leaves_the_reply_as_it_is(run, chat_folder, monkeypatch, kind):
    asked = []
    propose = Drafter.propose
    monkeypatch.setattr(Drafter, "propose", lambda *args: asked.append(1) or propose(*args))
    draft = "--draft", "lookup" if kind == "lookup" else chat_folder

    def serve(*flags):
        with served(chat_folder, *flags) as client:
            return client.reply("abab", max_tokens=20)

    for command in (
        partial(run, "generate", "abab", "--max-new-tokens", 20),
        partial(run, "chat", "--max-new-tokens", 12, typed="abab\nabab"),
        serve,
    ):
        asked.clear()
        assert command(*draft) == command() and asked


def test_a_draft_of_another_vocabulary_is_refused(run, float_folder, capsys):
    run("generate", "abc", "--draft", float_folder, status=2)
    assert "another vocabulary" in capsys.readouterr().err
