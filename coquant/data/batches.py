"""Every form of calibration data, as unpadded batches for one model."""

import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, groupby, islice
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoTokenizer, PreTrainedModel, PreTrainedTokenizerBase

from coquant.data.images import is_processor, load_processor, picture_batches, set_aside
from coquant.data.inputs import calls_in, media_left_out, reads_images
from coquant.data.pictures import Picture
from coquant.data.records import documents
from coquant.data.repeats import SeenText
from coquant.data.sampling import sample_windows
from coquant.data.skipping import MOST_SKIPPED, Skipped, warn_of
from coquant.data.sources import is_corpus, is_stream, rows_of
from coquant.data.text import characters_needed, passages, texts_of, windows_of
from coquant.data.tokens import holds_tokens, is_binary, sequences_in
from coquant.structure.parts import Batch, positions
from coquant.structure.watching import reads_texts_joined

SAMPLES, SEQ_LEN = 32, 512
_BATCH_TOKENS = 2048
_HELD_OUT = 4  # windows, or images
_HELD_OUT_TEXTS = 64  # of an encoder, which are often single sentences
_LOOKAHEAD = 100
_EMPTY = "The calibration data is empty; give it some text, or None for the model's own."


def make_batches(
    model: nn.Module,
    data: object,
    tokenizer: PreTrainedTokenizerBase,
    samples: int | None,
    seq_len: int | None,
    seed: int,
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
        return _group(sample_windows(model, count, length, seed, tokenizer))
    first, rows = _peek(rows_of(data, characters_needed(count * length)))
    if holds_tokens(first):
        calls, given = _first_inputs(model, rows, count if samples or is_corpus(data) else None)
        windows = [ids[: length if seq_len else None] for ids in given]
        _warn_of_special_tokens(model, windows, calls)
    else:
        pictures, windows = _read_documents(model, rows, tokenizer, count, length, seed)
        calls = _with_images(model, pictures, tokenizer, count * length, seed)
    _check_tokens(model, [*windows, *sequences_of(calls)])
    return calls + _group(windows)


def _read_documents(
    model: PreTrainedModel,
    rows: Iterable[object],
    tokenizer: Any,
    count: int,
    length: int,
    seed: int,
) -> tuple[list[Picture], list[Tensor]]:
    """Up to `count` pictures, if the model reads them, and as many windows of text."""
    found, pictures = documents(rows), list[Picture]()
    if reads_images(model):
        found = set_aside(found, pictures, count)
    tokenizer = text_tokenizer(tokenizer) or load_tokenizer(model.name_or_path)
    texts = list(texts_of(found, tokenizer, characters_needed(count * length)))
    if not model.can_generate():
        texts = [passage for text in texts for passage in passages(text, length)]
    return pictures, windows_of(
        texts, tokenizer, count, length, seed, join=reads_texts_joined(model)
    )


def _with_images(
    model: PreTrainedModel,
    pictures: list[Picture],
    tokenizer: Any,
    tokens: float,
    seed: int,
    seen: Iterable[Batch] = (),
) -> list[Batch]:
    if not pictures:
        return []
    processor = tokenizer if is_processor(tokenizer) else load_processor(model)
    return picture_batches(model, pictures, processor, tokens, seed, seen)


def text_tokenizer(tokenizer: Any) -> Any:
    """A processor holds one."""
    return tokenizer.tokenizer if is_processor(tokenizer) else tokenizer


def sequences_of(batches: Iterable[Batch]) -> list[Tensor]:
    return [ids for batch in batches if batch.tokens is not None for ids in batch.tokens]


def one_by_one(batches: Iterable[Batch]) -> list[Batch]:
    """Batches of text as single sequences. Most others are that already."""
    return [
        sequence
        for batch in batches
        for sequence in (
            map(Batch.of_tokens, batch.kwargs["input_ids"].split(1)) if batch.is_text else [batch]
        )
    ]


def held_out_windows(
    model: PreTrainedModel,
    data: object,
    tokenizer: PreTrainedTokenizerBase,
    seen: list[Batch],
    seq_len: int | None,
    seed: int,
) -> list[Tensor] | list[Batch]:
    """A few more windows from the source of `seen`, if it has any text that is not in those. If
    `seen` has images, they are batches with other images."""
    rows = sequences_of(seen)
    count = min(_HELD_OUT if model.can_generate() else _HELD_OUT_TEXTS, -(-len(rows) // 4))
    with warnings.catch_warnings(action="ignore"):  # calibration has given them already
        length = window_length(model, seq_len)
        first, data = _peek(rows_of(data, characters_needed((len(rows) + count) * length)))
        used = sum(not batch.is_text for batch in seen)
        if used and not holds_tokens(first):
            pictures, _ = _read_documents(model, data, tokenizer, used + _HELD_OUT, length, seed)
            return _with_images(model, pictures[used:], tokenizer, math.inf, seed + 1, seen)
        counts_tokens = not (model.can_generate() or holds_tokens(first))  # of its short texts
        wanted = sum(map(len, rows)) // length + _HELD_OUT if counts_tokens else len(rows)
        more = make_batches(
            model, data, tokenizer, wanted + min(count, _HELD_OUT), seq_len, seed + 1
        )
    fresh = SeenText(rows).newest(sequences_of(batch for batch in more if batch.is_text))
    return fresh[:: max(1, len(fresh) // count)][:count]


def load_tokenizer(name: str, trust_remote_code: bool | None = None) -> Any:
    problem = "The model has no tokenizer of its own; pass tokenizer=, or token ids."
    try:
        tokenizer = (
            AutoTokenizer.from_pretrained(name, trust_remote_code=trust_remote_code)
            if name
            else None
        )
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(f"{problem} ({error})") from None
    if tokenizer is None or len(tokenizer) <= len(tokenizer.all_special_ids):
        raise ValueError(problem)  # without its files, transformers makes an empty one
    return tokenizer


def window_length(model: PreTrainedModel, seq_len: int | None) -> int:
    limit = positions(model) or seq_len or SEQ_LEN
    if seq_len and seq_len > limit:
        warnings.warn(
            f"seq_len {seq_len} is beyond the model's positions; using {limit}.", stacklevel=4
        )
    return min(seq_len or SEQ_LEN, limit)


def _peek(rows: Iterable[object]) -> tuple[object, Iterator[object]]:
    """The first row that tells tokens from text, and all the rows."""
    iterator, seen = iter(rows), []
    for row in islice(iterator, _LOOKAHEAD):
        seen.append(row)
        if not (row is None or isinstance(row, Skipped) or (isinstance(row, list) and not row)):
            break
    if not seen:
        raise ValueError(_EMPTY)
    return seen[-1], chain(seen, iterator)


def _first_inputs(
    model: PreTrainedModel, rows: Iterable[object], count: int | None
) -> tuple[list[Batch], list[Tensor]]:
    """The calls that have more than token ids, and the other sequences."""
    calls: list[Batch] = []
    sequences: list[Tensor] = []
    skipped = []
    for row in rows:
        row_calls = calls_in(model, row)
        found = (
            [] if row_calls or row is None or isinstance(row, Skipped) else list(sequences_in(row))
        )
        if not row_calls and not found:
            skipped.append(row if isinstance(row, Skipped) else Skipped("rows without tokens"))
        skipped += media_left_out(model, row)
        calls += row_calls
        sequences += found
        if count and (len(calls) + len(sequences) >= count or len(skipped) >= MOST_SKIPPED):
            break
    # Beside real sequences, those of only 0 and 1 are masks that came apart from their ids.
    real = [ids for ids in sequences if len(ids) < 4 or not is_binary(ids)] or sequences
    warn_of([*skipped, Skipped("masks among the token ids", len(sequences) - len(real))])
    return calls[:count], real[:count]


def _warn_of_special_tokens(
    model: PreTrainedModel, windows: list[Tensor], calls: list[Batch]
) -> None:
    """Token ids are used as they are given, even where they look like a mistake."""
    config = model.config.get_text_config()
    pad, start = (getattr(config, f"{name}_token_id", None) for name in ("pad", "bos"))
    ends = ((window[:4].tolist(), window[-4:].tolist()) for window in windows)
    if padded := sum([pad] * 4 in end for end in ends):
        warnings.warn(
            f"{padded} sequences look padded, and their padding is calibrated on. Pass input_ids "
            "with their attention_mask.",
            stacklevel=5,
        )
    if not all(call.kwargs.get("attention_mask", torch.ones(1)).all() for call in calls):
        warnings.warn(
            "A batch's images or sounds cannot be dealt out to its sequences, so its padding is "
            "calibrated on. Give the processor one sample at a time.",
            stacklevel=5,
        )
    openings = (ids[:3].tolist() for ids in (*windows, *sequences_of(calls)))
    if doubled := sum(ids[:2] == [start, start] != ids[1:] for ids in openings):
        warnings.warn(
            f"{doubled} sequences open with two start tokens (BOS). A chat template writes one, "
            "so tokenize its text with add_special_tokens=False.",
            stacklevel=5,
        )


def _check_tokens(model: PreTrainedModel, windows: list[Tensor]) -> None:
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
    batches, count = [], samples or (SAMPLES if is_stream(data) else None)
    for item in islice([data] if isinstance(data, Tensor | Mapping) else data, count):
        if isinstance(item, str):
            raise ValueError("This module does not read text; pass example inputs as tensors.")
        if isinstance(item, Mapping):
            batches.append(Batch((), dict(item)))
        elif not isinstance(item, Tensor) or item.numel():
            batches.append(Batch(tuple(item) if isinstance(item, tuple | list) else (item,), {}))
    if not batches:
        raise ValueError(_EMPTY)
    return batches
