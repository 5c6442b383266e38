"""The speed of each model that bench.accuracy.ladder has made, beside llama.cpp's type of its size.

    python -m bench.speed.ladder WORK_FOLDER --name NAME --llama-cpp PREFIX

If `--default` was given there, that model is timed beside the type nearest its size.
"""

import argparse
import statistics
from pathlib import Path

import coquant  # isort: skip

from bench.accuracy.ladder import NO_FLAGS
from bench.lib.common import RESULTS, checkpoint_bytes, conditions, publish, spread, table
from bench.lib.peers.llama_cpp import LlamaCpp, build
from bench.lib.provenance import stored
from bench.speed.contenders import Checkpoint
from bench.speed.generation import NEW, PATIENCE, PROMPT


def speeds(contenders: list[LlamaCpp | Checkpoint], rounds: int) -> dict[str, list[list[float]]]:
    """Tokens a second, by task, contender and round. The contenders take turns."""
    results: dict[str, list[list[float]]] = {
        t: [[] for _ in contenders] for t in ("prefill", "decode")
    }
    for contender in contenders:  # warms up
        contender.run(1, 0, 32, 3, PATIENCE)
    for index, contender in list(enumerate(contenders)) * rounds:
        began, ended = contender.run(1, 0, PROMPT, 1, PATIENCE)
        results["prefill"][index].append(PROMPT / (ended - began))
        steps = contender.run(1, 16, 1, NEW + 3, PATIENCE)[3:]
        results["decode"][index].append((len(steps) - 1) / (steps[-1] - steps[0]))
    return results


def pairs(work: Path) -> list[tuple[Path, Path]]:
    """llama.cpp's files and our folders, by size."""
    files = sorted(work.glob("*.gguf"), key=lambda file: file.stat().st_size)
    found = [(file, folder) for file in files if (folder := stored(work, file.stem)).is_dir()]
    if size := checkpoint_bytes(default := stored(work, NO_FLAGS)):
        found.append((min(files, key=lambda file: abs(file.stat().st_size - size)), default))
    if not found:
        raise FileNotFoundError(
            f"{work} holds no pair of models; run bench.accuracy.ladder there first."
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--name", required=True, help="of the results' folder")
    parser.add_argument("--llama-cpp", type=Path, required=True)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    work = options.work.resolve()
    library, rows = build(options.llama_cpp.resolve(), work / "peer.so", fork=False), []
    for file, folder in pairs(work):
        peer, ours = LlamaCpp(library, file, repack=False), Checkpoint(folder)
        bits = coquant.footprint(ours.model).block_bits_per_weight
        row = {
            "type": file.stem,
            "ours": "at its size" if folder.name == file.stem else "`default`",
            "our bits per block weight": f"{bits:.2f}",
        }
        for task, (its, our) in speeds([peer, ours], options.rounds).items():
            ratio = f"{statistics.median(our) / statistics.median(its):.2f}×"
            is_tie = min(our) <= max(its) and min(its) <= max(our)
            row |= {f"its {task}": spread(its), f"our {task}": spread(our)}
            row[f"{task} ratio"] = f"tie ({ratio})" if is_tie else ratio
        rows.append(row)
    publish(
        "ladder-speed",
        f"# {options.name}: speed against size",
        f"{conditions()} Tokens a second: the median and range of {options.rounds} runs, of a "
        f"prefill of {PROMPT} tokens and of {NEW} decoding steps. In a tie the ranges overlap.",
        table(rows),
        folder=RESULTS / options.name,
    )


if __name__ == "__main__":
    main()
