"""Carries a model's companions from its source into a new checkpoint."""

import os
import re
import shutil
import warnings
from collections.abc import Iterable
from pathlib import Path

from coquant.checkpoint.contents import (
    CONFIG,
    LICENCE,
    code_files,
    companions,
    model_files,
    names_in,
)
from coquant.checkpoint.entry import ENTRY

# What a finished model does not need: documents, records of training, and copies for other tools.
_NEEDLESS = re.compile(
    r"\..*|.*\.(md|png|jpe?g|gif|svg|pdf|ipynb|gguf|onnx|onnx_data|tflite|ot|mlmodel|mlpackage)"
    r"|onnx|openvino|coreml|original|metal|runs|checkpoint-\d+|__pycache__|events\.out\..*"
    r"|(\w+_results|trainer_state|data_config)\.json|training_args\.bin|train_script\.py"
    r"|(optimizer|scheduler|scaler|rng_state\w*)\.pth?"
)


def needed_files(source: Path, groups: Iterable[str], own_code: bool) -> set[str]:
    """Those groups of companions, the model's code if it runs that, and the licence."""
    available = companions(source)
    names = set().union(*(available[group] for group in groups))
    names |= code_files(source, [CONFIG]) - {ENTRY} if own_code else set()
    return names | _mentioned(source, names) | set(filter(LICENCE.fullmatch, names_in(source)))


def _mentioned(source: Path, names: set[str]) -> set[str]:
    """Code and configs may open files of any name, such as a tokenizer's own vocabulary."""
    readers = [source / name for name in names if name.endswith((".py", "_config.json"))]
    texts = (path.read_text("utf-8", "replace") for path in readers if path.is_file())
    quoted = set(re.findall(r"""["'](?:\./)?([\w-]+\.[\w.-]+)(?=["'])""", "\n".join(texts)))
    others = quoted & (names_in(source) - model_files(source))
    return {name for name in others if not _NEEDLESS.fullmatch(name)}


def carry(source: Path, names: Iterable[str], staged: Path) -> None:
    """Byte for byte, through any links. What `staged` holds already takes their place."""
    for name in names:
        if not os.access(source / name, os.R_OK):
            warnings.warn(
                f"{source / name} cannot be read, so it is not carried over.", stacklevel=1
            )
        elif (source / name).is_dir():
            (staged / name).mkdir(exist_ok=True)
            inner = {entry for entry in names_in(source / name) if entry != "__pycache__"}
            carry(source / name, inner, staged / name)
        elif not (staged / name).exists():
            shutil.copyfile(source / name, staged / name)


def left_behind(source: Path, staged: Path) -> list[str]:
    """What the source holds beside its model, and the checkpoint does not."""
    rest = names_in(source) - model_files(source) - names_in(staged)
    return sorted(name for name in rest if not _NEEDLESS.fullmatch(name))
