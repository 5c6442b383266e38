"""Whatever a user passes as data, as one stream of rows."""

import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from numbers import Integral
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, default_collate

from coquant.data.files import STRUCTURED, looks_like_path, read_path
from coquant.data.folders import kind
from coquant.data.messages import is_chat
from coquant.data.records import rows_of_columns
from coquant.data.tokens import is_array, is_one_batch


def rows_of(data: Any, characters: int) -> Iterable[Any]:
    if paths := _paths(data):
        return chain.from_iterable([read_path(path, None, characters) for path in paths])
    if isinstance(data, DataLoader) and data.collate_fn is default_collate:
        return chain.from_iterable([b] if is_array(b) else _uncollated(b) for b in data)
    if isinstance(data, Mapping) and "input_ids" not in data:
        if "train" in data:
            return rows_of(data["train"], characters)
        if hasattr(data, "column_names"):
            raise ValueError(f"Choose one split of the data set: {', '.join(data)}.")
        return rows_of_columns(data)
    if hasattr(data, "columns") and hasattr(data, "to_dict"):  # a data frame iterates its names
        return data.to_dicts() if hasattr(data, "to_dicts") else data.to_dict("records")
    if isinstance(data, str | Mapping) or is_array(data) or is_chat(data) or is_one_batch(data):
        return [data]
    if isinstance(data, list | tuple) and data and isinstance(data[0], Integral):
        return [data]
    if isinstance(data, bytes) or not (isinstance(data, Iterable) or hasattr(data, "__getitem__")):
        raise TypeError(f"Cannot calibrate on {type(data).__name__}; pass text, a path or tokens.")
    return data


def is_stream(data: object) -> bool:
    """Made as it is read, and possibly endless."""
    if not isinstance(data, DataLoader):
        return isinstance(data, IterableDataset)
    batches: Any = data.sampler if data.batch_sampler is None else data.batch_sampler
    sampler = getattr(batches, "sampler", batches)
    return isinstance(data.dataset, IterableDataset) or not hasattr(sampler, "__len__")


def is_corpus(data: object) -> bool:
    """As opposed to sequences that the user has picked, all of which are used."""
    sized = hasattr(data, "__len__") and not hasattr(data, "column_names")
    return is_stream(data) or not sized or bool(_paths(data))


def _paths(data: object) -> list[Path]:
    name = getattr(data, "name", None) if isinstance(data, io.IOBase) else None
    if isinstance(name, str) and kind(Path(name)) in STRUCTURED:
        return [Path(name)]  # an open file, whose lines are not its texts
    if isinstance(data, str):
        return [Path(data)] if os.path.exists(data) or _names_a_path(data) else []
    items: Sequence[Any] = data if isinstance(data, list | tuple) else [data]
    are_paths = all(
        isinstance(item, os.PathLike) or (isinstance(item, str) and _names_a_path(item))
        for item in items
    )
    return [Path(item) for item in items] if are_paths else []


def _names_a_path(text: str) -> bool:
    return looks_like_path(text) or bool(re.fullmatch(r"[\w.~*-]*(/[\w.*-]*)+", text, re.ASCII))


def _uncollated(batch: Any) -> Iterator[Any]:
    """The items that a DataLoader has put together. It turns lists inside out: for lists of ids,
    each of its tensors holds one position of every sequence."""
    if isinstance(batch, Tensor):
        return iter(batch.tolist() if batch.dim() == 1 else batch)
    if isinstance(batch, Mapping):
        filled = {key: value for key, value in batch.items() if len(value)}
        rows = zip(*map(_uncollated, filled.values()), strict=True)
        return (dict(zip(filled, row, strict=True)) for row in rows)
    if isinstance(batch, Sequence) and not all(isinstance(item, str | bytes) for item in batch):
        return map(list, zip(*map(_uncollated, batch), strict=True))
    return iter(batch)
