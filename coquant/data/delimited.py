"""Splits a CSV or TSV file into cells."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from coquant.data.decoding import LONGEST_LINE, read_lines

Cells = list[str]

_ONE_COLUMN = "\x1f"  # a delimiter that no text holds
_RARE_IN_TEXT = ("\t", "|", _ONE_COLUMN)  # so files with these are often written with no quoting


def read_cells(path: Path) -> Iterator[Cells]:
    """The rows that are not blank."""
    lines = read_lines(path)
    start = list(islice(lines, 200))
    while start and not start[0].strip(" \n\t,;"):
        del start[0]
    if start and (declared := re.fullmatch(r'"?sep=([^" ])"?\n', start[0])):
        delimiter, start = declared[1], start[1:]
    else:
        delimiter = _delimiter(start, "\t" if ".tsv" in path.name.lower() else ",")
    return _rows(chain(start, lines), delimiter, path)


def filled(row: Cells) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _delimiter(lines: list[str], usual: str) -> str:
    """The one that splits the first rows evenly."""

    def evenness(delimiter: str) -> float:
        rows = [len(row) for row in islice(_rows(lines, delimiter, None), 20)]
        common = max(rows, key=rows.count, default=1)
        in_header = common in rows[:1] or rows.count(common) > max(2, len(rows) / 2)
        return rows.count(common) if common > 1 and in_header else 0

    best = max((usual, ",", ";", "\t", "|"), key=evenness)
    return best if evenness(best) else _ONE_COLUMN


def _rows(lines: Iterable[str], delimiter: str, path: Path | None) -> Iterator[Cells]:
    """Without a path, the lines are a sample and may end mid-row."""
    if delimiter in _RARE_IN_TEXT:
        return filter(filled, _perhaps_quoted(iter(lines), delimiter))
    return filter(filled, _quoted(lines, delimiter, path))


def _quoted(lines: Iterable[str], delimiter: str, path: Path | None) -> Iterator[Cells]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=path is not None)
    try:
        while (row := _next_row(reader)) is not None:
            yield row
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}, is not valid CSV: {error}") from None


def _perhaps_quoted(lines: Iterator[str], delimiter: str) -> Iterator[Cells]:
    """Quotation marks are part of a line's text, unless they are valid quoting that merges neither
    its cells nor the rows below it."""
    returned: deque[str] = deque()
    taken: list[str] = []
    width = 0  # of the first row with several cells

    def take() -> str | None:
        line = returned.popleft() if returned else next(lines, None)
        taken.extend(() if line is None else [line])
        return line

    while True:
        taken.clear()
        reader = csv.reader(
            iter(take, None), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        try:
            row = _next_row(reader)
        except csv.Error:
            row = None
        if not taken:
            return
        if row is None or _merges(row, [line.split(delimiter) for line in taken], width):
            row = [cell.lstrip(" ") for cell in taken[0].rstrip("\n").split(delimiter)]
            returned.extendleft(reversed(taken[1:]))
        width = width or (len(row) if filled(row) > 1 else 0)
        yield row


def _merges(row: Cells, lines: list[Cells], width: int) -> bool:
    """Whether `lines`, which quoting makes into `row`, are whole rows as they stand. A line that
    starts with a tab is rather indented text."""
    first, *rest = filter(filled, lines) if filled(row) else [[]]
    whole = sum(len(line) == width and bool(line[0].strip()) for line in rest)
    return len(first) == width and (2 * whole > len(rest) if rest else len(row) < width)


def _next_row(reader: Iterator[Cells]) -> Cells | None:
    before = csv.field_size_limit(LONGEST_LINE)  # a global setting, so it is put back
    try:
        return next(reader, None)
    finally:
        csv.field_size_limit(before)
