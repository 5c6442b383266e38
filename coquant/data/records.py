"""Finds the documents in rows of a table or a data set."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, islice
from numbers import Number
from pathlib import Path
from typing import Any

from torch import Tensor

from coquant.data.chats import Chat, chat_of
from coquant.data.columns import (
    TOKENS,
    Cell,
    Row,
    cells_of,
    choose_columns,
    is_prose,
    named_columns,
    plain,
)
from coquant.data.messages import is_chat
from coquant.data.pictures import Picture, is_image, media_in
from coquant.data.skipping import Skipped

Document = str | Chat | Picture | Skipped | Row  # a row, if it holds token ids and no text
Reader = Callable[[Row], list[Document]]

_FOUND = str | Chat | Picture | Skipped
_LOOKAHEAD = 100


def documents(
    rows: Iterable[object], column: str | None = None, folder: Path | None = None
) -> Iterator[Document]:
    """The texts, chats and pictures in `rows`, lazily. Whatever else is not blank comes as
    `Skipped`. The rows may name image files in `folder`."""
    filled = (row for batch in rows for row in _unbatched(batch) if not _is_blank(row))
    first = list(islice(filled, _LOOKAHEAD))
    read = None
    for row in chain(first, filled):
        if isinstance(row, _FOUND):
            yield row
        elif is_image(row):
            yield Picture([row])
        elif is_chat(row):
            yield chat_of(row)
        elif _is_missing(row):
            yield Skipped("rows without text")
        elif isinstance(row, Mapping):
            if read is None:
                sample = [row, *(r for r in first if isinstance(r, Mapping) and r is not row)]
                read, skipped = _reader(sample, column, folder)
                yield from skipped
            yield from read(row)
        else:
            raise ValueError(f"Expected texts, chats or rows of them, but found {row!r:.60}.")


def rows_of_columns(table: Row) -> Iterable[Row]:
    """The rows of a table that is kept by columns, as `dataset[:100]` is; else the one row."""
    columns = [plain(column) for column in table.values()]
    are_lists = all(_is_list(c) or getattr(c, "ndim", 0) > 0 for c in columns)
    if any(_is_list(c) and c and is_chat(c[0]) for c in columns):  # beside single messages
        are_lists = all(isinstance(column, list | tuple) for column in columns)
    if not are_lists or len({len(column) for column in columns}) != 1:
        return [table]
    return (dict(zip(table, row, strict=True)) for row in zip(*columns, strict=True))


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) and not isinstance(value, _FOUND) and not is_chat(value)


def _unbatched(row: Any, depth: int = 2) -> Iterable[Any]:
    """A list is a chat, a batch of rows, or a text with its labels."""
    row = plain(row)
    if isinstance(row, Mapping) and TOKENS not in row:
        return rows_of_columns(row)
    if not _is_list(row) or not depth:
        return [row]
    items = [item for item in row if not isinstance(item, Number | Tensor)]
    if not items:
        return row
    features = sum(isinstance(item, Tensor) and item.dim() > 1 for item in row)
    items += [Skipped("tensors beside the texts", features)] if features else []
    return (row for item in items for row in _unbatched(item, depth - 1))


def _is_blank(row: object) -> bool:
    values = row.values() if isinstance(row, Mapping) else [row]
    return all(isinstance(value, str) and not value.strip() for value in values)


def _is_missing(row: object) -> bool:
    values = row.values() if isinstance(row, Mapping) else [row]
    return all(value is None or (isinstance(value, float) and value != value) for value in values)


def _reader(
    sample: list[Row], column: str | None, folder: Path | None
) -> tuple[Reader, list[Skipped]]:
    """Also returns the columns that it will leave out."""
    if column:
        return partial(
            _documents, partial(_named_cells, named_columns(sample, column)), column, folder
        ), []
    has_images = any(media_in(row, folder)[0] for row in sample)
    names, skipped = choose_columns(sample, may_be_none=has_images)
    if names == [TOKENS]:
        return lambda row: [row], []
    return partial(_documents, partial(_first_cells, names), [*names, "text"][0], folder), skipped


def _documents(
    find: Callable[[Row], list[Cell]], column: str, folder: Path | None, row: Row
) -> list[Document]:
    cells = find(row)
    images, skipped = media_in(row, folder)
    if images:
        pictures = [Picture(images, cell) for cell in cells] or [Picture(images)]
        return [*pictures, *skipped]
    return [*cells, *skipped] if cells else [Skipped(f"rows without text in {column!r}")]


def _first_cells(names: list[str], row: Row) -> list[Cell]:
    cells = list(cells_of(row, pairs=True))
    return next(filter(None, ([cell for column, cell in cells if column == n] for n in names)), [])


def _named_cells(names: list[str], row: Row) -> list[Cell]:
    """Of several columns, the last holds the reply to the others."""
    cells = list(cells_of(row, pairs=False))
    *prompts, found = (
        [cell for column, cell in cells if _is_in(name, column, cell)] for name in names
    )
    if not (prompts and found):
        return found
    sides = {"user": [*chain(*prompts)], "assistant": found}
    if not all(isinstance(cell, str) for cell in chain(*sides.values())):
        raise ValueError("--column A,B joins texts, and one of these columns holds chats.")
    turns = [
        {"role": role, "content": "\n\n".join(map(str, parts))} for role, parts in sides.items()
    ]
    return [chat_of(turns, row)]


def _is_in(name: str, column: str, cell: Cell) -> bool:
    return column == name or (column.startswith(f"{name}.") and is_prose(cell))
