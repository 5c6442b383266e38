"""KL against size, for `default` and for llama.cpp's types with an importance matrix.

    python -m bench.accuracy.ladder WORK_FOLDER --model MODEL --llama-cpp PREFIX [--float-head]

For each type, `default` is asked for that file's bytes or, with --float-head, for its bits per
block weight. Both sides have a float cache. It resumes, unless the code has changed. WORK_FOLDER
keeps both sides' models for bench.speed.ladder, ours in a folder named after the type. With
--saved, those folders are judged as they are, so `coquant quantize` can make a large model's.
"""

import math
from functools import partial
from pathlib import Path

import coquant  # isort: skip
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter
from torch import nn
from torchao.quantization import quantize_

from bench.accuracy.llama_cpp import Row, Trial, arguments, measure
from bench.accuracy.sharing import sharing
from bench.lib.common import checkpoint_bytes, conditions, publish, table
from bench.lib.provenance import ACCURACY_CODE
from coquant.models.copies import copy_tree
from coquant.models.linears import convert_conv1d


def our_model(trial: Trial, peer: Row) -> tuple[nn.Module, Row]:
    """At no more than the size of `peer`, as it opens from its checkpoint."""
    options, folder = trial.options, trial.work / peer["type"]
    if not options.saved:
        size = {"size": peer["bytes"]}
        if options.float_head:
            size = {"bits": math.floor(100 * peer["block_bits"]) / 100, "head_bits": None}
        convert_conv1d(trial.model)
        model = copy_tree(trial.model)  # quantizing replaces weights, and writes to none
        calibration = coquant.calibrate(model, trial.text(options.calibration, options.samples))
        config = coquant.coquant_config(calibration, kv_cache=False, **size)
        text = f"{trial.protocol['calibration']}-{options.samples}x{options.seq_len}"
        with sharing(trial.work, text, config.recipe):
            quantize_(model, config)
        model.save_pretrained(folder)
    model = coquant.load(folder, dtype=torch.float32)
    sizes = {
        "bytes": checkpoint_bytes(folder),
        "block_bits": coquant.footprint(model).block_bits_per_weight,
    }
    if sizes[key := _size_key(peer)] > peer[key]:
        raise ValueError(f"{folder} has {sizes[key]} {key}, and {peer['type']} only {peer[key]}.")
    return model, sizes


def _size_key(row: Row) -> str:
    return "block_bits" if row["float_head"] else "bytes"


def _size(row: Row) -> float:
    return row["block_bits"] if row["float_head"] else row["bytes"] / 1e6


def plot(pairs: list[tuple[Row, Row]], title: str, unit: str, path: Path) -> None:
    tests = list(dict.fromkeys(peer["test"] for peer, _ in pairs))
    figure = Figure((1 + 5 * len(tests), 4), layout="constrained")
    panels = figure.subplots(1, len(tests), squeeze=False, sharey=True)[0]
    for axes, test in zip(panels, tests, strict=True):
        peers, ours = zip(*(pair for pair in pairs if pair[0]["test"] == test), strict=True)
        for rows, label, style in ((peers, "llama.cpp", "s"), (ours, "CoQuant", "o-")):
            axes.plot([*map(_size, rows)], [row["kl"] for row in rows], style, label=label)
        for row in peers:
            place = _size(row), row["kl"]
            axes.annotate(row["type"], place, (5, 3), textcoords="offset points", fontsize=8)
        axes.set(
            xlabel=unit, ylabel="KL, nats", yscale="log", title=f"{title}: {test}", xmargin=0.2
        )
        axes.yaxis.set(
            major_locator=LogLocator(subs=(1, 2, 3, 5, 7)),
            major_formatter=FormatStrFormatter("%g"),
            minor_formatter=NullFormatter(),
        )
        axes.legend(loc="lower left")
    figure.savefig(path, dpi=100)


def _line(peer: Row, ours: Row, unit: str) -> Row:
    line = {"text": peer["test"], "type": peer["type"]}
    for side, row in (("its", peer), ("our", ours)):
        error = f" ± {row['kl_stderr']:.4f}" if "kl_stderr" in row else ""
        line |= {f"{side} {unit}": f"{_size(row):.2f}", f"{side} KL": f"{row['kl']:.4f}{error}"}
    return line | {"ratio": f"{ours['kl'] / peer['kl']:.2f}"}


@torch.no_grad()
def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--saved", action="store_true", help="judge the checkpoints that are there")
    trial = Trial(options := parser.parse_args())
    pairs = []
    for peer in sorted(measure(trial), key=_size):
        identity = {"type": peer["type"], "code": ACCURACY_CODE}
        rows = trial.rows("ladder.jsonl", identity, partial(our_model, trial, peer))
        pairs += [(peer, row) for row in rows if row["test"] == peer["test"]]
    pairs.sort(key=lambda pair: list(trial.tests).index(pair[0]["test"]))
    unit = "bits per block weight" if options.float_head else "MB"
    plot(pairs, trial.name, unit, trial.folder / "ladder.png")
    publish(
        "ladder",
        f"# {trial.name}: KL against size",
        "`default` at the size of each of llama.cpp's types, which have an importance matrix. Both "
        f"are calibrated on {options.samples} × {options.seq_len} tokens of "
        f"{trial.protocol['calibration']}, and judged on {options.windows} windows, with a float "
        f"cache{' and head' * options.float_head}. Errors are standard errors over the windows. "
        + conditions(code=ACCURACY_CODE),
        table([_line(*pair, unit) for pair in pairs]),
        folder=trial.folder,
    )


if __name__ == "__main__":
    main()
