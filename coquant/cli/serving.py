"""The `serve` command, and the `--draft` flag that `generate` and `chat` share with it."""

import os
import sys
from argparse import Namespace
from contextlib import suppress
from typing import TYPE_CHECKING

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from coquant._compat.extras import require
from coquant.checkpoint.configs import read_config
from coquant.checkpoint.options import open_device
from coquant.cli.arguments import (
    Add,
    Commands,
    Result,
    add_activation_bits,
    add_device,
    expanded,
    nonempty,
    positive,
    within,
)
from coquant.cli.opening import open_model
from coquant.data.batches import load_tokenizer
from coquant.serving.drafts import Draft
from coquant.structure.parts import positions

if TYPE_CHECKING:
    from coquant.serving.server.running import Server

KEY_VARIABLE = "COQUANT_API_KEY"
MB = 10**6


def declare(commands: Commands) -> None:
    add = commands.add("serve", serve)
    add("--host", type=nonempty, default="127.0.0.1", help="default: 127.0.0.1, this machine alone")
    add("--port", type=within(int, 0, 65535), default=8000, metavar="N", help="default: 8000")
    add("--served-model-name", type=nonempty, metavar="NAME", help="default: MODEL as you typed it")
    add("--api-key", type=nonempty, metavar="KEY", help=f"default: ${KEY_VARIABLE}, or none")
    add(
        "--allowed-origins",
        type=lambda text: [origin.strip().rstrip("/") for origin in nonempty(text).split(",")],
        action="extend",
        default=[],
        metavar="ORIGIN[,ORIGIN]",
        help="the web pages that may call the server, or * for all (default: none)",
    )
    sizes = [
        ("--parallel", positive, 8, "replies that are written at once"),
        ("--max-queue", within(int, 0, 2**20), 64, "further requests that may wait"),
        ("--max-body-mb", within(float, 0.001, 2**20), 8, "the largest request"),
        ("--prefix-cache-mb", within(float, 0, 2**30), 1000, "memory for prompts that were read"),
    ]
    for flag, kind, default, meaning in sizes:
        add(flag, type=kind, default=default, metavar="N", help=f"{meaning} (default: {default})")
    add_draft(add)
    add_activation_bits(add)
    add_device(add)


def serve(options: Namespace) -> Result:
    """Serve the OpenAI API for one model."""
    for module in ("fastapi", "uvicorn", "llguidance", "prometheus_client", "PIL"):
        require(module, "serve")
    from coquant.serving.server.running import listen

    open_device(options.device)
    read_config(options.model, options.trust_remote_code)
    with suppress(KeyboardInterrupt), listen(options.host, options.port) as listener:
        open_server(options).run(listener)
    return None, ""


def open_server(options: Namespace) -> "Server":
    from coquant.serving.engine.scheduler import Engine
    from coquant.serving.server.app import Generator, Policy, Routes
    from coquant.serving.server.embeddings import Embedder
    from coquant.serving.server.images import ImageReader
    from coquant.serving.server.ordering import Orders
    from coquant.serving.server.running import Server

    name = options.model
    model = open_model(name, options.device, options.trust_remote_code, options.activation_bits)
    if model.main_input_name != "input_ids":
        raise ValueError(f"{name} is not a model that reads text.")
    tokenizer = load_tokenizer(name, options.trust_remote_code)
    generator = None
    if model.can_generate():
        images = ImageReader.open(name, model, options.trust_remote_code)
        if images.processor is not None and images.processor.chat_template:
            tokenizer.chat_template = images.processor.chat_template
        draft = open_draft(options, model, tokenizer)
        engine = Engine(model, options.parallel, int(options.prefix_cache_mb * MB), draft)
        if engine.why_alone:
            print(f"Requests to {name} take turns, because {engine.why_alone}.", file=sys.stderr)
        generator = Generator(Orders(model, tokenizer, images), engine)
    embedder = Embedder.open(name, model, tokenizer)
    policy = Policy(
        api_key=options.api_key or os.environ.get(KEY_VARIABLE) or None,
        allowed_origins=options.allowed_origins,
        most_body_bytes=int(options.max_body_mb * MB),
        most_waiting=options.max_queue,
    )
    return Server(Routes(options.served_model_name or name, generator, embedder), policy)


def add_draft(add: Add) -> None:
    add(
        "--draft",
        type=expanded,
        metavar="lookup|FOLDER",
        help="guess ahead, from the text so far or with a smaller model; the reply stays the same",
    )


def open_draft(
    options: Namespace, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase
) -> Draft | None:
    name = options.draft
    if name is None:
        return None
    if options.device != "cpu":
        raise ValueError("--draft works only on the CPU; drop it, or --device.")
    if name == "lookup":
        return Draft()
    small = open_model(name, options.device, options.trust_remote_code)
    if not small.can_generate() or small.config.is_encoder_decoder:
        raise ValueError(f"The draft {name} is not a model that continues a text.")
    sizes = {each.config.get_text_config(decoder=True).vocab_size for each in (model, small)}
    draft_tokenizer = load_tokenizer(name, options.trust_remote_code)
    if len(sizes) > 1 or draft_tokenizer.get_vocab() != tokenizer.get_vocab():
        raise ValueError(
            f"The draft {name} has another vocabulary than {options.model}. Use a smaller model "
            "of the same family, or --draft lookup."
        )
    return Draft(small, positions(small))
