"""The size and the KL of llama.cpp's types, each quantized with an importance matrix.

    python -m bench.accuracy.llama_cpp WORK_FOLDER --model MODEL --llama-cpp PREFIX [--float-head]

It uses llama.cpp's own quantizer and kernels, with an fp16 cache, on a GPT-2 or a Llama. Each
result is a line of bench/results/MODEL/llama_cpp.jsonl, and is not measured again. WORK_FOLDER
keeps the quantized files.
"""

import argparse
import json
from collections.abc import Callable
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.modeling_outputs import CausalLMOutput

from bench.lib.common import RESULTS
from bench.lib.peers import llama_cpp as peer
from bench.lib.provenance import code_digest
from coquant.evaluation.likelihood import WIKITEXT, evaluate, read_windows
from coquant.models.linears import LINEAR_TYPES

Row = dict[str, Any]
TYPES = ("IQ4_XS", "Q4_0", "Q4_K_M", "Q5_K_M")
PEER_CODE = code_digest("bench/lib/peers/llama_cpp.py", "bench/lib/peers/llama_cpp.cpp")


class Predictor(nn.Module):
    """A function from a window's ids to its logits, in the form that `evaluate` takes."""

    def __init__(self, predict: Callable[[tuple[int, ...]], Tensor]) -> None:
        super().__init__()
        self.predict = predict

    def forward(self, ids: Tensor, **_: object) -> CausalLMOutput:
        return CausalLMOutput(logits=self.predict(tuple(ids[0].tolist()))[None])


class Trial:
    """One model and its texts, as the command line names them."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.name = options, options.name or Path(options.model).name
        self.folder, self.work = RESULTS / self.name, options.work.resolve()
        self.tests = {Path(options.test).name: (options.test, None)}
        if options.other:
            self.tests[Path(options.other).name] = options.other, options.other_column
        self.protocol = {
            "calibration": Path(options.calibration).name,
            **{k: vars(options)[k] for k in ("samples", "seq_len", "windows", "float_head")},
        }
        self.tokenizer = AutoTokenizer.from_pretrained(options.model)
        for folder in (self.folder, self.work):
            folder.mkdir(parents=True, exist_ok=True)

    @cached_property
    def model(self) -> Any:
        return AutoModelForCausalLM.from_pretrained(self.options.model, dtype=torch.float32)

    @cached_property
    def reference(self) -> Predictor:
        return Predictor(cache(lambda ids: self.model(torch.tensor([ids])).logits[0]))

    def text(self, source: str, count: int, column: str | None = None) -> list[Tensor]:
        return read_windows(source, self.tokenizer, count, self.options.seq_len, column)

    def rows(
        self, file: str, identity: Row, make: Callable[[], tuple[nn.Module, Row]]
    ) -> list[Row]:
        """One for each test text, from `file` if it has them. `make` gives a model and sizes."""
        path, identity = self.folder / file, identity | self.protocol
        lines = map(json.loads, path.read_text().splitlines()) if path.exists() else ()
        known = {row["test"]: row for row in lines if identity.items() <= row.items()}
        if missing := [test for test in self.tests if test not in known]:
            model, sizes = make()
            for test in missing:
                source, column = self.tests[test]
                windows = self.text(source, self.options.windows, column)
                figures = evaluate(model, windows, self.reference)
                known[test] = identity | {"test": test} | sizes
                known[test] |= {key: figures[key] for key in ("kl", "kl_stderr") if key in figures}
                with path.open("a") as lines:
                    print(json.dumps(known[test]), file=lines)
        return [known[test] for test in self.tests]


def importance(model: Any, windows: list[Tensor]) -> dict[str, Tensor]:
    """By the name of a block's weight: the mean square of each of its inputs."""
    sums: dict[str, Tensor] = {}

    def add(name: str, _layer: nn.Module, inputs: tuple[Tensor]) -> None:
        sums[name] = sums.get(name, 0) + inputs[0].flatten(0, -2).square().mean(0) / len(windows)

    hooks = [
        layer.register_forward_pre_hook(partial(add, f"{name}.weight"))
        for name, layer in model.named_modules()
        if isinstance(layer, LINEAR_TYPES) and layer is not model.get_output_embeddings()
    ]
    for window in windows:
        model.base_model(window[None], use_cache=False)
    for hook in hooks:
        hook.remove()
    return sums


def measure(trial: Trial) -> list[Row]:
    options, floats = trial.options, trial.work / "float.gguf"

    @cache
    def prepared() -> tuple[Any, dict[str, Tensor]]:
        if options.llama_cpp is None:
            raise ValueError("Some types have not been measured yet; give --llama-cpp.")
        library = peer.build(options.llama_cpp.resolve(), trial.work / "peer.so", fork=False)
        peer.write_floats(trial.model, floats)
        windows = trial.text(options.calibration, options.samples)
        return library, peer.renamed(trial.model, importance(trial.model, windows))

    def make(kind: str) -> tuple[nn.Module, Row]:
        (library, weights), path = prepared(), trial.work / f"{kind}.gguf"
        peer.quantize(library, floats, path, kind, weights, options.float_head)
        sizes = {"bytes": path.stat().st_size, "block_bits": peer.block_bits(path)}
        return Predictor(peer.LlamaCpp(library, path, repack=False).logits), sizes

    rows = []
    for kind in options.types:
        rows += trial.rows(
            "llama_cpp.jsonl", {"type": kind, "code": PEER_CODE}, partial(make, kind)
        )
    floats.unlink(missing_ok=True)
    return rows


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("work", type=Path)
    add("--model", required=True)
    add("--name", help="for the results' folder (default: the model's)")
    add("--llama-cpp", type=Path, help="the folder with llama.cpp's include and lib")
    add("--types", nargs="+", default=TYPES, choices=peer.TYPES, metavar="TYPE")
    add("--float-head", action="store_true", help="on both sides; sizes are then the blocks' bits")
    add("--calibration", default=f"{WIKITEXT}:train")
    add("--test", default=f"{WIKITEXT}:test")
    add("--other", help="a second test text, of another kind")
    add("--other-column")
    for name, default in (("--samples", 32), ("--seq-len", 512), ("--windows", 8)):
        add(name, type=int, default=default)
    return parser


@torch.no_grad()
def main() -> None:
    for row in measure(Trial(arguments(__doc__).parse_args())):
        print(json.dumps(row))


if __name__ == "__main__":
    main()
