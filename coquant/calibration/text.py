"""Documents to windows of tokens."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from coquant.calibration.records import Document


def characters_needed(tokens: int) -> int:
    """How far into a source to read: enough to spread the windows over many documents."""
    return max(2**21, 16 * tokens)


def texts_of(documents: Iterable[Document], tokenizer: Any, characters: int) -> Iterator[str]:
    for document in documents:
        text = document if isinstance(document, str) else _render(document, tokenizer)
        text = text[:characters].replace("\r\n", "\n").strip("\n").rstrip()
        yield text
        if (characters := characters - len(text) - 2) <= 0:
            return


def _render(chat: list[dict[str, Any]], tokenizer: Any) -> str:
    if not getattr(tokenizer, "chat_template", None):
        return "\n".join(f"{message['role']}: {message['content']}" for message in chat)
    try:
        text = tokenizer.apply_chat_template(chat, tokenize=False)
    except Exception as error:  # templates raise their own kinds
        raise ValueError(f"The model's chat template refuses a conversation: {error}") from None
    return text.removeprefix(tokenizer.bos_token or "") if _wrapping(tokenizer)[0] else text


def tokenize(text: str, tokenizer: Any) -> Tensor:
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
    texts: list[str], tokenizer: Any, count: int, length: int, seed: int, *, join: bool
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


def _wrapping(tokenizer: Any) -> tuple[list[int], list[int]]:
    bare, wrapped = (tokenizer("a", add_special_tokens=add)["input_ids"] for add in (False, True))
    start = next((i for i in range(len(wrapped)) if wrapped[i : i + len(bare)] == bare), None)
    return ([], []) if start is None else (wrapped[:start], wrapped[start + len(bare) :])
