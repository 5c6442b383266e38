"""Finds the text in rows of a table or a data set."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import Any

Chat = list[dict[str, Any]]
Document = str | Chat

USUAL_COLUMNS = ("messages", "conversations", "conversation", "chat", "text", "content")
_ROLES = {"human": "user", "gpt": "assistant"}
_LOOKAHEAD = 100


def is_chat(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(map(_is_message, value))


def _is_message(value: Any) -> bool:
    return isinstance(value, Mapping) and any(
        set(keys) <= value.keys() for keys in (("role", "content"), ("from", "value"))
    )


def documents(rows: Iterable[Any], column: str | None = None) -> Iterator[Document]:
    """The texts and chats in `rows`, lazily, without the blank ones."""
    filled = (row for row in rows if not _is_blank(row))
    first = list(islice(filled, _LOOKAHEAD))
    tables = [row for row in first if isinstance(row, Mapping)]
    name = _choose_column(tables, column) if tables else None
    for row in chain(first, filled):
        value: Any = row.get(name) if isinstance(row, Mapping) else row
        if is_chat(value):
            yield [_message(message) for message in value]
        elif isinstance(value, str):
            if value.strip():
                yield value
        elif not isinstance(row, Mapping):
            raise ValueError(f"Expected texts, chats or rows of them, but found {row!r:.60}.")


def _is_blank(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(map(_is_blank, value.values()))
    return value is None or (isinstance(value, str | list) and not (value and str(value).strip()))


def _message(message: Mapping[str, Any]) -> dict[str, Any]:
    if "role" in message:
        return dict(message)
    return {"role": _ROLES.get(message["from"], message["from"]), "content": message["value"]}


def _choose_column(rows: list[Mapping[Any, Any]], asked: str | None) -> Any:
    columns = dict.fromkeys(key for row in rows for key in row)
    usable = {
        str(key).strip().lower(): key
        for key in columns
        if any(is_chat(row.get(key)) or _has_letters(row.get(key)) for row in rows)
    }
    for name in (asked.strip().lower(),) if asked else USUAL_COLUMNS:
        if name in usable:
            return usable[name]
    if not asked:
        prose = [
            key
            for key in usable.values()
            if any(" " in str(r.get(key) or "").strip() for r in rows)
        ]
        if len(choices := prose or list(usable.values())) == 1:
            return choices[0]
    problem = f"There is no text column {asked!r}" if asked else "The text column is not clear"
    raise ValueError(
        f"{problem}; the columns are {', '.join(map(repr, columns))}. Name one with --column, "
        "or pass its values."
    )


def _has_letters(value: Any) -> bool:
    return isinstance(value, str) and any(character.isalpha() for character in value)
