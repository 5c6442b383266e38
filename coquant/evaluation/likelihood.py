"""Perplexity, and distance from the float model's predictions."""

import math
from collections.abc import Iterable, Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor
from tqdm.auto import tqdm
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from coquant.data.files import read_source
from coquant.data.records import Document
from coquant.data.text import spread_windows, texts_of, tokenize
from coquant.models.offload import execution_device
from coquant.models.upcasting import upcasting
from coquant.structure.watching import evaluating

WIKITEXT = "Salesforce/wikitext:wikitext-2-raw-v1"
MOST_CHARACTERS = 2**23
KL_ON = "kl on "  # followed by a kind of text, it names a figure
_FIGURES = ["loss", "float_loss", "kl", "top_agreement"]


def read_windows(
    source: str,
    tokenizer: PreTrainedTokenizerBase,
    count: int | None,
    length: int,
    column: str | None = None,
) -> list[Tensor]:
    documents = read_source(source, column, MOST_CHARACTERS, "test")
    return text_windows(documents, tokenizer, count, length)


def text_windows(
    documents: Iterable[Document],
    tokenizer: PreTrainedTokenizerBase,
    count: int | None,
    length: int,
) -> list[Tensor]:
    """The documents joined, tokenized with no special tokens, and cut into windows."""
    text = "\n\n".join(texts_of(documents, tokenizer, MOST_CHARACTERS))
    return spread_windows(tokenize(text, tokenizer), count, length)


def _logits(model: PreTrainedModel, window: Tensor) -> Tensor:
    with evaluating(model), upcasting(model):
        return model(window[None].to(execution_device(model)), use_cache=False).logits[0]


def _log_probabilities(logits: Tensor, places: Tensor) -> Iterator[Tensor]:
    slices = places.to(logits.device).split(64)
    return (logits[part].float().log_softmax(-1).cpu() for part in slices)


@torch.no_grad()
def evaluate(
    model: PreTrainedModel, windows: Sequence[Tensor], against: PreTrainedModel | None = None
) -> dict[str, float]:
    """Means over every predicted token. KL is `KL(float ‖ model)`, in nats. Standard errors treat
    the windows, not the tokens, as independent."""
    windows = [window for window in windows if len(window) > 1]
    if not windows:
        raise ValueError("The text is too short to evaluate on: it needs at least two tokens.")
    pairs = (
        (_logits(model, window), None if against is None else _logits(against, window))
        for window in tqdm(windows, "Evaluating", delay=2)
    )
    return compare(windows, pairs)


def compare(
    windows: Sequence[Tensor],
    logits: Iterable[tuple[Tensor, Tensor | None]],
    counted: Sequence[Tensor] | None = None,
) -> dict[str, float]:
    """`logits` holds, for each window, the model's and perhaps the float model's. `counted` marks
    the tokens whose prediction counts, which by default all do."""
    counted = counted or [torch.ones(len(window), dtype=torch.bool) for window in windows]
    places = [marks[1:].nonzero()[:, 0] for marks in counted]  # of the logits that predict them
    sums = torch.zeros(len(windows), len(_FIGURES), dtype=torch.float64)
    for row, window, judged, (got, exact) in zip(sums, windows, places, logits, strict=True):
        expected = None if exact is None else _log_probabilities(exact, judged)
        for q, targets in zip(
            _log_probabilities(got, judged), window[judged + 1].split(64), strict=True
        ):
            figures = [F.nll_loss(q, targets, reduction="sum")]
            if expected is not None:
                p = next(expected)
                if p.shape != q.shape:
                    raise ValueError("The two models have different vocabularies.")
                figures.append(F.nll_loss(p, targets, reduction="sum"))
                figures.append(F.kl_div(q, p, reduction="sum", log_target=True))
                figures.append((p.argmax(-1) == q.argmax(-1)).sum())
            row[: len(figures)] += torch.stack(figures)
    counts = torch.tensor([len(judged) for judged in places])
    return _summary(_FIGURES[: len(figures)], sums[:, : len(figures)], counts)


def _summary(names: list[str], sums: Tensor, counts: Tensor) -> dict[str, float]:
    means, n = sums.sum(0) / counts.sum(), len(counts)
    spread = (sums - counts[:, None] * means).square().sum(0).sqrt() / counts.sum()
    results: dict[str, float] = {"tokens": int(counts.sum())}
    for name, mean, error in zip(names, means.tolist(), spread.tolist(), strict=True):
        if name.endswith("loss"):
            name, mean = name.replace("loss", "perplexity"), math.exp(min(mean, 700))
            error *= mean
        results[name] = mean
        if n > 1:
            results[f"{name}_stderr"] = error * math.sqrt(n / (n - 1))
    return results
