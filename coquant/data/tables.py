"""Reads CSV and TSV files as spreadsheets and people write them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, zip_longest
from pathlib import Path

from coquant.data.decoding import LONGEST_LINE, read_lines
from coquant.data.records import USUAL_COLUMNS, is_prose, normal_name
from coquant.data.skipping import Skipped

Cells = list[str]

_HIGHEST_HEADER = 6  # rows that may be titles, notes and headers


def read_table(path: Path, column: str | None) -> Iterator[dict[str, str] | Skipped]:
    rows = _split(path)
    first = list(islice(rows, 20))
    if not first:
        return
    names = (normal_name(column),) if column else USUAL_COLUMNS
    header, body = _find_header(first, names, path)
    yield Skipped(f"rows of titles or further headers in {path.name}", body - 1)
    if not _named(header, names) and any(len(cell.split()) > 3 for cell in header):
        yield Skipped(f"row of {path.name} that was taken for its header")
    keys = _distinct(header)
    for row in chain(first[body:], rows):
        if _filled(row[len(header) :]):
            raise ValueError(
                f"{path} has a row with more cells than its header: {row!r:.60}. Put quotes "
                "around text that holds the delimiter."
            )
        if row == header:  # files were joined
            yield Skipped(f"repeated headers in {path.name}")
        else:
            yield dict(zip(keys, row, strict=False))


def _find_header(rows: list[Cells], names: tuple[str, ...], path: Path) -> tuple[Cells, int]:
    """The row that names the columns, and the number of the first row of data."""
    top = range(min(len(rows), _HIGHEST_HEADER))
    naming = (n for n in top if _is_names(rows[n]) and _text_columns(rows[n], rows[n + 1 :], names))
    wide = (n for n in top if _filled(rows[n]) > 1 or _named(rows[n], names))
    number = next(naming, next(wide, 0))
    upper, lower, body = rows[number], rows[number + 1 : number + 2], rows[number + 2 :]
    if not body or not _is_second_header(upper, lower[0], body, names):
        return upper, number + 1
    above, below = (_text_columns(row, body, names) for row in (upper, lower[0]))
    if _spans_columns(upper, lower[0]):
        return lower[0], number + 2
    if above and below and above != below:
        raise ValueError(
            f"{path} has two header rows, which name different columns as the text: "
            f"{upper!r:.60} and {lower[0]!r:.60}. Remove one of them."
        )
    return lower[0] if below and not above else upper, number + 2


def _is_second_header(
    upper: Cells, lower: Cells, body: list[Cells], names: tuple[str, ...]
) -> bool:
    """It holds names, and one of them is the text's or does not belong among the cells below."""
    columns = [(cell, _column(body, place)) for place, cell in enumerate(lower) if cell.strip()]
    over_numbers = any(below and all(map(_is_number, below)) for _, below in columns)
    over_prose = any(not is_prose(cell) and all(map(is_prose, below)) for cell, below in columns)
    return _is_names(lower) and (
        bool(_text_columns(lower, body, names))
        or (over_numbers and (over_prose or not any(map(is_prose, lower))))
        or (over_prose and _spans_columns(upper, lower))
    )


def _spans_columns(upper: Cells, lower: Cells) -> bool:
    """A name for a group of columns is repeated, or is followed by the blanks of merged cells."""
    pairs = list(zip_longest(upper, lower, fillvalue=""))[1:]  # an index often has no name
    merged = any(below.strip() and not above.strip() for above, below in pairs)
    return merged or _filled(upper) > len({*upper} - {""})


def _text_columns(header: Cells, body: list[Cells], names: tuple[str, ...]) -> list[int]:
    """A name counts only above prose: "text" may also be a cell in a column of types."""
    columns = {place: _column(body, place) for place in _named(header, names)}
    return [place for place, cells in columns.items() if 2 * sum(map(is_prose, cells)) > len(cells)]


def _named(row: Cells, names: tuple[str, ...]) -> list[int]:
    return [place for place, cell in enumerate(row) if normal_name(cell) in names]


def _column(rows: list[Cells], place: int) -> Cells:
    return [row[place] for row in rows if place < len(row) and row[place].strip()]


def _is_names(row: Cells) -> bool:
    return not any(_is_number(cell) or len(cell.split()) > 4 for cell in row)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d[\d.,]*", cell.strip()))


def _filled(row: Cells) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _distinct(header: Cells) -> Cells:
    """Of two columns with one name, neither may hide the other."""
    counts = Counter(map(normal_name, header))
    return [
        cell if counts[normal_name(cell)] == 1 else f"{cell} {place}".strip()
        for place, cell in enumerate(header, 1)
    ]


def _split(path: Path) -> Iterator[Cells]:
    lines = read_lines(path)
    start = list(islice(lines, 200))
    while start and not start[0].strip(" \n\t,;"):
        del start[0]
    if start and (declared := re.fullmatch(r'"?sep=([^" ])"?\n', start[0])):
        delimiter, start = declared[1], start[1:]
    else:
        delimiter = _delimiter(start, "\t" if ".tsv" in path.name.lower() else ",")
    return _rows(chain(start, lines), delimiter, path)


def _delimiter(lines: list[str], usual: str) -> str:
    """The one that splits the first rows evenly."""

    def evenness(delimiter: str) -> float:
        rows = [len(row) for row in islice(_rows(lines, delimiter, None), 20)]
        common = max(rows, key=rows.count, default=1)
        in_header = common in rows[:1] or rows.count(common) > max(2, len(rows) / 2)
        return rows.count(common) if common > 1 and in_header else 0

    best = max((usual, ",", ";", "\t", "|"), key=evenness)
    return best if evenness(best) else "\x1f"  # one column, whose text may hold any of them


def _rows(lines: Iterable[str], delimiter: str, path: Path | None) -> Iterator[Cells]:
    """Rows that are not blank. Without a path, the lines are a sample and may end mid-row."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=path is not None)
    while True:
        before = csv.field_size_limit(LONGEST_LINE)  # a global setting, so it is put back
        try:
            row = next(reader, None)
        except csv.Error as error:
            raise ValueError(f"{path}, line {reader.line_num}, is not valid CSV: {error}") from None
        finally:
            csv.field_size_limit(before)
        if row is None:
            return
        if _filled(row):
            yield row
