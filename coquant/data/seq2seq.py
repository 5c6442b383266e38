"""An encoder-decoder's calibration: the user gives its inputs, and it writes the decoder's side."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm.auto import tqdm
from transformers import LogitsProcessorList, PreTrainedModel

from coquant.data.skipping import Skipped, warn_of
from coquant.models.offload import execution_device
from coquant.models.upcasting import upcasting
from coquant.structure.parts import Batch
from coquant.structure.watching import evaluating, run

LONGEST = 64  # tokens written for one input
_POSITIONS_AT_ONCE = 8192
_WRITTEN = ("labels", "decoder_input_ids", "decoder_attention_mask")  # by the model itself

Inputs = dict[str, Tensor]  # the encoder's arguments, for one sequence


def has_decoder_side(model: nn.Module) -> bool:
    """An encoder on its own still carries the whole model's config."""
    if not isinstance(model, PreTrainedModel) or not model.config.is_encoder_decoder:
        return False
    return "decoder_input_ids" in _arguments(model)


def _arguments(model: PreTrainedModel) -> Iterable[str]:
    return inspect.signature(model.forward).parameters


def feature_batches(model: PreTrainedModel, data: Any, count: int) -> list[Batch]:
    """A batch for each of the first `count` sequences in what a processor has returned."""
    name = model.main_input_name
    problem = f"This model reads {name}: pass what its processor returns, or a list of that."
    is_one = isinstance(data, Mapping | Tensor | np.ndarray)
    if not is_one and (isinstance(data, str | bytes) or not isinstance(data, Iterable)):
        raise ValueError(problem)
    batches: list[Batch] = []
    skipped = []
    for item in [data] if is_one else data:
        batches += [Batch((), row) for row in _rows(model, item, problem)]
        given = item if isinstance(item, Mapping) else {}
        unused = [key for key in given if key not in (name, "attention_mask")]
        inputs = [key for key in unused if key in _arguments(model) and key not in _WRITTEN]
        skipped += [Skipped(f"rows' {key}, which this model is not given") for key in inputs]
        if len(batches) >= count:
            break
    warn_of(skipped)
    if not batches:
        raise ValueError(f"The calibration data is empty. {problem}")
    return batches[:count]


def _rows(model: PreTrainedModel, item: object, problem: str) -> Iterator[Inputs]:
    name = model.main_input_name
    given = item if isinstance(item, Mapping) else {name: item}
    try:
        features = _tensor(given[name])
        mask = None if given.get("attention_mask") is None else _tensor(given["attention_mask"])
    except (KeyError, TypeError, ValueError):
        raise ValueError(problem) from None
    rank = {"input_features": 3, "pixel_values": 4, "input_values": 2}.get(name, features.dim())
    if not features.is_floating_point() or features.dim() not in (rank - 1, rank):
        raise ValueError(f"{problem} Found {features.dtype} {list(features.shape)}.")
    if features.dim() < rank:  # a data set's row has no batch dimension
        features, mask = features[None], None if mask is None else mask[None]
    if not features.isfinite().all():
        raise ValueError(f"The calibration data's {name} hold NaN or infinity.")
    for index, row in enumerate(features.to(model.dtype).split(1)):
        yield {name: row} | ({} if mask is None else {"attention_mask": mask[index : index + 1]})


def _tensor(value: object) -> Tensor:
    return value.detach().cpu() if isinstance(value, Tensor) else torch.as_tensor(np.asarray(value))


@torch.no_grad()
def with_decoder_side(model: PreTrainedModel, batches: list[Batch], seed: int) -> list[Batch]:
    """One batch for each sequence, so that none is padded. Answers are often short, so for half
    the inputs the model is not allowed to end: its decoder needs enough tokens to judge by."""
    if not model.can_generate():
        _check_runs_alone(model, batches[0].example())
        return batches
    rows = [
        {key: value[index : index + 1] for key, value in batch.kwargs.items()}
        for batch in batches
        for index in range(len(batch.kwargs[model.main_input_name]))
    ]
    written: dict[int, Tensor] = {}
    progress = tqdm(total=len(rows), desc="Writing the decoder's side", delay=2)
    with evaluating(model), upcasting(model), torch.random.fork_rng(), progress:
        torch.manual_seed(seed)
        for places in _alike(rows):
            written |= zip(places, _write(model, [rows[place] for place in places]), strict=True)
            progress.update(len(places))
    return [Batch((), row | {"decoder_input_ids": written[i][None]}) for i, row in enumerate(rows)]


def _check_runs_alone(model: PreTrainedModel, batch: Batch) -> None:
    """BART's classifiers do: their decoder reads the input again."""
    try:
        with evaluating(model):
            run(model, batch)
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"A {type(model).__name__} cannot write its decoder's side, and does not run without "
            f"it ({error}). Load the class that generates, or quantize model.get_encoder() alone."
        ) from error


def _alike(rows: list[Inputs]) -> Iterator[list[int]]:
    """The places of rows that can be run together. Only tokens can be padded."""
    groups: dict[object, list[int]] = {}
    for place, row in enumerate(rows):
        shapes = tuple((key, value.shape) for key, value in row.items() if key != "input_ids")
        groups.setdefault(shapes, []).append(place)
    for places in groups.values():
        longest = max(value.shape[-1] for place in places for value in rows[place].values())
        size = min(max(_POSITIONS_AT_ONCE // longest, 4), 32)
        yield from (places[i : i + size] for i in range(0, len(places), size))


def _write(model: PreTrainedModel, rows: list[Inputs]) -> list[Tensor]:
    """What the decoder reads: its prompt and what it samples, up to its end token."""
    inputs = {key: value.to(execution_device(model)) for key, value in _joined(rows).items()}
    limits = ("max_target_positions", "max_position_embeddings")
    room = min(getattr(model.config, name, None) or 2 * LONGEST for name in limits)
    end = model.generation_config.eos_token_id
    ends = torch.tensor([] if end is None else end, dtype=torch.long)

    def go_on(_ids: Tensor, scores: Tensor) -> Tensor:
        """Every other row may not end, unless its end is forced."""
        scores[::2, ends] = scores[::2, ends].clamp(max=-1e4)
        return scores

    output = model.generate(
        **inputs,
        do_sample=True,
        temperature=1.0,
        num_beams=1,
        num_return_sequences=1,
        max_new_tokens=min(LONGEST, room // 2),
        min_new_tokens=1,
        logits_processor=LogitsProcessorList([go_on]),
        return_dict_in_generate=True,
    )
    sequences = []
    for ids in output["sequences"].cpu():  # BART's start with their end token
        going = torch.isin(ids[1:], ends).cumsum(0) == 0
        sequences.append(ids[: 1 + int(going.sum())].clone())
    return sequences


def _joined(rows: list[Inputs]) -> Inputs:
    if "input_ids" not in rows[0]:
        return {key: torch.cat([row[key] for row in rows]) for key in rows[0]}
    ids = [row["input_ids"][0] for row in rows]
    columns = {"input_ids": ids, "attention_mask": list(map(torch.ones_like, ids))}
    return {key: torch.nn.utils.rnn.pad_sequence(c, batch_first=True) for key, c in columns.items()}
