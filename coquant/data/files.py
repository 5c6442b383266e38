"""Reads documents from files, folders and named data sets, only as far as they are wanted."""

import json
import random
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

from coquant._compat.extras import require
from coquant.data.columns import USUAL_COLUMNS, cells_of, is_prose, prose_in
from coquant.data.decoding import LONGEST_LINE, read_lines
from coquant.data.exchanges import normal_name
from coquant.data.folders import data_files, kind
from coquant.data.messages import is_chat
from coquant.data.pictures import IMAGE_SUFFIXES, Picture
from coquant.data.records import Document, documents, rows_of_columns
from coquant.data.skipping import Skipped, warn_of
from coquant.data.tables import read_table

LARGEST_JSON = 2**28  # characters: a JSON document cannot be read in part
_TEXT = (".txt", ".text", ".md", ".rst", ".raw")
_JSON = (".jsonl", ".ndjson", ".jsonlines", ".json")
_TABLES = (".csv", ".tsv")
_ARROW = (".parquet", ".arrow")
STRUCTURED = (*_JSON, *_TABLES, *_ARROW)
SUFFIXES = (*_TEXT, *STRUCTURED)
_BLANK = re.compile(r"\s*")


def looks_like_path(text: str) -> bool:
    """A file's name, even with spaces in it, as opposed to a sentence that ends in one."""
    name = Path(text).name if len(text) < 4096 and "\n" not in text else ""
    is_data = kind(Path(name)) in (*SUFFIXES, *IMAGE_SUFFIXES)
    return is_data and len(name.split()) <= 3 and len(text.split()) <= 6


def read_source(source: str, column: str | None, characters: int, split: str) -> Iterator[Document]:
    """A file, a folder, or a data set on the hub as `name[:config[:split]]`."""
    if Path(source).exists() or looks_like_path(source) or source.startswith((".", "/", "~")):
        return read_path(Path(source), column, characters, split)
    datasets = require("datasets", "data")
    name, config, chosen = (*source.split(":", 2), "", "")[:3]
    try:
        rows = datasets.load_dataset(name, config or None, split=chosen or split, streaming=True)
    except Exception as error:
        raise ValueError(f"{source} is neither a file nor a data set that loads: {error}") from None
    return documents(rows, column)


def read_path(
    path: Path, column: str | None, characters: int, split: str = "train"
) -> Iterator[Document]:
    """Of a text file, only about `characters` are read."""
    path = path.expanduser()
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    files, others = data_files(path, split, SUFFIXES) if path.is_dir() else ([path], [])
    return _read_files(files, others, column, characters, split)


def _read_files(
    files: list[Path], others: list[Skipped], column: str | None, characters: int, split: str
) -> Iterator[Document]:
    warn_of(others)
    images = [file for file in files if kind(file) in IMAGE_SUFFIXES]
    captions = {image.with_suffix(".txt") for image in images} & {*files}
    if not any(file.stem == "metadata" for file in files):  # whose rows name the images
        random.Random(0).shuffle(images)  # which are often sorted by class
        for image in images:
            caption = image.with_suffix(".txt")
            text = _start(caption, characters).strip() if caption in captions else ""
            yield Picture([image], text or None)
    for file in sorted({*files} - {*images} - captions):
        yield from documents(_rows(file, column, characters, split), column, file.parent)


def _rows(path: Path, column: str | None, characters: int, split: str) -> Iterable[object]:
    with path.open("rb") as file:
        if re.match(rb"version \S+git-lfs\S+\s+oid ", file.read(100)):
            raise ValueError(f"{path} is only a Git LFS pointer; fetch it with `git lfs pull`.")
    if kind(path) in _JSON:
        return _json(path, column, split)
    if kind(path) in _TABLES:
        return read_table(path, column)
    return _arrow(path) if kind(path) in _ARROW else [_start(path, characters)]


def _start(path: Path, characters: int) -> str:
    pieces, size = [], 0
    for piece in read_lines(path, 2**20):
        pieces.append(piece)
        if (size := size + len(piece)) >= characters:
            break
    return "".join(pieces)[:characters]


def _json(path: Path, column: str | None, split: str) -> Iterable[object]:
    """Lines or one document, whatever the file's name says."""
    first = list(islice(filter(str.strip, read_lines(path)), 2))
    if len(first) == 2 and _is_json(first[0]):
        return _json_lines(path)
    if (
        path.stat().st_size >= LARGEST_JSON
        or len(text := _start(path, LARGEST_JSON)) == LARGEST_JSON
    ):
        raise ValueError(
            f"{path} is over {LARGEST_JSON >> 20} MB, and its first line is not a row of JSON; "
            "convert it to JSON lines."
        )
    values = list(_json_values(text, path))
    if len(values) == 1 and isinstance(values[0], dict):
        return _unwrapped(values[0], column, split)
    return values


def _is_json(line: str) -> bool:
    try:
        json.loads(line, strict=False)
    except (ValueError, RecursionError):
        return False
    return True


def _json_lines(path: Path) -> Iterator[object]:
    for number, line in enumerate(read_lines(path), 1):
        if len(line) >= LONGEST_LINE:
            raise ValueError(f"{path}, line {number}, is longer than {LONGEST_LINE:,} characters.")
        try:
            yield json.loads(line, strict=False) if line.strip() else ""
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path}, line {number}, is not valid JSON: {error}") from None


def _json_values(text: str, path: Path) -> Iterator[object]:
    """Usually one; jq prints several, each on many lines."""
    decoder, end = json.JSONDecoder(strict=False), 0
    while (blank := _BLANK.match(text, end)) and blank.end() < len(text):
        try:
            value, end = decoder.raw_decode(text, blank.end())
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} is not valid JSON: {error}") from None
        yield value


def _unwrapped(value: dict[str, Any], column: str | None, split: str) -> Iterable[Any]:
    """An object is one row, a table by columns, or a wrapper such as {"data": [...]}."""
    if value and all(isinstance(item, dict) and "0" in item for item in value.values()):
        value = {key: list(item.values()) for key, item in value.items()}  # as pandas writes it
    if isinstance(value.get(split), list):
        return [value[split]]
    if _is_keyed(value):
        return value.values()
    names = column.lower().split(",") if column else [*USUAL_COLUMNS, "input_ids"]
    named = any(normal_name(key) in names and not _is_rows(value[key]) for key in value)
    lists = {key: item for key, item in value.items() if _is_rows(item) or _is_prose_list(item)}
    if len(lists) == 1 and not named:
        ((key, rows),) = lists.items()
        rest = {name: item for name, item in value.items() if name != key}
        is_inside = column and column.lower().startswith(f"{key.lower()}.")
        if not is_inside and _size(rows[:1000]) >= _size(rest):  # else they are its tags or authors
            return [rows]
    return [value] if "input_ids" in value else rows_of_columns(value)


def _is_keyed(value: dict[str, Any]) -> bool:
    """Rows under their ids, as in {"doc-1": {"text": ...}, "doc-2": {"text": ...}}."""
    layouts = {frozenset(row) if isinstance(row, dict) else None for row in value.values()}
    return len(value) > 1 and len(layouts) == 1 and None not in layouts


def _size(value: object) -> int:
    """Of the prose in it."""
    return prose_in([cell for _, cell in cells_of({"": value}, pairs=False)])


def _is_rows(value: object) -> bool:
    is_list = isinstance(value, list) and any(isinstance(item, Mapping | list) for item in value)
    return is_list and not is_chat(value)


def _is_prose_list(value: object) -> bool:
    return isinstance(value, list) and any(isinstance(s, str) and is_prose(s) for s in value)


def _arrow(path: Path) -> Iterator[dict[str, Any]]:
    arrow = require("pyarrow", "data")
    try:
        for batch in _record_batches(path, arrow):
            batch.validate(full=True)  # damaged offsets would otherwise be followed
            for start in range(0, len(batch), 256):
                yield from batch.slice(start, 256).to_pylist()
    except (arrow.ArrowException, ValueError, OSError, OverflowError) as error:
        raise ValueError(f"{path} is not a valid {kind(path)[1:].title()} file: {error}") from None


def _record_batches(path: Path, arrow: Any) -> Iterable[Any]:
    if kind(path) == ".parquet":
        return require("pyarrow.parquet", "data").ParquetFile(path).iter_batches(256)
    source = arrow.memory_map(str(path))
    if source.read_at(6, 0) != b"ARROW1":
        return arrow.ipc.open_stream(source)  # as `save_to_disk` writes it
    file = arrow.ipc.open_file(source)
    return map(file.get_batch, range(file.num_record_batches))
