"""Rows whose token ids come with other inputs, such as the pixels that a processor returns."""

import inspect
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import PreTrainedModel

from coquant.data.skipping import Skipped
from coquant.structure.parts import Batch, placeholders

_MEDIA = re.compile(r"pixel|image|video|audio|patches|input_features|input_values")
_TARGETS = re.compile(r"label|_positions$|^decoder_|^use_cache$|^return_|^output_")


def reads(model: PreTrainedModel, key: str) -> bool:
    """An encoder-decoder that reads text is given its token ids alone."""
    return (
        key in inspect.signature(model.forward).parameters and not model.config.is_encoder_decoder
    )


def reads_images(model: PreTrainedModel) -> bool:
    return reads(model, "pixel_values") and model.can_generate()


def media_left_out(model: PreTrainedModel, row: Any) -> list[Skipped]:
    """Beside what a processor made of them, a data set may keep the images themselves."""
    keys = _media_keys(row)
    if any(reads(model, key) for key in keys):
        keys = [key for key in keys if torch.is_tensor(row[key]) and row[key].is_floating_point()]
    unread = [key for key in keys if not reads(model, key)]
    return [Skipped(f"rows' {key}, which this model is not given") for key in unread]


def _media_keys(row: object) -> list[str]:
    filled = [key for key, v in row.items() if v is not None] if isinstance(row, Mapping) else []
    return [key for key in filled if _MEDIA.search(str(key))]


def calls_in(model: PreTrainedModel, row: Any) -> list[Batch]:
    """The row or batch as calls of the model. Empty if its token ids say everything."""
    if not isinstance(row, Mapping) or row.get("input_ids") is None:
        return []
    has_media = any(reads(model, key) for key in _media_keys(row))
    types = row.get("token_type_ids") if reads(model, "token_type_ids") else None
    if not has_media and not _has_second_segment(types):
        return []
    keys = [key for key in row if reads(model, key) and not _TARGETS.search(key)]
    if not has_media and isinstance(types, list) and isinstance(types[0], list):  # perhaps ragged
        rows = ({key: row[key][i] for key in keys} for i in range(len(types)))
        return [call for item in rows for call in _calls(model, item)]
    return _calls(model, {key: row[key] for key in keys if row[key] is not None})


def _has_second_segment(types: Any) -> bool:
    if isinstance(types, list):
        return any(map(_has_second_segment, types))
    return types is not None and bool(
        np.any(types.cpu().numpy() if torch.is_tensor(types) else types)
    )


def _calls(model: PreTrainedModel, row: dict[str, Any]) -> list[Batch]:
    inputs = {key: _tensor(key, value, model.dtype) for key, value in row.items()}
    inputs = {"input_ids": inputs.pop("input_ids"), **inputs}
    if inputs["input_ids"].dim() == 1:  # a data set's row has no batch dimension
        inputs = {key: value[None] for key, value in inputs.items()}
    ids = inputs["input_ids"]
    if ids.dim() != 2 or ids.is_floating_point():
        raise ValueError(f"Token ids must be integers [sequences, length], not {list(ids.shape)}.")
    if len(ids) == 1:
        return [_unpadded(inputs)]
    if not _is_by_row(model, inputs):
        return [Batch((), inputs)]
    return [_unpadded({k: v[i : i + 1] for k, v in inputs.items()}) for i in range(len(ids))]


def _tensor(key: str, value: object, dtype: torch.dtype) -> Tensor:
    try:
        tensor = value if isinstance(value, Tensor) else torch.as_tensor(np.asarray(value))
    except (TypeError, ValueError):
        raise ValueError(
            f"The data's {key} is not a tensor; call the processor with padding=True and "
            'return_tensors="pt".'
        ) from None
    if not tensor.isfinite().all():
        raise ValueError(f"The calibration data's {key} hold NaN or infinity.")
    return tensor.detach().to("cpu", dtype if tensor.is_floating_point() else None)


def _is_by_row(model: PreTrainedModel, inputs: dict[str, Tensor]) -> bool:
    """Some processors stack the images of all sequences, or their patches. Those can be dealt out
    only if every sequence has one."""
    ids = inputs["input_ids"]
    has_one_each = not _media_keys(inputs) or placeholders(model, ids).any(1).all()
    return bool(has_one_each) and all(value.shape[:1] == ids.shape[:1] for value in inputs.values())


def _unpadded(inputs: dict[str, Tensor]) -> Batch:
    """Of one sequence."""
    shape = inputs["input_ids"].shape
    mask = inputs.get("attention_mask", torch.ones(shape))
    if mask.shape != shape:
        raise ValueError(f"attention_mask is {list(mask.shape)}, but input_ids {list(shape)}.")
    by_token = {key for key, v in inputs.items() if v.shape[:2] == shape and not _MEDIA.search(key)}
    return Batch((), {k: v[:, mask[0] != 0] if k in by_token else v for k, v in inputs.items()})
