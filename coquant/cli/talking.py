"""The commands that make a model write: `generate`, `chat` and `serve`."""

import importlib
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import asdict, fields
from functools import partial
from typing import TextIO

import torch
from transformers import PreTrainedModel

from coquant._compat.extras import require
from coquant.checkpoint.configs import read_config
from coquant.checkpoint.options import open_device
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
from coquant.serving.sampling import Sampling
from coquant.serving.text import TextStream
from coquant.structure.parts import positions

CHAT_HELP = "Ctrl-C stops a reply, /clear starts again, and /exit or Ctrl-D leaves."


def declare(commands: Commands) -> None:
    add = commands.add("generate", generate)
    add("prompt", metavar="PROMPT")
    _add_sampling(add, max_new_tokens=64)

    add = commands.add("chat", chat)
    add("--system", metavar="TEXT", help="the system prompt (default: the chat template's)")
    _add_sampling(add, max_new_tokens=1024)

    add = commands.add("serve", serve)
    add("--host", type=nonempty, default="127.0.0.1", help="default: 127.0.0.1, this machine alone")
    add("--port", type=within(int, 0, 65535), default=8000, metavar="N", help="default: 8000")
    add_activation_bits(add)
    add_device(add)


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
    add_activation_bits(add)
    add_device(add)


def generate(options: Namespace) -> Result:
    """Continue a prompt: greedily, unless a sampling flag is given."""
    model = open_generator(options)
    tokenizer = load_tokenizer(options.model, options.trust_remote_code)
    prompt = tokenizer(_checked(options.prompt), verbose=False)["input_ids"]
    if not prompt:
        raise ValueError("The prompt is empty; give the model some text to continue.")
    if (limit := positions(model)) and len(prompt) + options.max_new_tokens > limit:
        raise ValueError(
            f"The prompt's {len(prompt)} tokens and {options.max_new_tokens} new ones exceed the "
            f"model's {limit} positions; shorten it, or lower --max-new-tokens."
        )
    write = _writer(None if options.json else options.stdout)
    stream = TextStream(tokenizer, len(prompt), options.stop, write, continues=True)
    streams = (model.generation_config.num_beams or 1) == 1  # beams have no text until they end
    if options.stop and not streams:
        raise ValueError(f"--stop cannot end the beam search that {options.model} asks for.")
    start = tokenizer.decode(prompt, skip_special_tokens=True)
    write(start)
    ids = torch.tensor([prompt], device=model.device)
    output = model.generate(
        ids,
        attention_mask=torch.ones_like(ids),
        max_new_tokens=options.max_new_tokens,
        pad_token_id=tokenizer.eos_token_id,
        stopping_criteria=[stream] if streams else None,
        **_seeded_sampling(options).options(samples_by_default=False),
    )
    stream(output, None)
    result = {
        "prompt": options.prompt,
        "text": start + stream.finish(),
        "new_tokens": output.shape[1] - len(prompt),
    }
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
    sampling = _seeded_sampling(options).options(bool(model.generation_config.do_sample))
    system = options.system and _checked(options.system)
    conversation = Conversation(
        model, tokenizer, system, options.max_new_tokens, sampling, options.stop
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


def serve(options: Namespace) -> Result:
    """Serve the OpenAI API for one model."""
    for module in ("fastapi", "openai", "uvicorn", "transformers.cli.serving.systemone"):
        require(module, "serve")  # the last comes with the transformers that the extra asks for
    from coquant.serving.server import app

    open_device(options.device)
    read_config(options.model, options.trust_remote_code)
    # It is pickled for the engine's process, which an open stream cannot be.
    opener = partial(open_generator, Namespace(**vars(options) | {"stdout": None}))
    open_tokenizer = partial(load_tokenizer, options.model, options.trust_remote_code)
    with suppress(KeyboardInterrupt):  # the usual way to stop a server
        app.serve(options.model, opener, open_tokenizer, options.host, options.port)
    return None, ""


def open_generator(options: Namespace) -> PreTrainedModel:
    name = options.model
    model = open_model(name, options.device, options.trust_remote_code, options.activation_bits)
    if not model.can_generate() or model.config.is_encoder_decoder:
        raise ValueError(f"{name} is not a model that generates text by continuing it.")
    return model


def _seeded_sampling(options: Namespace) -> Sampling:
    if options.seed is not None:
        torch.manual_seed(options.seed)
    return Sampling(**{field.name: getattr(options, field.name) for field in fields(Sampling)})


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
    try:
        with _interruption() as pressed:
            reply = conversation.say(_checked(line), write, pressed.is_set)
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
