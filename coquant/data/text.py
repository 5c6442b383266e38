"""Documents to windows of tokens."""

import re
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from transformers import PreTrainedTokenizerBase

from coquant.data.chats import Chat, render
from coquant.data.pictures import Picture
from coquant.data.records import Document
from coquant.data.skipping import MOST_SKIPPED, Skipped, warn_of


def characters_needed(tokens: int) -> int:
    """How far into a source to read: enough to spread the windows over many documents."""
    return max(2**21, 16 * tokens)


def texts_of(
    documents: Iterable[Document], tokenizer: PreTrainedTokenizerBase, characters: int
) -> Iterator[str]:
    """Up to `characters` in all. One warning counts what was skipped on the way."""
    skipped: list[Skipped] = []
    for document in documents:
        text, left_out = _text_of(document, tokenizer)
        skipped += [entry for entry in left_out if entry.amount]
        if text is not None:
            yield (text := _clean(text[:characters]))
            characters -= len(text) + 2
        if characters <= 0 or len(skipped) >= MOST_SKIPPED:
            break
    warn_of(skipped)


def _text_of(
    document: Document, tokenizer: PreTrainedTokenizerBase
) -> tuple[str | None, list[Skipped]]:
    if isinstance(document, str):
        return document, []
    if isinstance(document, Chat):
        return render(document, tokenizer)
    if isinstance(document, Skipped):
        return None, [document]
    if isinstance(document, Picture):
        text, skipped = _text_of(document.text, tokenizer) if document.text else (None, [])
        return text, [*skipped, Skipped("images, where only text is read", len(document.sources))]
    raise ValueError("The data holds token ids where text is needed; pass its text.")


def _clean(text: str) -> str:
    """JSON can hold half of an emoji, which no tokenizer takes."""
    whole = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return whole.replace("\r\n", "\n").strip("\n").rstrip()


def passages(text: str, length: int) -> list[str]:
    """A text that is far beyond an encoder's `length` tokens is a file of its inputs: its
    paragraphs, or else its lines."""
    if len(text) <= 16 * length:
        return [text]
    paragraphs = re.split(r"\n\s*\n", text)
    return paragraphs if len(paragraphs) > 1 else text.split("\n")


def tokenize(text: str, tokenizer: PreTrainedTokenizerBase) -> Tensor:
    ids = tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]
    return torch.tensor(ids, dtype=torch.long)


def spread_windows(ids: Tensor, count: int | None, length: int, seed: int = 0) -> list[Tensor]:
    """`count` of the text's `n` windows, evenly spread: numbers `i * n // count`, moved on by the
    seed. A last, shorter window is used only if there are too few."""
    whole = len(ids) // length
    if count is None or whole < count:
        return [window for window in ids.split(length) if len(window)]
    numbers = [(i * whole // count + seed) % whole for i in range(count)]
    return [ids[number * length : (number + 1) * length] for number in numbers]


def windows_of(
    texts: list[str],
    tokenizer: PreTrainedTokenizerBase,
    count: int,
    length: int,
    seed: int,
    *,
    join: bool,
) -> list[Tensor]:
    """Each window gets the special tokens that the tokenizer puts around a text, once. An encoder
    sees its texts one by one, as it will in use; a decoder sees them joined."""
    before, after = _wrapping(tokenizer)
    opening = "".join(tokenizer.convert_ids_to_tokens(before))
    texts = [_without_opening(text, opening) for text in texts]
    room = max(length - len(before) - len(after), 1)
    if join:
        windows = spread_windows(tokenize("\n\n".join(texts), tokenizer), count, room, seed)
    else:
        windows, budget = [], count * room
        for window in (w for text in texts for w in tokenize(text, tokenizer).split(room)):
            if budget <= 0:
                break
            windows.append(window)
            budget -= len(window)
    return [_wrapped(window.tolist(), before, after) for window in windows if len(window)]


def _without_opening(text: str, opening: str) -> str:
    """A chat template writes the start token itself."""
    while opening and text.lstrip().startswith(opening):
        text = text.lstrip().removeprefix(opening)
    return text


def _wrapped(ids: list[int], before: list[int], after: list[int]) -> Tensor:
    """A window may happen to start or end where the text has these tokens already."""
    before = [] if ids[: len(before)] == before else before
    after = [] if ids[-len(after) :] == after else after
    return torch.tensor([*before, *ids, *after])


def _wrapping(tokenizer: PreTrainedTokenizerBase) -> tuple[list[int], list[int]]:
    bare, wrapped = (tokenizer("a", add_special_tokens=add)["input_ids"] for add in (False, True))
    start = next((i for i in range(len(wrapped)) if wrapped[i : i + len(bare)] == bare), None)
    return ([], []) if start is None else (wrapped[:start], wrapped[start + len(bare) :])
