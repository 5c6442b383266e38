"""Finds the text in rows of a table or a data set."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from numbers import Number
from typing import Any

import numpy as np
from torch import Tensor

from coquant.data.chats import Chat, chat_of, decoded, is_chat
from coquant.data.skipping import Skipped

Row = Mapping[Any, Any]
Document = str | Chat | Skipped | Row  # a row, if it holds token ids and no text

_CHAT_COLUMNS = ("messages", "conversations", "conversation", "chat")
USUAL_COLUMNS = (*_CHAT_COLUMNS, "text", "content")
_LOOKAHEAD = 100


def documents(rows: Iterable[object], column: str | None = None) -> Iterator[Document]:
    """The texts and chats in `rows`, lazily. Whatever else is not blank comes as `Skipped`."""
    filled = (row for batch in rows for row in _unbatched(batch) if not _is_blank(row))
    first = list(islice(filled, _LOOKAHEAD))
    names = None
    for row in chain(first, filled):
        if isinstance(row, str | Chat | Skipped):
            yield row
        elif is_chat(row):
            yield chat_of(row)
        elif _is_missing(row):
            yield Skipped("rows without text")
        elif isinstance(row, Mapping):
            if names is None:
                names = _choose_columns(
                    [row, *(r for r in first if isinstance(r, Mapping))], column
                )
            yield from [row] if names == ["input_ids"] else _documents_in(row, names)
        else:
            raise ValueError(f"Expected texts, chats or rows of them, but found {row!r:.60}.")


def rows_of_columns(table: Row) -> Iterable[Row]:
    """The rows of a table that is kept by columns, as `dataset[:100]` is; else the one row."""
    columns = [_plain(column) for column in table.values()]
    are_lists = all(isinstance(c, list | tuple | Tensor) and not is_chat(c) for c in columns)
    if not are_lists or len({len(column) for column in columns}) != 1:
        return [table]
    return (dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True))


def _plain(value: Any) -> Any:
    """pandas keeps lists as arrays."""
    return value.tolist() if isinstance(value, np.ndarray) or hasattr(value, "iloc") else value


def _unbatched(row: object, depth: int = 2) -> Iterable[Any]:
    """A list is a chat, a batch of rows, or a text with its labels."""
    row = _plain(row)
    is_list = isinstance(row, list | tuple) and not isinstance(row, Chat | Skipped)
    if not is_list or not depth or is_chat(row):
        return [row]
    items = [item for item in row if not isinstance(item, Number | Tensor)] or row
    return (own for item in items for own in _unbatched(item, depth - 1))


def _is_blank(row: object) -> bool:
    values = row.values() if isinstance(row, Mapping) else [row]
    return all(isinstance(value, str) and not value.strip() for value in values)


def _is_missing(row: object) -> bool:
    values = row.values() if isinstance(row, Mapping) else [row]
    return all(value is None or (isinstance(value, float) and value != value) for value in values)


def _documents_in(row: Row, names: list[object]) -> list[Document]:
    for name in names:
        if found := _cell(row, name):
            return [*found]
    return [Skipped(f"rows without text in {names[0]!r}")]


def _cell(row: Row, name: object) -> list[str | Chat]:
    """A cell holds a text or a chat, or in a batch a list of them."""
    value = _plain(row.get(name))
    if normal_name(name) in _CHAT_COLUMNS and is_chat(chat := decoded(value)):
        value = chat
    items = value if isinstance(value, list | tuple) and not is_chat(value) else [value]
    return [
        item if isinstance(item, str) else chat_of(item, _plain(row.get("tools")))
        for item in items
        if is_chat(item) or (isinstance(item, str) and item.strip())
    ]


def normal_name(name: object) -> str:
    return str(name).strip().lower()


def _choose_columns(rows: list[Row], asked: str | None) -> list[object]:
    """A row's text is in the first of these that it fills."""
    samples: dict[Any, list[str | Chat]] = {}
    for row in rows:
        for key in row:
            samples.setdefault(key, []).extend(_cell(row, key)[:_LOOKAHEAD])
    usable = [key for key, values in samples.items() if any(map(_has_letters, values))]
    prose = [key for key in usable if any(map(is_prose, samples[key]))]
    if asked:
        chosen = [key for key in usable if normal_name(key) == normal_name(asked)]
        chosen = [asked] if asked in chosen else chosen[:1]
    else:
        # Columns such as "conversation" and "content" may hold an id or a type.
        likely = [key for key in usable if key in (prose or usable) or normal_name(key) == "text"]
        chosen = [key for name in USUAL_COLUMNS for key in likely if normal_name(key) == name]
        if chosen and chosen[0] not in prose and _is_dwarfed(chosen[0], prose, samples):
            chosen = []
        elif chosen:  # another row may have its text under another usual name
            chosen += [name for name in USUAL_COLUMNS if name not in usable]
        elif "input_ids" in samples:
            chosen = ["input_ids"]
        elif len(likely) == 1:
            chosen = likely
    if chosen:
        return chosen
    problem = f"There is no text column {asked!r}" if asked else "The text column is not clear"
    raise ValueError(
        f"{problem}; the columns are {', '.join(map(repr, samples)):.500}. Name one with --column, "
        "or pass its values."
    )


def _is_dwarfed(
    key: object, others: list[object], samples: Mapping[object, list[str | Chat]]
) -> bool:
    """Single words under the name "text", beside long texts, suggest that the name is misplaced."""
    sizes = {own: sum(len(str(value)) for value in samples[own]) for own in (key, *others)}
    return max(sizes.values()) > 3 * sizes[key]


def _has_letters(value: str | Chat) -> bool:
    return isinstance(value, Chat) or any(character.isalpha() for character in value)


def is_prose(value: str | Chat) -> bool:
    """Several words. Chinese, Japanese and Thai put no spaces between them."""
    if isinstance(value, Chat):
        return True
    unspaced = sum(character >= "\u0e00" for character in value[:100])
    return _has_letters(value) and (len(value.split(maxsplit=1)) > 1 or unspaced > 5)
