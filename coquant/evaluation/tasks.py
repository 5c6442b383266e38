"""Zero-shot tasks, run by lm-eval."""

import functools
from pathlib import Path
from typing import Any

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from coquant._compat.extras import require

PAPER_TASKS = ("arc_challenge", "arc_easy", "boolq", "piqa", "social_iqa", "winogrande")
_LOCAL_FORMATS = {".jsonl": "json", ".json": "json", ".csv": "csv", ".parquet": "parquet"}


def run_tasks(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    tasks: list[str],
    limit: int | None = None,
) -> dict[str, dict[str, float]]:
    """Each task's metrics and their standard errors. A task is an lm-eval name, `name=FILE` to run
    it on local rows, or a file named after its task."""
    require("lm_eval", "eval")
    harness = require("lm_eval.models.huggingface", "eval")
    output = harness_output(
        harness.HFLM(pretrained=model, tokenizer=tokenizer, batch_size=8), tasks, limit
    )
    return {
        task: {
            key.removesuffix(",none"): value
            for key, value in metrics.items()
            if "," in key and isinstance(value, int | float)
        }
        for task, metrics in output["results"].items()
    }


def harness_output(
    scorer: object, tasks: list[str], limit: int | None, log_samples: bool = False
) -> dict[str, Any]:
    """All that lm-eval reports, for a model in its wrapper."""
    manager = _task_manager()
    specs = [_specification(task, manager) for task in tasks]
    return require("lm_eval", "eval").simple_evaluate(
        scorer, tasks=specs, limit=limit, task_manager=manager, log_samples=log_samples
    )


@functools.cache
def _task_manager() -> Any:
    """It reads thousands of files."""
    return require("lm_eval.tasks", "eval").TaskManager()


def _specification(task: str, manager: Any) -> Any:
    name, _, file = task.partition("=")
    if not file and Path(task).suffix.lower() in _LOCAL_FORMATS:
        name, file = Path(task).stem, task
    if name not in manager.all_tasks:
        raise ValueError(f"lm-eval has no task {name!r}; `lm-eval ls tasks` lists them.")
    if not file:
        return name
    if not Path(file).is_file() or Path(file).suffix.lower() not in _LOCAL_FORMATS:
        raise FileNotFoundError(f"{file} is not a file of rows ({', '.join(_LOCAL_FORMATS)}).")
    # A task given as a dictionary inherits nothing, so start from the stock one.
    load_yaml = require("lm_eval.tasks._yaml_loader", "eval").load_yaml
    stock = load_yaml(manager.task_index[name].yaml_path)
    return stock | {
        "dataset_path": _LOCAL_FORMATS[Path(file).suffix.lower()],
        "dataset_name": None,
        "dataset_kwargs": {"data_files": {"test": file}},
        "test_split": "test",
        "training_split": None,
        "validation_split": None,
        "fewshot_split": None,
    }
