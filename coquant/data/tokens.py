"""Finds the token ids in rows and batches, and tells them from their masks and labels."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral, Number
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_MOST_FIELDS = 6  # ids, and their masks, types, positions and labels
_IGNORED_LABEL = -100


def is_array(value: object) -> bool:
    """Of numbers; an array of strings is just texts."""
    return isinstance(value, Tensor) or (
        isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
    )


def holds_tokens(row: object) -> bool:
    if isinstance(row, Mapping):
        return "input_ids" in row
    if isinstance(row, list | tuple) and row:
        has_text = any(isinstance(item, str) for item in row[:_MOST_FIELDS])
        return not has_text and (isinstance(row[0], Integral) or holds_tokens(row[0]))
    return is_array(row)


class _Fields(NamedTuple):
    """Ids, and what came with them in a tuple."""

    ids: Tensor
    masks: list[Tensor]
    labels: list[Tensor]


def is_one_batch(data: object) -> bool:
    """`(ids, mask)` or `(ids, labels)`, as opposed to a list of sequences or of batches."""
    return any(
        masks or any(label.shape != ids.shape or (label < 0).any() for label in labels)
        for ids, masks, labels in _sorted_fields(data)
    )


def sequences_in(row: Any) -> Iterator[Tensor]:
    """Of a row or a batch. Dropping the padding keeps it out of every statistic."""
    groups = _sorted_fields(row)
    if isinstance(row, Mapping):
        if row.get("input_ids") is not None:
            yield from _unpadded(row["input_ids"], row.get("attention_mask"))
    elif any(masks or labels for _, masks, labels in groups):
        for ids, masks, _ in groups:
            # Token types and loss masks mark a part of what the attention mask does.
            marked = [mask != 0 for mask in masks if mask.any()]
            yield from _unpadded(ids, torch.stack(marked).any(0) if marked else None)
    elif _is_nested(row):
        for item in row:
            yield from sequences_in(item)
    else:
        yield from _unpadded(row, None)


def _sorted_fields(row: object) -> list[_Fields]:
    """The fields of a tuple, such as a `TensorDataset` gives, have no names. Their values tell
    whether they are ids, or belong to the ids before them."""
    fields = _as_tensors(row) if isinstance(row, list | tuple) and _is_nested(row) else []
    first = next((field for field in fields if field.dim() and not is_binary(field)), None)
    if first is None:
        return []
    groups = [_Fields(first, [], [])]
    for field in (field for field in fields if field is not first):
        ids, masks, labels = groups[-1]
        if field.shape == ids.shape and is_binary(field):
            masks.append(field)
        elif _follows_from(field, ids):
            labels.append(field)
        else:
            groups.append(_Fields(field, [], []))
    return groups


def _as_tensors(row: Sequence[object]) -> list[Tensor]:
    try:
        return [_tensor(item).detach() for item in row] if len(row) <= _MOST_FIELDS else []
    except ValueError:  # ragged, or not numbers
        return []


def is_binary(field: Tensor) -> bool:
    return bool(((field == 0) | (field == 1)).all())


def _follows_from(field: Tensor, ids: Tensor) -> bool:
    """A class for each sequence, the targets of the ids, or their positions."""
    if field.shape != ids.shape or ids.dim() == 0 or ids.shape[-1] < 3:
        return field.shape == ids.shape[:-1]
    ignored = field == _IGNORED_LABEL
    same = (ignored | (field == ids)).all()
    shifted = (ignored | (field == ids.roll(-1, -1)))[..., :-1].all()
    return bool(same or shifted or (field == torch.arange(ids.shape[-1])).all())


def _is_nested(value: object) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    return not isinstance(value[0], Number) and getattr(value[0], "ndim", 1) > 0


def _tensor(value: object) -> Tensor:
    try:
        return torch.as_tensor(value).cpu()
    except (TypeError, ValueError, RuntimeError, OverflowError):
        raise ValueError(f"Token ids and masks must be integers, not {value!r:.60}.") from None


def _unpadded(given: Any, mask: Any) -> Iterator[Tensor]:
    if _is_nested(given):  # possibly ragged
        if mask is not None and not (hasattr(mask, "__len__") and len(mask) == len(given)):
            raise ValueError(f"attention_mask does not match the {len(given)} rows of input_ids.")
        for number, sequence in enumerate(given):
            yield from _unpadded(sequence, None if mask is None else mask[number])
        return
    ids = _tensor(given)
    if not ids.numel():
        return
    if ids.is_floating_point() or ids.dtype == torch.bool or ids.dim() not in (1, 2):
        raise ValueError(
            f"Token ids must be integers [sequences, length], not {ids.dtype} {list(ids.shape)}."
        )
    keep = torch.ones(ids.shape, dtype=torch.bool) if mask is None else _tensor(mask) != 0
    if keep.shape != ids.shape:
        raise ValueError(f"attention_mask is {list(keep.shape)}, but input_ids {list(ids.shape)}.")
    for sequence, kept in zip(*torch.atleast_2d(ids.long(), keep), strict=True):
        if kept.any():
            yield sequence[kept]
