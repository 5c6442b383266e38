"""KL on each kind of text, for llama.cpp's types and for our files of the same sizes.

    python -m bench.accuracy.ladder WORK_FOLDER --model MODEL --texts FOLDER --llama-cpp PREFIX

Ours come from `coquant quantize MODEL --size BYTES`, with no data. llama.cpp gets an importance
matrix from the tuning text of every kind, and runs its own kernels with a 16-bit cache. With
`--gguf FLOAT.gguf` both sides start from that file, and ours are GGUF files too. While you
change the method, judge with `--part tune`, which publishes nothing. WORK_FOLDER belongs to one
model; it keeps both sides' files for bench.speed.ladder, and lets a run resume.
"""

import argparse
import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import coquant  # isort: skip
import torch
from torch import Tensor, nn

from bench.accuracy.judge import (
    Judge,
    Predict,
    Row,
    Score,
    Scores,
    logits_of,
    ratios_row,
    scores_row,
)
from bench.accuracy.texts import PARTS
from bench.lib.common import RESULTS, checkpoint_bytes, conditions, publish, table
from bench.lib.peers import llama_cpp as peer
from bench.lib.provenance import stored
from coquant.cli import main as command
from coquant.models.linears import LINEAR_TYPES

NO_FLAGS = "no-flags"  # the folder of what `coquant quantize MODEL` makes


@torch.no_grad()
def importance(model: nn.Module, texts: list[Tensor]) -> dict[str, Tensor]:
    """By the name of a block's weight: the mean square of each of its inputs."""
    sums: dict[str, Tensor] = {}

    def add(name: str, _layer: nn.Module, inputs: tuple[Tensor]) -> None:
        sums[name] = sums.get(name, 0) + inputs[0].flatten(0, -2).square().sum(0)

    hooks = [
        layer.register_forward_pre_hook(partial(add, f"{name}.weight"))
        for name, layer in model.named_modules()
        if isinstance(layer, LINEAR_TYPES) and layer is not model.get_output_embeddings()
    ]
    for ids in texts:
        model.base_model(ids[None], use_cache=False)
    for hook in hooks:
        hook.remove()
    return {name: total / sum(map(len, texts)) for name, total in sums.items()}


def quantized(source: str | Path, work: Path, name: str, *flags: object) -> Path:
    """What `coquant quantize` makes with these flags, unless `work` has it under this name."""
    output = stored(work, name)
    kept = "--measurements", work / "measurements"
    words = "quantize", source, "-o", output, "--overwrite", *flags, *kept
    if not output.exists() and command(list(map(str, words))):
        raise RuntimeError(f"coquant could not make {output}")
    return output


class Ladder:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.work = options.work.resolve()
        self.judge = Judge(
            options.model, options.texts, self.work, options.windows, options.seq_len
        )
        self.library = peer.build(options.llama_cpp.resolve(), self.work / "peer.so", fork=False)

    def peer_files(self, types: list[str]) -> dict[str, Path]:
        files = {kind: self.work / f"{kind}.gguf" for kind in types}
        if missing := [file for file in files.values() if not file.exists()]:
            model, floats = self.judge.model, self.options.gguf or self.work / "float.gguf"
            texts = [ids for kind in self.judge.samples("tune").values() for ids, _ in kind]
            weights = peer.renamed(model, importance(model, texts))
            if not self.options.gguf:
                peer.write_floats(model, floats)
            for file in missing:
                peer.quantize(
                    self.library, floats, file.with_suffix(".partial"), file.stem, weights
                )
                file.with_suffix(".partial").rename(file)
            (self.work / "float.gguf").unlink(missing_ok=True)
        return files

    def peer_scores(self, file: Path, cache_type: str = "F16") -> Scores:
        model = cache(lambda: peer.LlamaCpp(self.library, file, repack=False))
        name = file if cache_type == "F16" else file.with_suffix(f".{cache_type}-cache")
        return self._scores(name, lambda ids: model().logits(ids.tolist(), cache_type))

    def our_model(self, name: str, *flags: object) -> Path:
        if self.options.gguf:
            return quantized(self.options.gguf, self.work, f"{name}.gguf", *flags)
        return quantized(self.options.model, self.work, name, *flags)

    def our_scores(self, output: Path) -> Scores:
        if self.options.gguf:
            return self.peer_scores(output)
        load: Callable[[], Predict] = cache(lambda: logits_of(coquant.load(output)))
        return self._scores(output, lambda ids: load()(ids))

    def _scores(self, model: Path, predict: Predict) -> Scores:
        options = self.options
        protocol = f"{options.texts.name}-{options.part}-{options.windows}x{options.seq_len}"
        path = model.with_name(f"{model.name}-{protocol}.json")
        if not path.exists():
            path.write_text(json.dumps(self.judge.scores(predict, options.part)))
        return {kind: Score(*score) for kind, score in json.loads(path.read_text()).items()}


def _compared(ladder: Ladder, file: Path, output: Path, label: str, cache_type: str) -> list[Row]:
    its, ours = ladder.peer_scores(file, cache_type), ladder.our_scores(output)
    size = output.stat().st_size if output.is_file() else checkpoint_bytes(output)
    its_cache = "" if cache_type == "F16" else f", with a {cache_type} cache"
    return [
        scores_row(f"llama.cpp's {file.stem}{its_cache}", file.stat().st_size, its),
        scores_row(label, size, ours),
        ratios_row(ours, its),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("work", type=Path)
    add("--model", required=True)
    add("--texts", type=Path, required=True, help="as bench.accuracy.texts writes it")
    add("--llama-cpp", type=Path, required=True, help="the folder with its include and lib")
    add(
        "--types",
        nargs="+",
        default=["IQ3_XXS", "IQ4_XS", "Q4_K_M"],
        choices=peer.TYPES,
        metavar="TYPE",
    )
    add("--gguf", type=Path, help="the model as llama.cpp's converter writes it")
    add(
        "--default",
        choices=peer.TYPES,
        metavar="TYPE",
        help="also put `default` beside this type with a Q4_0 cache",
    )
    add("--part", default="test", choices=PARTS)
    add("--windows", type=int, default=4, help="of each kind")
    add("--seq-len", type=int, default=512)
    options = parser.parse_args()
    if options.default and options.gguf:
        parser.error("--default does not go with --gguf")
    ladder, name, rows = Ladder(options), Path(options.model).name, []
    files = ladder.peer_files(options.types + ([options.default] if options.default else []))
    for file in map(files.get, options.types):
        output = ladder.our_model(file.stem, "--size", file.stat().st_size)
        rows += _compared(ladder, file, output, "CoQuant at that size", "F16")
    if options.default:
        output = ladder.our_model(NO_FLAGS)
        rows += _compared(ladder, files[options.default], output, "CoQuant's `default`", "Q4_0")
    if options.part == "tune":
        print(table(rows))
        return
    page = "ladder-gguf" if options.gguf else "ladder"
    publish(
        page if options.seq_len == 512 else f"{page}-{options.seq_len}",
        f"# {name}: KL by kind of text{', of GGUF files' if options.gguf else ''}",
        f"CoQuant had no data. llama.cpp had an importance matrix from other text of these kinds. "
        f"Each kind is {options.windows} windows of {options.seq_len} tokens, and the chats are "
        "eight of the float model's replies. Errors are standard errors over those, and means are "
        f"geometric. {conditions()}",
        table(rows),
        folder=RESULTS / name,
    )


if __name__ == "__main__":
    main()
