"""Quantizes and scores one model under many settings, remembering every result of this code."""

import json
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torchao.quantization import quantize_
from transformers import AutoModelForCausalLM, AutoTokenizer

import coquant
from bench.accuracy.paper import FIGURES
from bench.lib.common import RESULTS
from bench.lib.peers.torchao_int4 import TORCHAO, torchao_model
from bench.lib.provenance import stored
from coquant.evaluation.likelihood import WIKITEXT, evaluate, read_windows
from coquant.evaluation.tasks import run_tasks
from coquant.models.copies import copy_tree
from coquant.models.linears import convert_conv1d

SMALL_MODEL = 2e8  # parameters; below this, models are kept between runs
_KEY_PROJECTIONS = ("k_proj", "c_attn", "qkv_proj", "query_key_value")


class Study:
    def __init__(self, options: Namespace) -> None:
        self.options, self.name = options, options.name or Path(options.model).name
        self.folder = RESULTS / self.name
        wikitext = all(
            "wikitext" in source.lower() for source in (options.calibration, options.test)
        )
        self.is_papers = wikitext and self.name in FIGURES["main"]
        samples, length, windows = (512, 2048, None) if self.is_papers else (32, 512, 8)
        self.samples, self.length = options.samples or samples, options.seq_len or length
        self.windows = options.windows or windows
        self.tokenizer = AutoTokenizer.from_pretrained(options.model)
        self._models: dict[str, Any] = {}
        self._texts: dict[Any, list[torch.Tensor]] = {}

    @cached_property
    def original(self) -> Any:
        model = AutoModelForCausalLM.from_pretrained(self.options.model, dtype=torch.float32)
        convert_conv1d(model)
        return model.to(self.options.device)

    @cached_property
    def reference(self) -> Any:
        if (self.windows or 99) > 8:
            return self.original
        return _Remembering(self.original)

    def protocol(self) -> str:
        return (
            f"Calibrated on {self.samples} × {self.length} tokens of "
            f"{_label(self.options.calibration)}; judged on {self.windows or 'all'} windows of "
            f"{_label(self.options.test)}, with weights, "
            "activations and cache quantized and the head in float unless stated."
        )

    def text(
        self, source: str, count: int | None, length: int, column: str | None = None
    ) -> list[torch.Tensor]:
        if (key := (source, count, length)) not in self._texts:
            self._texts[key] = read_windows(source, self.tokenizer, count, length, column)
        return self._texts[key]

    def score(
        self, recipe: str, tests: tuple[str, ...] = ("test",), **settings: Any
    ) -> dict[str, Any]:
        """Results by test. `settings` are `samples`, `own_text`, and fields of the recipe."""
        settings = {"samples": self.samples, "seed": 0} | settings
        run = {
            "recipe": recipe,
            "on": _label(self.options.calibration),
            "length": self.length,
            **settings,
        }
        keys = {test: json.dumps(run | self._describe(test), sort_keys=True) for test in tests}
        if missing := [test for test in tests if keys[test] not in self._known()]:
            model, bits = self.build(recipe, **settings)
            for test in missing:
                line = {"key": keys[test], "bits": bits}
                line |= self._measure(model, test)
                with stored(self.options.work, "runs.jsonl").open("a") as file:
                    print(json.dumps(line), file=file)
        return {test: self._known()[keys[test]] for test in tests}

    def build(
        self, recipe: str, samples: int, own_text: bool = False, **fields: Any
    ) -> tuple[Any, dict[str, Any]]:
        """The model and its bits per weight. A small model's plain recipes are built once."""
        plain = (samples, own_text, fields.get("seed", 0)) == (
            self.samples,
            False,
            0,
        ) and fields.keys() <= {"seed"}
        if not plain or self.original.num_parameters() > SMALL_MODEL:
            return self._build(recipe, samples, own_text, fields)
        if recipe not in self._models:
            self._models[recipe] = self._build(recipe, samples, own_text, fields)
        return self._models[recipe]

    def _build(
        self, recipe: str, samples: int, own_text: bool, fields: dict[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        if recipe == "float":
            return self.original, {}
        if recipe in TORCHAO:
            model, bits = torchao_model(self.original, TORCHAO[recipe]())
            return model, {"all": bits}
        model = copy_tree(self.original)  # quantizing replaces weights, and writes to none
        data = None if own_text else self.text(self.options.calibration, samples, self.length)
        calibration = coquant.calibrate(
            model,
            data,
            samples=samples,
            seq_len=self.length,
            own_text=own_text,  # the paper calibrates on its data alone
            measurements=self.options.work / "measurements",
        )
        config = coquant.coquant_config(calibration, recipe)
        config.recipe = replace(config.recipe, **{"head_bits": None} | fields)
        quantize_(model, config)
        size = coquant.footprint(model)
        return model, {"codes": size.code_bits_per_weight, "all": size.block_bits_per_weight}

    def _test_text(self, test: str) -> tuple[str, int | None, int, str | None]:
        options = self.options
        return {
            "test": (options.test, self.windows, self.length, None),
            "validation": (options.calibration, self.windows, self.length, None),
            "long": (
                options.test,
                self.windows and max(2, self.windows // 4),
                4 * self.length,
                None,
            ),
            "other": (options.other, self.windows, self.length, options.other_column),
        }[test]

    def _describe(self, test: str) -> dict[str, Any]:
        if test == "tasks":
            return {"test": [*map(_label, self.options.tasks), self.options.limit]}
        source, *sizes = self._test_text(test)
        return {"test": [test, _label(source), *sizes]}

    def _measure(self, model: Any, test: str) -> dict[str, Any]:
        if test == "tasks":
            return {
                "tasks": run_tasks(model, self.tokenizer, self.options.tasks, self.options.limit)
            }
        source, count, length, column = self._test_text(test)
        windows = self.text(source, count, length, column)
        if test == "validation":  # windows that calibration has not seen
            seen = {tuple(w.tolist()) for w in self.text(source, self.samples, length)}
            unseen = [w for w in self.text(source, None, length) if tuple(w.tolist()) not in seen]
            windows = unseen[:: len(unseen) // len(windows)][: len(windows)]
        figures = evaluate(model, windows, self.reference)
        return figures | {"key_errors": [self._key_error(model, name) for name in self._key_inputs]}

    @cached_property
    def _key_inputs(self) -> dict[str, torch.Tensor]:
        """What each key projection reads in the float model, on two windows of the test text."""
        inputs: dict[str, torch.Tensor] = {}

        def keep(name: str, _layer: torch.nn.Module, arguments: tuple[torch.Tensor]) -> None:
            inputs[name] = arguments[0]

        with ExitStack() as hooks:
            for name, layer in self.original.named_modules():
                if name.endswith(_KEY_PROJECTIONS):
                    hooks.enter_context(layer.register_forward_pre_hook(partial(keep, name)))
            ids = torch.stack(self.text(self.options.test, 2, self.length))
            self.original.base_model(ids.to(self.options.device), use_cache=False)
        return inputs

    def _key_error(self, model: Any, name: str) -> float:
        """Relative and squared. Of GPT-2's fused projection it takes the keys' third, and of other
        fused ones the whole."""
        outputs = (m.get_submodule(name)(self._key_inputs[name]) for m in (model, self.original))
        got, exact = (t.chunk(3, -1)[1] if name.endswith("c_attn") else t for t in outputs)
        return float((got - exact).square().sum() / exact.square().sum())

    def _known(self) -> dict[str, Any]:
        path = stored(self.options.work, "runs.jsonl")
        lines = path.read_text().splitlines() if path.exists() else []
        rows = [json.loads(line) for line in lines if line.endswith("}")]
        return {row["key"]: row for row in rows}


class _Remembering(torch.nn.Module):
    """A model that computes each of its last few windows once."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model, self.outputs = model, {}

    def forward(self, ids: torch.Tensor, **options: Any) -> Any:
        if (key := tuple(ids.flatten().tolist())) not in self.outputs:
            self.outputs = dict(list(self.outputs.items())[-7:]) | {key: self.model(ids, **options)}
        return self.outputs[key]


def _label(source: str) -> str:
    return (
        "WikiText-2" + source.removeprefix(WIKITEXT)
        if source.startswith(WIKITEXT)
        else Path(source).name
    )
