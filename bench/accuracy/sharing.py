"""Lets recipes share what depends only on the float model and the text: moments, and the survey."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

from bench.lib.provenance import code_digest
from coquant.quantize.budget.planner import Findings
from coquant.quantize.budget.sensitivity import survey
from coquant.quantize.capture.hidden import HiddenStates
from coquant.quantize.loop import Quantizer
from coquant.recipes import RECIPES, Recipe

_RUNNING = ("coquant/quantize/capture/runner.py", "coquant/quantize/capture/states.py")
MOMENTS_CODE = code_digest(
    *_RUNNING, "coquant/quantize/capture/moments.py", "coquant/quantize/capture/observer.py"
)
SURVEY_CODE = code_digest(
    *_RUNNING,
    *(f"coquant/quantize/{name}.py" for name in ("budget/sensitivity", "budget/gradient_hooks")),
    *(f"coquant/solver/{name}.py" for name in ("costs", "curvature", "subspace")),
)


@contextmanager
def sharing(folder: Path, text: str, recipe: Recipe) -> Iterator[None]:
    """`folder` belongs to one model, and `text` names its calibration."""
    moments = folder / f"moments-{MOMENTS_CODE}"
    observe, observe_head = Quantizer._observe, Quantizer._observe_head

    def block(quantizer: Quantizer, depth: int, copy: Any, store: HiddenStates) -> Any:
        path = moments / f"{text}-{recipe.weigh_sink}-{depth}"
        observer = _kept(path, lambda: observe(whole(quantizer), depth, copy, store))
        observer.heads = {} if recipe.kv_cache is False else observer.heads
        return observer

    def head(quantizer: Quantizer, width: int, store: HiddenStates) -> Any:
        return _kept(moments / f"{text}-head", lambda: observe_head(quantizer, width, store))

    def whole(quantizer: Quantizer) -> Quantizer:
        """One that also gathers what only other recipes need."""
        twin = Quantizer.__new__(Quantizer)
        vars(twin).update(vars(quantizer), recipe=replace(recipe, kv_cache=None))
        return twin

    def surveyed(quantizer: Quantizer, store: HiddenStates) -> Any:
        if not (recipe.share_budget or recipe.two_sided):
            return Findings()
        own = folder / f"survey-{SURVEY_CODE}-{text}-{recipe.seed}-{recipe.two_sided}"
        own.mkdir(parents=True, exist_ok=True)
        fullest = replace(RECIPES["default"], bits=4, seed=recipe.seed, two_sided=recipe.two_sided)
        with quantizer._calibrating():
            arguments = quantizer.runner, quantizer.batches, fullest, HiddenStates(own)
            findings = _kept(own / "findings", lambda: survey(*arguments))
        for path in own.glob("curvatures-*"):
            shutil.copy(path, store.folder)
        return findings

    # Hidden states are not kept, so a run can use the blocks' moments only if the head's exist too.
    if recipe.head_bits and not (moments / f"{text}-head").exists():
        for path in moments.glob(f"{text}-{recipe.weigh_sink}-*"):
            path.unlink()
    with patch.multiple(Quantizer, _observe=block, _observe_head=head, _survey=surveyed):
        yield


def _kept(path: Path, make: Callable[[], Any]) -> Any:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(make(), partial := path.with_name(f"{path.name}.partial"))
        partial.rename(path)
    return torch.load(path, weights_only=False)
