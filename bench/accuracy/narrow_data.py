"""What narrow calibration data costs on each kind of text, beside no data at all.

    python -m bench.accuracy.narrow_data WORK_FOLDER --model MODEL --texts FOLDER

WORK_FOLDER belongs to one model, and lets a run resume.
"""

import argparse
from pathlib import Path

import coquant
from bench.accuracy.judge import Judge, Scores, logits_of, ratios_row, scores_row
from bench.accuracy.ladder import quantized
from bench.lib.common import RESULTS, checkpoint_bytes, conditions, publish, table

_PARAGRAPH = 600  # characters
_REPEATS = 400  # enough to fill every window


def narrow_texts(texts: Path, work: Path) -> dict[str, Path]:
    """Both come from the tuning text, on which nothing is judged."""
    prose = (texts / "tune/prose.txt").read_text(encoding="utf-8")
    paragraph = next(line for line in prose.splitlines() if len(line) >= _PARAGRAPH)
    repeated = work / "repeated.txt"
    repeated.write_text(f"{paragraph}\n" * _REPEATS, encoding="utf-8")
    return {"Russian alone": texts / "tune/Russian.txt", "One repeated paragraph": repeated}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("work", type=Path)
    add("--model", required=True)
    add("--texts", type=Path, required=True, help="as bench.accuracy.texts writes it")
    add("--bits", type=float, default=4.3)
    add("--windows", type=int, default=4, help="of each kind")
    options = parser.parse_args()
    judge = Judge(options.model, options.texts, options.work, options.windows, 512)
    rows = []

    def measure(label: str, *flags: object) -> Scores:
        name = f"{label} at {options.bits}"
        folder = quantized(options.model, options.work, name, "--bits", options.bits, *flags)
        scores = judge.scores(logits_of(coquant.load(folder)), "test")
        rows.append(scores_row(label, checkpoint_bytes(folder), scores))
        return scores

    without = measure("No data")
    for label, file in narrow_texts(options.texts, options.work).items():
        rows.append(ratios_row(measure(label, "--data", file), without))
    name = Path(options.model).name
    publish(
        "narrow-data",
        f"# {name}: KL by kind of text, after narrow calibration data",
        f"Each file is from `coquant quantize --bits {options.bits}`, and each ratio is over the "
        f"file with no data. A kind is {options.windows} windows of 512 tokens. {conditions()}",
        table(rows),
        folder=RESULTS / name,
    )


if __name__ == "__main__":
    main()
