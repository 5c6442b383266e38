"""The paper's experiments and ours, for any model. It resumes, unless the code has changed.

    python -m bench.accuracy.experiments main --model meta-llama/Llama-3.2-1B --work FOLDER --tasks

One of the paper's models on WikiText gets the paper's protocol, and its figures beside ours.
"""

import argparse
import statistics
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

import coquant
from bench.accuracy.paper import FIGURES
from bench.accuracy.study import Study
from bench.lib.common import checkpoint_bytes, conditions, publish, table
from bench.lib.peers.torchao_int4 import TORCHAO
from bench.lib.provenance import stored
from coquant.evaluation.likelihood import WIKITEXT, evaluate
from coquant.evaluation.tasks import PAPER_TASKS
from coquant.models.copies import copy_tree
from coquant.models.install import Packed, install_codecs, install_weight, own_config

Rows = dict[str, dict[str, Any]]
_CLOSE = ("paper", "resq")  # close enough to need several seeds


def _row(
    study: Study,
    recipe: str,
    seeds: int = 1,
    test: str = "test",
    tasks: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    wanted = (test, "tasks") if tasks and study.options.tasks else (test,)
    first = study.score(recipe, wanted, **settings)
    runs = [first[test]] + [
        study.score(recipe, (test,), seed=s, **settings)[test] for s in range(1, seeds)
    ]
    row = {f"bits ({kind})": f"{bits:.2f}" for kind, bits in runs[0]["bits"].items()}
    row["perplexity"] = ", ".join(f"{run['perplexity']:.2f}" for run in runs)
    row["KL"] = ", ".join(f"{run['kl']:.4f}" for run in runs)
    row["top token"] = f"{statistics.mean(run['top_agreement'] for run in runs):.1%}"
    return row | (_task_columns(first["tasks"]["tasks"]) if "tasks" in first else {})


def _chosen(study: Study, *recipes: str) -> list[str]:
    return [name for name in recipes if name in (study.options.methods or recipes)]


def _task_columns(tasks: dict[str, dict[str, float]]) -> dict[str, str]:
    """Length-normalised accuracy where a task has it."""
    metrics = {task: "acc_norm" if "acc_norm" in own else "acc" for task, own in tasks.items()}
    scores = {task: 100 * tasks[task][metric] for task, metric in metrics.items()}
    error = (
        100
        * sum(tasks[task][f"{metric}_stderr"] ** 2 for task, metric in metrics.items()) ** 0.5
        / len(tasks)
    )
    return {task: f"{score:.1f}" for task, score in scores.items()} | {
        "mean": f"{statistics.mean(scores.values()):.1f} ± {error:.1f}"
    }


def main_table(study: Study) -> Rows:
    """Several figures in a cell are seeds."""
    recipes = (
        "default",
        "w4a8",
        "paper",
        "resq",
        "quik",
        "quarot",
        "gptq",
        "rtn",
        *TORCHAO,
        "float",
    )
    return {
        name: _row(
            study,
            name,
            study.options.seeds if name in _CLOSE else 1,
            tasks=name in (study.options.tasks_for or recipes),
        )
        for name in study.options.methods or recipes
    }


def whole(study: Study) -> Rows:
    """`default` as a whole file, head included, by the width of its activations."""
    model, bits = study.build("default", study.samples, head_bits="auto")
    model.save_pretrained(folder := stored(study.options.work, "default"))
    study.tokenizer.save_pretrained(folder)
    size = checkpoint_bytes(folder)
    windows, rows = study.text(study.options.test, study.windows, study.length), {}
    for width in (4, 5, 8):
        model = coquant.load(folder, dtype=torch.float32, activation_bits=width)
        figures = evaluate(model.to(study.options.device), windows, study.reference)
        rows[f"{width}-bit activations"] = {
            "MB": f"{size / 1e6:.1f}",
            "bits per block weight": f"{bits['all']:.2f}",
            "KL": f"{figures['kl']:.4f} ± {figures['kl_stderr']:.4f}",
            "top token": f"{figures['top_agreement']:.1%}",
        }
    return rows


def objectives(study: Study) -> Rows:
    """The paper's recipe under each objective. Several figures in a cell are seeds."""
    settings: dict[str, dict[str, Any]] = {
        "joint": {"recipe": "paper"},
        "activation": {"recipe": "resq"},
        "weight": {"recipe": "paper", "objective": "weight"},
    }
    return {
        name: _row(study, seeds=study.options.seeds, **settings[name])
        for name in _chosen(study, *settings)
    }


def bits(study: Study) -> Rows:
    """3 and 6 bits; `quarot` has 3 throughout."""
    return {
        name: _row(study, name, low_bits=3, high_bits=6)
        for name in _chosen(study, "default", "paper", "resq", "quarot")
    }


def size(study: Study) -> Rows:
    """The paper's recipe, by the number of calibration windows."""
    counts = [
        study.samples >> shift for shift in ((5, 4, 3, 2, 1, 0) if study.is_papers else (4, 2, 0))
    ]
    return {str(count): _row(study, "paper", samples=count) for count in counts if count}


def ablation(study: Study) -> Rows:
    """`default` without one step at a time, judged on calibration text that it has not seen."""
    steps = {
        "default": {},
        "no shared budget": {"share_budget": False},
        "no shared widths": {"share_widths": False},
        "no curvature of the outputs": {"two_sided": False},
        "scalar codes": {"trellis": False},
        "no unshrinking": {"unshrink": False},
        "fixed damping": {"damp_by_data": False},
        "no inner reflector": {"inner_basis": "permutation"},
        "no clipping": {"clip": False},
        "no balancing": {"balance": False},
        "no centring": {"centre": False},
        "no weight on the first token": {"weigh_sink": False},
    }
    return {
        name: _row(study, "default", test="validation", **fields) for name, fields in steps.items()
    }


def transfer(study: Study) -> Rows:
    """KL on the test text, on windows four times as long, and on the `--other` text."""
    tests = ("test", "long", "other") if study.options.other else ("test", "long")
    runs = {
        "default": study.score("default", tests),
        "default, calibrated on its own text": study.score("default", tests, own_text=True),
        "paper": study.score("paper", tests),
    }
    return {
        name: {test: f"{own['kl']:.3f}" for test, own in run.items()} for name, run in runs.items()
    }


def parts(study: Study) -> Rows:
    """What each part of `default` costs, with only the parts named quantized."""
    model, _ = study.build("default", study.samples, head_bits="auto")
    packed, windows = Packed.of(model), study.text(study.options.test, study.windows, study.length)
    head = next(
        name for name, module in model.named_modules() if module is model.get_output_embeddings()
    )

    def divergence(linears: set[str], cache: bool) -> dict[str, str]:
        mixed: Any = copy_tree(study.original)
        own_config(mixed)
        install_codecs(mixed, packed.codecs if cache else {})
        for name in linears:
            tied = name == head and model.get_input_embeddings().weight is packed.weights[head]
            install_weight(
                mixed.get_submodule(name),
                packed.weights[name],
                [mixed.get_input_embeddings()] if tied else [],
            )
        return {"KL": f"{evaluate(mixed, windows, study.reference)['kl']:.4f}"}

    blocks = set(packed.weights) - {head}
    return {
        "cache": divergence(set(), True),
        f"head, at {packed.weights[head]._format.weight_bits} bits": divergence({head}, False),
        "blocks and cache": divergence(blocks, True),
        "blocks, cache and head": divergence(blocks | {head}, True),
    }


def layers(study: Study) -> Rows:
    """Each key projection's relative squared error on float inputs; layers.png plots it."""
    recipes = _chosen(study, "resq", "paper", "default")
    errors = {name: study.score(name)["test"]["key_errors"] for name in ("resq", *recipes)}
    figure = Figure((7, 3.2), layout="constrained")
    axes = figure.subplots()
    for name, own in errors.items():
        axes.plot(own, marker="o", ms=3, label=name)
    axes.set(
        xlabel="block",
        ylabel="relative squared error",
        yscale="log",
        title=f"{study.name}: key projection",
    )
    axes.legend()
    figure.savefig(study.folder / "layers.png", dpi=110)
    ratios = {
        name: [e / r for e, r in zip(own, errors["resq"], strict=True)]
        for name, own in errors.items()
    }
    return {
        name: {
            "median error": f"{statistics.median(errors[name]):.5f}",
            "median ratio to resq": f"{statistics.median(ratios[name]):.2f}",
            "range of that ratio": f"{min(ratios[name]):.2f} to {max(ratios[name]):.2f}",
        }
        for name in errors
    }


EXPERIMENTS = {"main": main_table} | {
    f.__name__: f for f in (whole, objectives, bits, size, layers, ablation, transfer, parts)
}


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("experiments", nargs="+", choices=EXPERIMENTS)
    add("--model", required=True)
    add("--work", type=Path, required=True, help="a folder for this model's statistics")
    add("--name", help="for the results' folder (default: the model's)")
    add("--calibration", default=f"{WIKITEXT}:train")
    add("--test", default=f"{WIKITEXT}:test")
    add("--other", help="text of another kind, for `transfer`")
    add("--other-column")
    add("--tasks", nargs="*", help="as for `coquant eval`")
    add("--methods", nargs="+", metavar="ROW", help="of `main`, `objectives`, `bits` or `layers`")
    add("--tasks-for", nargs="+", metavar="METHOD", help="default: all methods")
    add("--device", default="cpu")
    add("--seeds", type=int, default=3)
    for name in ("--samples", "--seq-len", "--windows", "--limit"):
        add(name, type=int)
    options = parser.parse_args()
    options.tasks = list(PAPER_TASKS) if options.tasks == [] else options.tasks
    study = Study(options)
    study.folder.mkdir(parents=True, exist_ok=True)
    for name in options.experiments:
        rows = EXPERIMENTS[name](study)
        for label, figures in FIGURES.get(name, {}).get(study.name, {}).items():
            if study.is_papers and label in rows:
                rows[label] |= {"paper's perplexity": figures[0], "paper's mean": figures[1] or ""}
        limit = (
            f" Tasks: {options.limit or 'all'} questions each."
            if name == "main" and options.tasks
            else ""
        )
        publish(
            name,
            f"# {study.name}: {name}",
            f"{EXPERIMENTS[name].__doc__} {study.protocol()}{limit} " + conditions("torchao"),
            table([{"": label} | row for label, row in rows.items()]),
            folder=study.folder,
        )


if __name__ == "__main__":
    main()
