"""A vision-language model's calibration: images with their text, as its processor gives them. Of
an image that has no text, the model answers a question itself."""

import hashlib
import io
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from jinja2 import TemplateError
from tqdm.auto import tqdm
from transformers import AutoProcessor, PreTrainedModel

from coquant._compat.extras import require
from coquant.data.chats import Chat, chat_of, with_system
from coquant.data.inputs import calls_in
from coquant.data.messages import Message
from coquant.data.pictures import Picture, Source, is_image
from coquant.data.records import Document
from coquant.data.skipping import Skipped, warn_of
from coquant.models.offload import execution_device
from coquant.models.upcasting import upcasting
from coquant.structure.parts import Batch
from coquant.structure.watching import evaluating

_DESCRIBE = "Describe this image."
_QUESTIONS = (
    "Describe this image in detail.",
    "What is happening here, and where might it be?",
    "List what you can see, with its colours and positions.",
    "Read out any text or numbers in the image, and explain what it shows.",
)
_LONGEST_ANSWER = 64  # tokens


def set_aside(
    documents: Iterable[Document], pictures: list[Picture], most: int
) -> Iterator[Document]:
    """The other documents, while the first `most` pictures go into `pictures`."""
    for document in documents:
        if not isinstance(document, Picture):
            yield document
        elif len(pictures) < most:
            pictures.append(document)
        elif not isinstance(document.sources[0], Path):
            return  # a data set decodes every image that is read, and may be endless


def picture_batches(
    model: PreTrainedModel,
    pictures: list[Picture],
    processor: Any,
    tokens: float,
    seed: int,
    seen: Iterable[Batch] = (),
) -> list[Batch]:
    """One for each picture that is not among `seen`, until they hold `tokens`."""
    known, batches, skipped = set(map(fingerprint, seen)), [], []
    for number, picture in enumerate(tqdm(pictures, "Reading images", delay=2)):
        if (images := _opened(picture.sources)) is None:
            skipped.append(Skipped("images that are damaged or too large"))
            continue
        messages = with_system(_chat(picture, _QUESTIONS[number % len(_QUESTIONS)]))
        batch = _processed(model, processor, images, messages)
        if fingerprint(batch) in known:
            continue
        if messages[-1]["role"] == "user":
            answer = _answer(model, processor, batch, seed + number)
            messages = [*messages, {"role": "assistant", "content": answer}]
            batch = _processed(model, processor, images, messages)
        batches.append(batch)
        if (tokens := tokens - batch.kwargs["input_ids"].numel()) <= 0:
            break
    warn_of(skipped)
    return batches


def fingerprint(batch: Batch) -> bytes:
    """Of a batch's pixels or sounds."""
    digest = hashlib.sha256()
    for value in batch.kwargs.values():
        if value.is_floating_point():
            digest.update(value.contiguous().view(torch.uint8).numpy().data)
    return digest.digest()


def load_processor(model: PreTrainedModel) -> Any:
    problem = "The model has no processor for images; pass one as tokenizer=, or its batches."
    try:
        trusted = model.is_remote_code()
        processor = AutoProcessor.from_pretrained(model.name_or_path, trust_remote_code=trusted)
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(f"{problem} ({error})") from None
    if not is_processor(processor):
        raise ValueError(problem)
    return processor


def is_processor(tokenizer: object) -> bool:
    return hasattr(tokenizer, "tokenizer")


def _opened(sources: list[Source]) -> list[Any] | None:
    """Upright and in RGB, as transformers opens them."""
    pillow, operations = require("PIL.Image", "data"), require("PIL.ImageOps", "data")
    images = []
    try:
        for source in sources:
            file = io.BytesIO(source) if isinstance(source, bytes) else source
            with nullcontext(source) if is_image(source) else pillow.open(file) as image:
                images.append(operations.exif_transpose(image).convert("RGB"))
    except (OSError, ValueError, SyntaxError, pillow.DecompressionBombError):
        return None
    return images


def _chat(picture: Picture, question: str) -> Chat:
    if isinstance(picture.text, Chat):
        return picture.text
    if picture.text is None:
        return chat_of([{"role": "user", "content": question}])
    turns = {"user": _DESCRIBE, "assistant": picture.text}
    return chat_of([{"role": role, "content": text} for role, text in turns.items()])


def _processed(
    model: PreTrainedModel, processor: Any, images: list[Any], messages: list[Message]
) -> Batch:
    """The images open the first question."""
    mark = str(getattr(processor, "image_token", None) or "<image>")
    texts = [m["content"].replace(mark, "").replace("<image>", "").strip() for m in messages]
    if getattr(processor, "chat_template", None):
        turns = [
            m | {"content": [{"type": "text", "text": text}]}
            for m, text in zip(messages, texts, strict=True)
        ]
        first = next((turn for turn in turns if turn["role"] == "user"), turns[0])
        first["content"][:0] = [{"type": "image"}] * len(images)
        asks = messages[-1]["role"] == "user"
        try:
            prompt = processor.apply_chat_template(
                turns, add_generation_prompt=asks, tokenize=False
            )
        except TemplateError as error:
            raise ValueError(f"The model's chat template refuses a conversation: {error}") from None
    else:
        prompt = mark * len(images) + "\n".join(texts)
    start = processor.tokenizer.bos_token
    options = {"add_special_tokens": False} if start and prompt.startswith(start) else {}
    (batch,) = calls_in(
        model, processor(text=[prompt], images=[images], return_tensors="pt", **options)
    )
    return batch


@torch.no_grad()
def _answer(model: PreTrainedModel, processor: Any, batch: Batch, seed: int) -> str:
    inputs = {key: value.to(execution_device(model)) for key, value in batch.kwargs.items()}
    with evaluating(model), upcasting(model), torch.random.fork_rng():
        torch.manual_seed(seed)
        output = model.generate(
            **inputs,
            do_sample=True,
            num_beams=1,
            num_return_sequences=1,
            max_new_tokens=_LONGEST_ANSWER,
            return_dict_in_generate=True,
        )
    written = output["sequences"][0, inputs["input_ids"].shape[1] :]
    return processor.tokenizer.decode(written, skip_special_tokens=True)
