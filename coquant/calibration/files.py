"""Reads documents from files, folders and named data sets, only as far as they are wanted."""

import csv
import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from coquant.calibration.decoding import LONGEST_LINE, read_lines
from coquant.calibration.records import USUAL_COLUMNS, Document, documents
from coquant.extras import require

LARGEST_JSON = 2**28  # characters: a JSON document cannot be read in part
_TEXT = (".txt", ".text", ".md", ".rst", ".raw")


def looks_like_path(text: str) -> bool:
    return len(text) < 4096 and not re.search(r"\s", text) and _kind(Path(text)) in SUFFIXES


def read_source(source: str, column: str | None, characters: int, split: str) -> Iterator[Document]:
    """A file, a folder, or a data set on the hub as `name[:config[:split]]`."""
    if Path(source).exists() or looks_like_path(source) or source.startswith((".", "/", "~")):
        return read_path(Path(source), column, characters)
    datasets = require("datasets", "data")
    name, config, chosen = (*source.split(":", 2), "", "")[:3]
    try:
        rows = datasets.load_dataset(name, config or None, split=chosen or split, streaming=True)
    except Exception as error:
        raise ValueError(f"{source} is neither a file nor a data set that loads: {error}") from None
    return documents(rows, column)


def read_path(path: Path, column: str | None, characters: int) -> Iterator[Document]:
    """Of a text file, only about `characters` are read."""
    path = path.expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    files = [path]
    if path.is_dir():
        visible = (
            f for f in path.rglob("*") if not re.search(r"(^|/)\.", str(f.relative_to(path)))
        )
        files = sorted(f for f in visible if f.is_file() and _kind(f) in SUFFIXES)
        if not files:
            raise ValueError(f"{path} holds no data files ({', '.join(SUFFIXES)}).")
    return chain.from_iterable(
        documents(_READERS[_kind(f)](f) if _kind(f) in _READERS else _text(f, characters), column)
        for f in files
    )


def _kind(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _text(path: Path, characters: int) -> list[str]:
    return [_start(path, characters)]


def _start(path: Path, characters: int) -> str:
    pieces, size = [], 0
    for piece in read_lines(path, 2**20):
        pieces.append(piece)
        if (size := size + len(piece)) >= characters:
            break
    return "".join(pieces)[:characters]


def _json_lines(path: Path) -> Iterator[Any]:
    for number, line in enumerate(read_lines(path), 1):
        if len(line) >= LONGEST_LINE:
            raise ValueError(f"{path}, line {number}, is longer than {LONGEST_LINE:,} characters.")
        try:
            yield json.loads(line, strict=False) if line.strip() else None
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"{path}, line {number}, is not valid JSON: {error}") from None


def _json(path: Path) -> Iterable[Any]:
    first = [line for line in islice(read_lines(path, 2**20), 8) if line.strip()][:2]
    if len(first) == 2 and all(re.fullmatch(r"\{.*\}\s*", line) for line in first):
        return _json_lines(path)  # JSON lines, under the other name
    if (
        path.stat().st_size >= LARGEST_JSON
        or len(text := _start(path, LARGEST_JSON)) == LARGEST_JSON
    ):
        raise ValueError(f"{path} is over {LARGEST_JSON >> 20} MB; convert it to JSON lines.")
    try:
        value = json.loads(text, strict=False)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(value, dict):
        return value if isinstance(value, list) else [value]
    lists = {key: item for key, item in value.items() if isinstance(item, list)}
    if len(lists) == 1 and not lists.keys() & {"messages", "conversations"}:
        return next(iter(lists.values()))  # {"data": [...]}
    if len(lists) > 1:  # a table by columns
        return (dict(zip(lists, row, strict=False)) for row in zip(*lists.values(), strict=False))
    return [value]


def _table(path: Path) -> Iterator[dict[str, str]]:
    lines = read_lines(path)
    start = list(islice(lines, 200))
    while start and not start[0].strip(" \n\t,;"):
        del start[0]
    if start and (declared := re.fullmatch(r'"?sep=(.)"?\n', start[0])):
        delimiter, start = declared[1], start[1:]
    else:
        delimiter = _delimiter(start, "\t" if _kind(path) == ".tsv" else ",")
    rows = _rows(chain(start, lines), delimiter, path)
    first = list(islice(rows, 20))
    del first[: _header_row(first)]
    for row in chain(first[1:], rows):
        if any(cell.strip() for cell in row[len(first[0]) :]):
            raise ValueError(
                f"{path} has a row with more cells than its header: {delimiter.join(row)!r:.60}. "
                f"Put quotes around text that holds {delimiter!r}."
            )
        yield dict(zip(first[0], row, strict=False))


def _header_row(rows: list[list[str]]) -> int:
    """Titles and notes may stand above it: rows of one cell, in a wider or a named table."""
    for number, row in enumerate(rows[:6]):
        if _filled(row) > 1 or any(cell.strip().lower() in USUAL_COLUMNS for cell in row):
            return number
    return 0


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _delimiter(lines: list[str], usual: str) -> str:
    """The one that splits the first rows evenly."""

    def evenness(delimiter: str) -> float:
        rows = [len(row) for row in islice(_rows(lines, delimiter, None), 20)]
        common = max(rows, key=rows.count, default=1)
        in_header = common in rows[:1] or rows.count(common) > max(2, len(rows) / 2)
        return rows.count(common) if common > 1 and in_header else 0

    best = max((usual, ",", ";", "\t", "|"), key=evenness)
    return best if evenness(best) else "\x1f"  # one column, whose text may hold any of them


def _rows(lines: Iterable[str], delimiter: str, path: Path | None) -> Iterator[list[str]]:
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


def _parquet(path: Path) -> Iterator[dict[str, Any]]:
    parquet = require("pyarrow.parquet", "data")
    try:
        for batch in parquet.ParquetFile(path).iter_batches(256):
            yield from batch.to_pylist()
    except ValueError as error:
        raise ValueError(f"{path} is not a valid Parquet file: {error}") from None


_READERS = {
    ".jsonl": _json_lines,
    ".ndjson": _json_lines,
    ".json": _json,
    ".csv": _table,
    ".tsv": _table,
    ".parquet": _parquet,
}
SUFFIXES = (*_TEXT, *_READERS)
