"""Every form of calibration data, as unpadded batches for one model."""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, groupby, islice
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from transformers import AutoTokenizer, PreTrainedModel

from coquant.calibration.files import looks_like_path, read_path
from coquant.calibration.records import documents, is_chat
from coquant.calibration.sampling import sample_windows
from coquant.calibration.text import characters_needed, texts_of, windows_of
from coquant.discovery.structure import Batch, positions
from coquant.discovery.watching import reads_texts_joined

SAMPLES, SEQ_LEN = 32, 512
_BATCH_TOKENS = 2048
_EMPTY = "The calibration data is empty; give it some text, or None for the model's own."


def make_batches(
    model: nn.Module, data: Any, tokenizer: Any, samples: int | None, seq_len: int | None, seed: int
) -> list[Batch]:
    for name, value in (("samples", samples), ("seq_len", seq_len)):
        if value is not None and not (isinstance(value, Integral) and value > 0):
            raise ValueError(f"{name} must be a positive integer, not {value!r}.")
    if not isinstance(model, PreTrainedModel) or model.main_input_name != "input_ids":
        return example_inputs(data, samples)
    count, length = samples or SAMPLES, window_length(model, seq_len)
    if data is None:
        if not model.can_generate():
            raise ValueError("This model cannot write its own text; pass calibration data.")
        return _group(sample_windows(model, count, length, seed))
    characters = characters_needed(count * length)
    first, rows = _peek(_rows(data, characters))
    if _holds_tokens(first):
        unbounded = not hasattr(data, "__len__") or hasattr(data, "column_names")
        given = (ids[: length if seq_len else None] for row in rows for ids in _unpadded(row))
        windows = list(islice(given, count if samples or unbounded else None))
    else:
        tokenizer = tokenizer or load_tokenizer(model.name_or_path)
        texts = list(texts_of(documents(rows), tokenizer, characters))
        windows = windows_of(texts, tokenizer, count, length, seed, join=reads_texts_joined(model))
    _check_tokens(model, windows)
    return _group(windows)


def load_tokenizer(name: str) -> Any:
    problem = "The model has no tokenizer of its own; pass tokenizer=, or token ids."
    try:
        tokenizer = AutoTokenizer.from_pretrained(name) if name else None
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(f"{problem} ({error})") from None
    if tokenizer is None or len(tokenizer) <= len(tokenizer.all_special_ids):
        raise ValueError(problem)  # without its files, transformers makes an empty one
    return tokenizer


def window_length(model: Any, seq_len: int | None) -> int:
    limit = positions(model) or seq_len or SEQ_LEN
    if seq_len and seq_len > limit:
        warnings.warn(
            f"seq_len {seq_len} is beyond the model's positions; using {limit}.", stacklevel=4
        )
    return min(seq_len or SEQ_LEN, limit)


def _rows(data: Any, characters: int) -> Iterable[Any]:
    if isinstance(data, os.PathLike) or (
        isinstance(data, str) and (os.path.exists(data) or looks_like_path(data))
    ):
        return read_path(Path(data), None, characters)
    if isinstance(data, Mapping) and "input_ids" not in data and "train" in data:
        return data["train"]
    if isinstance(data, Mapping) and "input_ids" not in data and hasattr(data, "column_names"):
        raise ValueError(f"Choose one split of the data set: {', '.join(data)}.")
    if hasattr(data, "columns") and hasattr(data, "to_dict"):  # a data frame iterates its names
        return data.to_dict("records")
    if isinstance(data, str | Mapping) or _is_array(data) or is_chat(data):
        return [data]
    if isinstance(data, list | tuple) and data and isinstance(data[0], Integral):
        return [data]
    if isinstance(data, bytes) or not (isinstance(data, Iterable) or hasattr(data, "__getitem__")):
        raise TypeError(f"Cannot calibrate on {type(data).__name__}; pass text, a path or tokens.")
    return data


def _peek(rows: Iterable[Any]) -> tuple[Any, Iterator[Any]]:
    iterator = iter(rows)
    for first in iterator:
        return first, chain([first], iterator)
    raise ValueError(_EMPTY)


def _holds_tokens(row: Any) -> bool:
    if isinstance(row, Mapping):
        return "input_ids" in row
    if isinstance(row, list | tuple) and row:
        return isinstance(row[0], Integral) or _holds_tokens(row[0])
    return _is_array(row)


def _is_array(value: Any) -> bool:
    """Of numbers; an array of strings is just texts."""
    return isinstance(value, Tensor) or (
        isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
    )


def _unpadded(row: Any) -> Iterator[Tensor]:
    """The sequences in a row or a batch. Dropping the padding keeps it out of every statistic."""
    ids, mask = (
        (row["input_ids"], row.get("attention_mask")) if isinstance(row, Mapping) else (row, None)
    )
    if isinstance(ids, list | tuple) and ids and not isinstance(ids[0], Integral | float):
        for i, sequence in enumerate(ids):  # possibly ragged
            yield from _unpadded(
                {"input_ids": sequence, "attention_mask": None if mask is None else mask[i]}
            )
        return
    ids = torch.as_tensor(ids).cpu()
    if not ids.numel():
        return
    if ids.is_floating_point() or ids.dtype == torch.bool or ids.dim() not in (1, 2):
        raise ValueError(
            f"Token ids must be integers [sequences, length], not {ids.dtype} {list(ids.shape)}."
        )
    keep = (
        torch.ones(ids.shape, dtype=torch.bool)
        if mask is None
        else torch.as_tensor(mask).cpu() != 0
    )
    if keep.shape != ids.shape:
        raise ValueError(f"attention_mask is {list(keep.shape)}, but input_ids {list(ids.shape)}.")
    for sequence, kept in zip(*torch.atleast_2d(ids.long(), keep), strict=True):
        if kept.any():
            yield sequence[kept]


def _check_tokens(model: Any, windows: list[Tensor]) -> None:
    if not windows:
        raise ValueError(_EMPTY)
    vocabulary, limit = len(model.get_input_embeddings().weight), positions(model)
    for window in windows:
        if len(outside := window[(window < 0) | (window >= vocabulary)]):
            raise ValueError(
                f"Token id {int(outside[0])} is outside the model's vocabulary of {vocabulary}; "
                "use the model's own tokenizer."
            )
        if limit and len(window) > limit:
            raise ValueError(
                f"A sequence of {len(window)} tokens is beyond the model's {limit} positions; "
                f"pass seq_len={limit} to cut it."
            )


def _group(windows: list[Tensor]) -> list[Batch]:
    """Sequences of one length share batches, so none needs padding."""
    return [
        Batch.of_tokens(ids)
        for length, group in groupby(sorted(windows, key=len, reverse=True), len)
        for ids in torch.stack(list(group)).split(max(1, _BATCH_TOKENS // length))
    ]


def example_inputs(data: Any, samples: int | None) -> list[Batch]:
    """For any other module, each item is one call's tensor, arguments or keywords."""
    if data is None or isinstance(data, str | os.PathLike):
        raise ValueError("This module does not read text; pass example inputs as tensors.")
    batches = []
    for item in islice([data] if isinstance(data, Tensor | Mapping) else data, samples):
        if isinstance(item, str):
            raise ValueError("This module does not read text; pass example inputs as tensors.")
        if isinstance(item, Mapping):
            batches.append(Batch((), dict(item)))
        elif not isinstance(item, Tensor) or item.numel():
            batches.append(Batch(tuple(item) if isinstance(item, tuple | list) else (item,), {}))
    if not batches:
        raise ValueError(_EMPTY)
    return batches
