"""Documents to windows of tokens."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor
from transformers import PreTrainedTokenizerBase

from coquant.data.chats import Chat, render
from coquant.data.records import Document
from coquant.data.skipping import MOST_SKIPPED, Skipped, warn_of


def characters_needed(tokens: int) -> int:
    """How far into a source to read: enough to spread the windows over many documents."""
    return max(2**21, 16 * tokens)


def texts_of(
    documents: Iterable[Document], tokenizer: PreTrainedTokenizerBase, characters: int
) -> Iterator[str]:
    """Up to `characters` in all. One warning counts what was skipped on the way."""
    skipped = []
    for document in documents:
        if isinstance(document, Skipped):
            skipped.append(document)
        else:
            text = _clean(_text_of(document, tokenizer)[:characters])
            yield text
            characters -= len(text) + 2
        if isinstance(document, Chat) and document.other_parts:
            skipped.append(Skipped("parts of chats that are not text", document.other_parts))
        if characters <= 0 or len(skipped) >= MOST_SKIPPED:
            break
    warn_of(skipped)


def _text_of(document: Document, tokenizer: PreTrainedTokenizerBase) -> str:
    if isinstance(document, str):
        return document
    if not isinstance(document, Chat):
        raise ValueError("The data holds token ids where text is needed; pass its text.")
    text = render(document, tokenizer)
    return text.removeprefix(tokenizer.bos_token or "") if _wrapping(tokenizer)[0] else text


def _clean(text: str) -> str:
    """JSON can hold half of an emoji, which no tokenizer takes."""
    whole = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return whole.replace("\r\n", "\n").strip("\n").rstrip()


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
    """Each window gets the special tokens that the tokenizer puts around a text. An encoder sees
    its texts one by one, as it will in use; a decoder sees them joined."""
    before, after = (torch.tensor(ids, dtype=torch.long) for ids in _wrapping(tokenizer))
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
    return [torch.cat([before, window, after]) for window in windows if len(window)]


def _wrapping(tokenizer: PreTrainedTokenizerBase) -> tuple[list[int], list[int]]:
    bare, wrapped = (tokenizer("a", add_special_tokens=add)["input_ids"] for add in (False, True))
    start = next((i for i in range(len(wrapped)) if wrapped[i : i + len(bare)] == bare), None)
    return ([], []) if start is None else (wrapped[:start], wrapped[start + len(bare) :])
