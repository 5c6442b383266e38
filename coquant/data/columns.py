"""Chooses the column that holds a table's text. A nested field is a column too, named by its path:
`paragraphs.context`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from coquant.data.chats import SYSTEM_KEYS, TOOL_KEYS, Chat, chat_of
from coquant.data.exchanges import CHAT_COLUMNS, TEXT_COLUMNS, normal_name, with_exchange
from coquant.data.messages import DEEPEST, decoded, is_chat
from coquant.data.pictures import is_file_name
from coquant.data.skipping import Skipped

Row = Mapping[Any, Any]
Cell = str | Chat

USUAL_COLUMNS = (*CHAT_COLUMNS, *TEXT_COLUMNS)
TOKENS = "input_ids"
_DWARFED = 3  # times as much text elsewhere, at which a column's name no longer vouches for it


def plain(value: Any) -> Any:
    """pandas keeps lists as arrays."""
    is_list = isinstance(value, np.ndarray) and value.ndim < 2
    return value.tolist() if is_list or hasattr(value, "iloc") else value


def cells_of(row: Row, pairs: bool, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Cell]]:
    """Every text and chat in a row, with its column. `pairs` joins prompts with their replies."""
    row = with_exchange(row) if pairs else row
    waiting = [(f"{prefix}{key}", value) for key, value in reversed([*row.items()])]
    while waiting:
        name, value = waiting.pop()
        value = plain(value)
        if _last_word(name) not in TEXT_COLUMNS and is_chat(messages := decoded(value)):
            value = messages
        if isinstance(value, Chat) or (isinstance(value, str) and value.strip()):
            yield name, value
        elif is_chat(value):
            yield name, chat_of(value, row)
        elif isinstance(value, Mapping) and depth < DEEPEST:
            yield from cells_of(value, pairs, f"{name}.", depth + 1)
        elif isinstance(value, list | tuple) and value and not isinstance(value[0], Number):
            waiting += [(name, item) for item in reversed(value)]


def _last_word(name: str) -> str:
    return normal_name(name.rpartition(".")[2])


class ColumnChoice(NamedTuple):
    names: list[str]  # a row's text is in the first of these that it fills
    skipped: list[Skipped]


def choose_columns(rows: list[Row], may_be_none: bool) -> ColumnChoice:
    """The first rule that gives an answer which is not a mere title or label decides. With
    `may_be_none`, rows that hold no prose need no column."""
    samples = _samples(rows, pairs=True)
    outer = {name: cells for name, cells in samples.items() if "." not in name}
    usual = _usual(outer)
    if not usual and any(TOKENS in row for row in rows):
        return ColumnChoice([TOKENS], [])
    if may_be_none and not usual and not _rivals(samples, []):
        return ColumnChoice([], [])
    nested = {name: cells for name, cells in samples.items() if name not in outer}
    answers = [usual, _usual(nested)] if usual else [_only(outer), _usual(nested), _only(samples)]
    for names in filter(None, answers):
        cells = [cell for name in names for cell in samples[name]]
        rivals = _rivals(samples, names)
        if names == usual:
            is_doubted = _is_dwarfed(cells, rivals, nested=rivals.keys() - outer.keys())
        else:
            is_doubted = max(rivals.values(), default=0) > prose_in(cells)
        if not is_doubted:
            larger = [name for name, size in rivals.items() if size > sum(map(_size, cells))]
            notes = [
                Skipped(f"column {n!r}, which has more text than {names[0]!r}") for n in larger
            ]
            return ColumnChoice([*names, *(n for n in USUAL_COLUMNS if n not in samples)], notes)
    raise _unclear("The text column is not clear", rows)


def _is_dwarfed(cells: list[Cell], rivals: Counter[str], nested: set[str]) -> bool:
    """A usual name is trusted, unless it holds single words or titles a much longer document."""
    if any(isinstance(cell, Chat) for cell in cells):
        return False
    doubts = nested if prose_in(cells) else rivals
    return any(rivals[name] > _DWARFED * sum(map(_size, cells)) for name in doubts)


def _samples(rows: list[Row], pairs: bool) -> dict[str, list[Cell]]:
    """The cells of each column that has words in it."""
    samples: dict[str, list[Cell]] = {}
    for name, cell in (found for row in rows for found in cells_of(row, pairs)):
        samples.setdefault(name, []).append(cell)
    return {name: cells for name, cells in samples.items() if any(map(_has_words, cells))}


def _likely(samples: dict[str, list[Cell]]) -> list[str]:
    """Columns such as "conversation" and "content" may hold an id or a type."""
    return [name for name, cells in samples.items() if any(map(is_prose, cells))] or [*samples]


def _usual(samples: dict[str, list[Cell]]) -> list[str]:
    likely = {*_likely(samples), *(name for name in samples if normal_name(name) == "text")}
    names = [name for usual in USUAL_COLUMNS for name in samples if _last_word(name) == usual]
    names = [name for name in names if name in likely]
    return names if len({name.rpartition(".")[0] for name in names}) == 1 else []


def _only(samples: dict[str, list[Cell]]) -> list[str]:
    chats = [name for name, cells in samples.items() if any(isinstance(c, Chat) for c in cells)]
    names = chats or _likely(samples)
    return names if len(names) == 1 else []


def _rivals(samples: dict[str, list[Cell]], chosen: list[str]) -> Counter[str]:
    """The characters of prose elsewhere, summed by outer column, since nested keys may be ids."""
    sizes: Counter[str] = Counter()
    has_chats = any(isinstance(cell, Chat) for name in chosen for cell in samples[name])
    for name, cells in samples.items():
        goes_with_chats = has_chats and {*name.split(".")} & {*SYSTEM_KEYS, *TOOL_KEYS}
        if name not in chosen and not goes_with_chats:
            sizes[name.partition(".")[0]] += prose_in(cells)
    return +sizes


def named_columns(rows: list[Row], asked: str) -> list[str]:
    """`asked` is one name, or several between commas. A name may stand for all that is below it."""
    known = {name for column in _samples(rows, pairs=False) for name in _prefixes(column)}
    for names in ([asked], asked.split(",")):
        alike = [sorted(k for k in known if normal_name(k) == normal_name(n)) for n in names]
        if all(alike):
            return [
                n if n in similar else similar[0] for n, similar in zip(names, alike, strict=True)
            ]
    raise _unclear(f"There is no text column {asked!r}", rows)


def _prefixes(name: str) -> Iterator[str]:
    words = name.split(".")
    return (".".join(words[:end]) for end in range(1, len(words) + 1))


def _unclear(problem: str, rows: list[Row]) -> ValueError:
    nested = [name for name in _likely(_samples(rows, pairs=False)) if "." in name]
    names = dict.fromkeys([*(str(key) for row in rows for key in row), *nested])
    return ValueError(
        f"{problem}; the columns are {', '.join(map(repr, names)):.500}. Name one with --column, "
        "or a prompt's and a reply's with --column A,B, or pass the texts themselves."
    )


def prose_in(cells: list[Cell]) -> int:
    return sum(map(_size, filter(is_prose, cells)))


def _size(cell: Cell) -> int:
    return len(cell) if isinstance(cell, str) else sum(len(str(m)) for m in cell.messages)


def _has_words(cell: Cell) -> bool:
    if isinstance(cell, Chat):
        return True
    return any(character.isalpha() for character in cell) and not is_file_name(cell)


def is_prose(cell: Cell) -> bool:
    """Several words. Chinese, Japanese and Thai put no spaces between them."""
    if isinstance(cell, Chat):
        return True
    unspaced = sum(character >= "\u0e00" for character in cell[:100])
    return _has_words(cell) and (len(cell.split(maxsplit=1)) > 1 or unspaced > 5)
