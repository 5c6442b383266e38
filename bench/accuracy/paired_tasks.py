"""The paper's six tasks for a float model and its checkpoints, with paired errors.

    python -m bench.accuracy.paired_tasks WORK_FOLDER FLOAT_MODEL LABEL=CHECKPOINT ... [--limit N]

All answer the same questions, so a difference has a far smaller error than either score.
WORK_FOLDER keeps the answers, and a run takes them up unless the model or the code differs.
"""

import argparse
import hashlib
import json
import math
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import Any

import coquant  # isort: skip
import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

from bench.accuracy.shared_prefixes import PrefixSharingLM
from bench.lib.common import RESULTS, conditions, publish, table
from bench.lib.provenance import stored
from coquant.evaluation.tasks import PAPER_TASKS, harness_output

Answers = dict[str, Tensor]  # by task, `[2, questions]`: whether it was right, and what it chose


def answers(source: str, options: argparse.Namespace) -> Answers:
    is_float = source == options.model

    @cache
    def scorer() -> PrefixSharingLM:
        load = AutoModelForCausalLM.from_pretrained if is_float else coquant.load
        model = load(source, dtype=torch.float32).to(options.device)
        wrapped = PrefixSharingLM(model, tokenizer=AutoTokenizer.from_pretrained(options.model))
        wrapped.checks = is_float  # rounding would hide a fault in the others
        return wrapped

    files = [(f.name, f.stat().st_mtime_ns) for f in sorted(Path(source).glob("*.safetensors"))]
    results: dict[str, list[list[int]]] = {}
    for task in options.tasks:
        key = json.dumps([source, files, task, options.limit])
        path = stored(options.work, f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.json")
        if not path.exists():
            samples = harness_output(scorer(), [task], options.limit, log_samples=True)["samples"]
            path.write_text(json.dumps({name: [*map(_answer, s)] for name, s in samples.items()}))
        results |= json.loads(path.read_text())
    return {task: torch.tensor(rows, dtype=torch.float64).T for task, rows in results.items()}


def _answer(sample: dict[str, Any]) -> list[int]:
    """Right by the length-normalised score where a task has one; the choice is the likeliest."""
    scores = [score for score, _ in sample["filtered_resps"]]
    return [int(sample.get("acc_norm", sample["acc"])), scores.index(max(scores))]


def task_mean(values: list[Tensor]) -> tuple[float, float]:
    """Of the tasks' means, and its standard error, in percent."""
    mean = sum(float(own.mean()) for own in values) / len(values)
    error = math.sqrt(sum(float(own.var()) / len(own) for own in values)) / len(values)
    return 100 * mean, 100 * error


def tables(models: dict[str, Answers]) -> tuple[list[dict[str, str]], list[dict[str, str]]]:
    """A row for each model, and one for each pair. The first model is the float one."""
    exact = next(iter(models.values()))
    right = {name: [own[task][0] for task in exact] for name, own in models.items()}
    kept = {
        name: [(own[task][1] == exact[task][1]).double() for task in exact]
        for name, own in models.items()
    }
    columns = {"accuracy": right, "choices as the float model's": kept}
    scores = [
        {"": name}
        | {task: f"{100 * own[task][0].mean():.1f}" for task in exact}
        | {key: "{:.2f} ± {:.2f}".format(*task_mean(v[name])) for key, v in columns.items()}
        for name, own in models.items()
    ]
    differences = [
        {"": f"{first} − {second}"}
        | {
            key: "{:+.2f} ± {:.2f}".format(*task_mean([*map(torch.sub, v[first], v[second])]))
            for key, v in columns.items()
        }
        for first, second in combinations(models, 2)
    ]
    return scores, differences


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("work", type=Path)
    add("model")
    add("checkpoints", nargs="+", metavar="LABEL=CHECKPOINT")
    add("--name", help="for the results' folder (default: the model's)")
    add("--tasks", nargs="+", default=PAPER_TASKS, help="as for `coquant eval`")
    add("--limit", type=int, help="questions per task (default: all)")
    add("--device", default="cpu")
    options = parser.parse_args(argv)
    options.work.mkdir(parents=True, exist_ok=True)
    sources = {"float": options.model}
    for given in options.checkpoints:
        label, _, source = given.rpartition("=")
        sources[label or Path(source).name] = source
    models = {label: answers(source, options) for label, source in sources.items()}
    counts = ", ".join(f"{own.shape[1]:,} of {task}" for task, own in models["float"].items())
    scores, differences = tables(models)
    name = options.name or Path(options.model).name
    publish(
        "tasks",
        f"# {name}: tasks",
        f"Zero-shot, in percent, with standard errors. Questions: {counts}. Accuracy is the mean "
        f"of the tasks', length-normalised where a task has that. {conditions('lm_eval')}",
        table(scores),
        "Differences, with errors paired by question:",
        table(differences),
        folder=RESULTS / name,
    )


if __name__ == "__main__":
    main()
