"""Finds the header of a CSV or TSV file, as spreadsheets and people write them."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice, zip_longest
from pathlib import Path

from coquant.data.columns import USUAL_COLUMNS, is_prose
from coquant.data.delimited import Cells, filled, read_cells
from coquant.data.exchanges import normal_name
from coquant.data.skipping import Skipped

Names = tuple[str, ...]  # that the text column may have

_HIGHEST_HEADER = 6  # rows that may be titles, notes and headers


def read_table(path: Path, column: str | None) -> Iterator[dict[str, str] | Skipped]:
    rows = read_cells(path)
    first = list(islice(rows, 20))
    if not first:
        return
    names = tuple(map(normal_name, (column, *column.split(",")))) if column else USUAL_COLUMNS
    places = _header_rows(first, names)
    body = places.stop
    header = _choose_header(first[places.start : body], first[body:], names, path)
    if body > 1:
        yield Skipped(f"rows of titles or further headers in {path.name}", body - 1)
    if not _named(header, names) and any(len(cell.split()) > 3 for cell in header):
        yield Skipped(f"row of {path.name} that was taken for its header")
    keys = _distinct(header)
    for row in chain(first[body:], rows):
        if filled(row[len(header) :]):
            raise ValueError(
                f"{path} has a row with more cells than its header: {row!r:.60}. Put quotes "
                "around text that holds the delimiter."
            )
        if row == header:  # files were joined
            yield Skipped(f"repeated headers in {path.name}")
        else:
            yield dict(zip(keys, row, strict=False))


def _header_rows(rows: list[Cells], names: Names) -> range:
    """The first row that names the text column, else the first that is no title; and the next row
    too, if it holds names rather than data."""
    top = range(min(len(rows), _HIGHEST_HEADER))
    naming = [n for n in top if _is_names(rows[n]) and _text_columns(rows[n], rows[n + 1 :], names)]
    wide = [n for n in top if filled(rows[n]) > 1 or _named(rows[n], names)]
    first = [*naming, *wide, 0][0]
    has_second = len(rows) > first + 2 and _is_second_header(rows[first:], names)
    return range(first, first + 1 + has_second)


def _is_second_header(rows: list[Cells], names: Names) -> bool:
    """Of `rows[1]`: it has names above numbers, names the text column, or divides a group."""
    upper, lower, *body = rows
    if not _is_names(lower):
        return False
    columns = [(cell, _column(body, place)) for place, cell in enumerate(lower) if cell.strip()]
    over_numbers = any(below and all(map(_is_number, below)) for _, below in columns)
    over_prose = any(not is_prose(cell) and all(map(is_prose, below)) for cell, below in columns)
    if over_numbers and (over_prose or not any(map(is_prose, lower))):
        return True
    return bool(_text_columns(lower, body, names)) or (over_prose and _spans_columns(upper, lower))


def _choose_header(headers: list[Cells], body: list[Cells], names: Names, path: Path) -> Cells:
    """The one that names the text column, else the first. Names of groups do not count."""
    if len(headers) == 2 and _spans_columns(*headers):
        return headers[1]
    naming = [header for header in headers if _text_columns(header, body, names)]
    if len({tuple(_text_columns(header, body, names)) for header in naming}) > 1:
        raise ValueError(
            f"{path} has two header rows, which name different columns as the text: "
            f"{naming[0]!r:.60} and {naming[1]!r:.60}. Remove one of them."
        )
    return (naming or headers)[0]


def _spans_columns(upper: Cells, lower: Cells) -> bool:
    """A name for a group of columns is repeated, or is followed by the blanks of merged cells."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))[1:]  # an index often has no name
    merged = any(below.strip() and not above.strip() for above, below in pairs)
    return merged or filled(upper) > len({*upper} - {""})


def _text_columns(header: Cells, body: list[Cells], names: Names) -> list[int]:
    """A name counts only above prose: "text" may also be a cell in a column of types."""
    columns = {place: _column(body, place) for place in _named(header, names)}
    return [place for place, cells in columns.items() if 2 * sum(map(is_prose, cells)) > len(cells)]


def _named(row: Cells, names: Names) -> list[int]:
    return [place for place, cell in enumerate(row) if normal_name(cell) in names]


def _column(rows: list[Cells], place: int) -> Cells:
    return [row[place] for row in rows if place < len(row) and row[place].strip()]


def _is_names(row: Cells) -> bool:
    return not any(_is_number(cell) or len(cell.split()) > 4 for cell in row)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d[\d.,]*", cell.strip()))


def _distinct(header: Cells) -> Cells:
    """Of two columns with one name, neither may hide the other."""
    counts = Counter(map(normal_name, header))
    return [
        cell if counts[normal_name(cell)] == 1 else f"{cell} {place}".strip()
        for place, cell in enumerate(header, 1)
    ]
