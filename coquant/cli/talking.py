"""The commands that make a model write in the terminal: `generate` and `chat`."""

import importlib
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import asdict, fields
from typing import Any, TextIO

import torch
from transformers import PreTrainedModel

from coquant.checkpoint.configs import read_config
from coquant.cli import serving
from coquant.cli.arguments import (
    Add,
    Commands,
    Result,
    add_activation_bits,
    add_device,
    nonempty,
    positive,
    within,
)
from coquant.cli.opening import open_model
from coquant.data.batches import load_tokenizer
from coquant.serving.conversation import Conversation, Reply
from coquant.serving.sampling import Sampling, configured_ends, configured_stops
from coquant.serving.streaming import Streamer, search_beams, stream
from coquant.serving.text import TextStream
from coquant.serving.vocabulary import Vocabulary
from coquant.structure.parts import positions

CHAT_HELP = "Ctrl-C stops a reply, /clear starts again, and /exit or Ctrl-D leaves."


def declare(commands: Commands) -> None:
    add = commands.add("generate", generate)
    add("prompt", metavar="PROMPT")
    _add_sampling(add, max_new_tokens=64)

    add = commands.add("chat", chat)
    add("--system", metavar="TEXT", help="the system prompt (default: the chat template's)")
    _add_sampling(add, max_new_tokens=1024)

    serving.declare(commands)


def _add_sampling(add: Add, max_new_tokens: int) -> None:
    share = within(float, 0, 1)
    add(
        "--max-new-tokens",
        type=positive,
        default=max_new_tokens,
        metavar="N",
        help="default: %(default)s",
    )
    add("--temperature", type=within(float, 0, 100), metavar="T", help="0 is greedy")
    add("--top-p", type=share, metavar="P", help="sample from the likeliest tokens that sum to P")
    add("--top-k", type=within(int, 0, 2**31), metavar="K", help="from the likeliest K; 0 is all")
    add("--min-p", type=share, metavar="P", help="from those at least P times the likeliest")
    add("--repetition-penalty", type=within(float, 0.01, 100), metavar="R", help="1 is none")
    add("--seed", type=within(int, 0, 2**63 - 1), metavar="N", help="makes sampling repeatable")
    add(
        "--stop",
        type=nonempty,
        action="append",
        default=[],
        metavar="TEXT",
        help="end before this text; may be repeated",
    )
    serving.add_draft(add)
    add_activation_bits(add)
    add_device(add)


def generate(options: Namespace) -> Result:
    """Continue a prompt: greedily, unless a sampling flag is given."""
    model = open_generator(options)
    tokenizer = load_tokenizer(options.model, options.trust_remote_code)
    vocabulary = Vocabulary(tokenizer, configured_ends(model))
    limit = positions(model)
    vocabulary.refuse_far_beyond(_checked(options.prompt), limit)
    prompt = vocabulary.encode(options.prompt, add_special_tokens=True)
    if not prompt:
        raise ValueError("The prompt is empty; give the model some text to continue.")
    if limit and len(prompt) + options.max_new_tokens > limit:
        raise ValueError(
            f"The prompt's {len(prompt)} tokens and {options.max_new_tokens} new ones exceed the "
            f"model's {limit} positions; shorten it, or lower --max-new-tokens."
        )
    has_beams = (model.generation_config.num_beams or 1) > 1  # they have no text until they end
    if options.stop and has_beams:
        raise ValueError(f"--stop cannot end the beam search that {options.model} asks for.")
    if options.draft and has_beams:
        raise ValueError(f"--draft cannot guess in the beam search that {options.model} asks for.")
    draft = serving.open_draft(options, model, tokenizer)
    show = _writer(None if options.json else options.stdout)
    pieces: list[str] = []

    def write(piece: str) -> None:
        pieces.append(piece)
        show(piece)

    text = TextStream(vocabulary, [*options.stop, *configured_stops(model)], context=prompt)
    streamer = Streamer(text, write)
    settings = _generation_options(options, model, greedy=True)
    settings |= draft.options(len(prompt), options.max_new_tokens) if draft else {}
    write(tokenizer.decode(prompt, skip_special_tokens=True))
    run = search_beams if has_beams else stream
    run(model, prompt, streamer, vocabulary.ends, max_new_tokens=options.max_new_tokens, **settings)
    result = {"prompt": options.prompt, "text": "".join(pieces), "new_tokens": len(streamer.times)}
    return result, ""


def chat(options: Namespace) -> Result:
    """Hold a conversation in the terminal."""
    read_config(options.model, options.trust_remote_code)
    tokenizer = load_tokenizer(options.model, options.trust_remote_code)
    if not tokenizer.chat_template:
        raise ValueError(
            f"{options.model} has no chat template. Use an instruction-tuned model, or continue "
            "a text with `coquant generate`."
        )
    model = open_generator(options)
    draft = serving.open_draft(options, model, tokenizer)
    sampling = _generation_options(options, model, greedy=False)
    system = options.system and _checked(options.system)
    conversation = Conversation(
        model, tokenizer, system, options.max_new_tokens, sampling, options.stop, draft
    )
    screen = sys.stderr if options.json else options.stdout
    turns = []
    for line in _lines(screen):
        if line.strip() == "/exit":
            break
        if line.strip() == "/clear":
            conversation.clear()
        elif line.strip() and (reply := _answer(conversation, line, _writer(screen))):
            turns.append({"message": line, **asdict(reply)})
    return ({"turns": turns} if options.json else None), ""


def open_generator(options: Namespace) -> PreTrainedModel:
    name = options.model
    model = open_model(name, options.device, options.trust_remote_code, options.activation_bits)
    if not model.can_generate() or model.config.is_encoder_decoder:
        raise ValueError(f"{name} is not a model that generates text by continuing it.")
    return model


def _generation_options(options: Namespace, model: PreTrainedModel, greedy: bool) -> dict[str, Any]:
    if options.seed is not None:
        torch.manual_seed(options.seed)
    sampling = Sampling(**{field.name: getattr(options, field.name) for field in fields(Sampling)})
    return sampling.options(model.generation_config, greedy)


def _checked(text: str) -> str:
    try:
        text.encode()
    except UnicodeError:  # Python keeps bytes that it cannot decode as lone surrogates
        raise ValueError("The text is not in the terminal's encoding; save it as UTF-8.") from None
    return text


def _writer(screen: TextIO | None) -> Callable[[str], None]:
    def write(piece: str) -> None:
        if screen is not None:
            print(piece, end="", file=screen, flush=True)

    return write


def _lines(screen: TextIO) -> Iterator[str]:
    """The user's messages. Only a terminal gets a prompt, so piped input gives replies alone."""
    if not sys.stdin.isatty():
        yield from (line.removeprefix("\ufeff").rstrip("\r\n") for line in sys.stdin)
        return
    with suppress(ImportError):
        importlib.import_module("readline")  # gives `input` editing and a history
    print(CHAT_HELP, file=sys.stderr)
    while True:
        try:
            with redirect_stdout(screen if screen.isatty() else sys.stderr):
                line = input("> ")
        except KeyboardInterrupt:
            print(f"\n{CHAT_HELP}", file=sys.stderr)
        except EOFError:
            print(file=sys.stderr)
            return
        else:
            yield line


def _answer(conversation: Conversation, line: str, write: Callable[[str], None]) -> Reply | None:
    is_reasoning = False

    def write_reasoning(piece: str) -> None:
        nonlocal is_reasoning
        print(
            piece if is_reasoning else f"[reasoning] {piece}", end="", file=sys.stderr, flush=True
        )
        is_reasoning = True

    def write_answer(piece: str) -> None:
        nonlocal is_reasoning
        if is_reasoning:
            print("\n[answer]", file=sys.stderr)
        is_reasoning = False
        write(piece)

    try:
        with _interruption() as pressed:
            reply = conversation.say(_checked(line), write_answer, pressed.is_set, write_reasoning)
    except (ValueError, KeyboardInterrupt) as error:
        if not sys.stdin.isatty():  # nobody is there to try again
            raise
        print(f"\ncoquant: {str(error) or 'interrupted'}", file=sys.stderr)
        return None
    write("\n")
    notes = [f"{reply.new_tokens} tokens"]
    if reply.tokens_per_second:
        notes.append(f"{reply.tokens_per_second:.1f} tokens/s")
    notes.append(f"the first after {reply.seconds_to_first_token:.2f} s")
    if reply.finish != "stop":
        notes.append("out of tokens" if reply.finish == "length" else reply.finish)
    if reply.forgotten_messages:
        notes.append(f"forgot the oldest {reply.forgotten_messages} messages to make room")
    print(f"[{', '.join(notes)}]", file=sys.stderr)
    return reply


@contextmanager
def _interruption() -> Iterator[threading.Event]:
    """A first Ctrl-C sets the event, so that the reply ends between two tokens, with its cache
    whole. A second one raises."""
    pressed = threading.Event()
    if threading.current_thread() is not threading.main_thread():  # signals never come here
        yield pressed
        return

    def press(*_: object) -> None:
        if pressed.is_set():
            raise KeyboardInterrupt
        pressed.set()

    before = signal.signal(signal.SIGINT, press)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, before)
