"""How well a model agrees with the float one, in the terms that suit its kind: KL on the text that
a language model predicts or on a classifier's answers, and the cosine of an encoder's vectors."""

import json
import statistics
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm.auto import tqdm
from transformers import PreTrainedModel, PreTrainedTokenizerBase
from transformers.utils import ModelOutput, cached_file

from coquant.data.batches import make_batches, one_by_one, sequences_of
from coquant.data.files import read_source
from coquant.data.inputs import reads_images
from coquant.data.pictures import Picture
from coquant.data.repeats import SeenText
from coquant.data.seq2seq import has_decoder_side, with_decoder_side
from coquant.evaluation.likelihood import MOST_CHARACTERS, compare, evaluate, text_windows
from coquant.structure.parts import Batch, placeholders
from coquant.structure.watching import evaluating, reads_texts_joined, run

Outputs = tuple[ModelOutput, Any]  # the model's, and the float model's if there is one


def agreement(
    model: PreTrainedModel,
    batches: Sequence[Batch],
    outputs: Iterable[Outputs],
    seen: Sequence[Batch] = (),
) -> dict[str, float]:
    """Each batch is one sequence. Tokens in runs that `seen` holds too are not counted."""
    if not model.can_generate():
        return _encoder_agreement(model, outputs)
    windows = [batch.kwargs[batch.written_key][0] for batch in batches]
    known = SeenText(sequences_of(seen))
    counted = [_after_the_images(model, ids) & ~known.marks(ids) for ids in windows]
    if not any(marks[1:].any() for marks in counted):
        raise ValueError("The data has no text to measure on that calibration did not see.")
    logits = ((got.logits[0], None if exact is None else exact.logits[0]) for got, exact in outputs)
    return compare(windows, logits, counted)


def _after_the_images(model: PreTrainedModel, ids: Tensor) -> Tensor:
    """Nobody reads what a model predicts in the midst of an image."""
    return placeholders(model, ids).flip(0).cumsum(0).flip(0) == 0


def _encoder_agreement(model: PreTrainedModel, outputs: Iterable[Outputs]) -> dict[str, float]:
    pooling = _pooling(model.name_or_path)
    figures: dict[str, list[float]] = {}
    for got, exact in outputs:
        if got[0].shape != exact[0].shape:
            raise ValueError("The two models' outputs differ in size.")
        pair = got[0][0].float().cpu(), exact[0][0].float().cpu()
        batch_figures = (
            _of_classes(*pair) if "logits" in next(iter(got)) else _of_vectors(*pair, pooling)
        )
        for name, value in batch_figures.items():
            figures.setdefault(name, []).append(float(value))
    result: dict[str, float] = {}
    for name, values in figures.items():
        result |= {"texts": len(values), name: statistics.fmean(values)}
        if len(values) > 1:
            result[f"{name}_stderr"] = statistics.stdev(values) / len(values) ** 0.5
    return result | ({"least_cosine": min(figures["cosine"])} if "cosine" in figures else {})


def _of_classes(got: Tensor, exact: Tensor) -> dict[str, Tensor]:
    """A single score, such as a reranker's, is taken for the log-odds of two classes."""
    padding = (0, int(got.shape[-1] == 1))
    q, p = (F.pad(logits, padding).log_softmax(-1) for logits in (got, exact))
    same = p.argmax(-1) == q.argmax(-1)
    return {"kl": (p.exp() * (p - q)).sum(-1).mean(), "top_agreement": same.float().mean()}


def _of_vectors(got: Tensor, exact: Tensor, pooling: str) -> dict[str, Tensor]:
    def pooled(states: Tensor) -> Tensor:
        rows = torch.atleast_2d(states)  # [tokens, width], unless the model has pooled them
        return {"cls": rows[0], "lasttoken": rows[-1], "max": rows.amax(0)}.get(
            pooling, rows.mean(0)
        )

    return {"cosine": F.cosine_similarity(pooled(got), pooled(exact), 0)}


def _pooling(name: str) -> str:
    """As sentence-transformers does it for this model, which is by the mean if no file says."""
    try:
        settings = json.loads(Path(cached_file(name, "1_Pooling/config.json")).read_bytes())
    except (OSError, ValueError, TypeError):
        return "mean"
    chosen = [key for key, value in settings.items() if value is True] + [
        settings.get("pooling_mode")
    ]
    return next((mode for mode in ("cls", "lasttoken", "max") if mode in str(chosen)), "mean")


@torch.no_grad()
def evaluate_source(
    model: PreTrainedModel,
    against: PreTrainedModel | None,
    tokenizer: PreTrainedTokenizerBase,
    source: str,
    column: str | None,
    count: int | None,
    length: int,
) -> dict[str, float]:
    """On a file, a folder or a data set. Answers that the data lacks are the float model's."""
    if against is None and not model.can_generate():
        raise ValueError(
            "This is not a causal language model, so it has no perplexity. Pass --against with "
            "the float model, to compare their outputs."
        )
    documents = read_source(source, column, MOST_CHARACTERS, "test")
    first = list(islice(documents, 2))  # the very first may be a note on what is skipped
    documents = chain(first, documents)
    has_images = reads_images(model) and any(isinstance(row, Picture) for row in first)
    if reads_texts_joined(model) and not has_images:
        return evaluate(model, text_windows(documents, tokenizer, count, length), against)
    reference = model if against is None else against
    batches = make_batches(reference, documents, tokenizer, count, length, seed=0)
    if has_decoder_side(model):
        batches = with_decoder_side(reference, batches, seed=0)
    batches = one_by_one(batches)
    with evaluating(model), evaluating(reference):
        outputs = (
            (run(model, batch), None if against is None else run(against, batch))
            for batch in tqdm(batches, "Evaluating", delay=2)
        )
        return agreement(reference, batches, outputs)


def describe_encoder(figures: dict[str, float]) -> str:
    if "cosine" in figures:
        return (
            f"On {figures['texts']:,} held-out texts: a cosine of {figures['cosine']:.4f} with the "
            f"float model's embeddings, and of {figures['least_cosine']:.4f} at least."
        )
    return (
        f"On {figures['texts']:,} held-out texts: KL {figures['kl']:.4f} nats from the float "
        f"model, and the same answer {figures['top_agreement']:.0%} of the time."
    )
