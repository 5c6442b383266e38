"""Checks that a checkpoint is whole and would open, with one large tensor in memory at a time."""

import inspect
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from huggingface_hub import snapshot_download
from transformers import GenerationConfig, PreTrainedConfig, PreTrainedModel

from coquant._compat.huggingface import unset_attention_name
from coquant.checkpoint.configs import is_checkpoint, model_class, read_config
from coquant.checkpoint.fitting import fit
from coquant.checkpoint.layout import CheckpointError
from coquant.checkpoint.shards import Shards, read_json


class Verified(NamedTuple):
    format_version: int
    tensors: int
    bytes: int
    checksums_checked: bool  # version 1 has none
    config_checked: bool  # that would run a model's own code, if it has any


def verify(name: str | os.PathLike[str]) -> Verified:
    """Raises `CheckpointError` for a damaged checkpoint."""
    folder = Path(name)
    if not folder.is_dir():
        read_config(name, trust_remote_code=False)  # says why, unless it is on the hub
        folder = Path(snapshot_download(os.fspath(name)))
    shards = Shards.of_folder(folder)
    own_code = shards.manifest is not None and shards.manifest["own_code"]
    if own_code:
        read_json(folder / "config.json")
    else:
        with blaming_the_checkpoint(name):
            config = checkpoint_config(folder, trust_remote_code=False)
            _check_fit(folder, shards, model_class(config), config)
    shards.check_sums()
    version = 1 if shards.manifest is None else shards.manifest["format_version"]
    return Verified(version, len(shards.names), shards.size, version > 1, not own_code)


def check_opens(folder: Path, model: PreTrainedModel) -> None:
    """That what was just written from `model` opens as its class."""
    try:
        settings, _ = type(model.config).get_config_dict(folder)  # which decodes infinities
        settings["model_type"] = model.config.model_type
        del settings["attn_implementation"]
        config, shards = type(model.config).from_dict(settings), Shards.of_folder(folder)
        if _needs_only_a_config(type(model)):
            _check_fit(folder, shards, type(model), config)
        shards.check_sums()
    except (OSError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"Nothing was saved, because the checkpoint would not open again. {error} If the "
            "model's layers or its config were changed, make the two agree."
        ) from error


def checkpoint_config(
    name: str | os.PathLike[str], trust_remote_code: bool | None, **hub: str | bool
) -> Any:
    config = read_config(name, trust_remote_code, **hub)
    if not is_checkpoint(config):
        raise CheckpointError(
            f"{name} is not a coquant checkpoint. Open it with transformers, or make one with "
            "`coquant quantize`."
        )
    return config


@contextmanager
def blaming_the_checkpoint(name: str | os.PathLike[str]) -> Iterator[None]:
    """A model's constructor takes a damaged config on trust, and can fail in any way."""
    try:
        yield
    except (CheckpointError, OSError, MemoryError, ImportError):
        raise
    except Exception as error:
        raise CheckpointError(f"{name} does not open: {type(error).__name__}: {error}") from error


def _needs_only_a_config(kind: type) -> bool:
    extra = list(inspect.signature(kind).parameters.values())[1:]
    return not any(p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD for p in extra)


def _check_fit(folder: Path, shards: Shards, kind: Any, config: PreTrainedConfig) -> None:
    unset_attention_name(config)
    with torch.device("meta"):
        model = kind(config) if issubclass(kind, PreTrainedModel) else kind.from_config(config)
    fit(model, shards, shards.manifest_or(config.quantization_config), shards.skim)
    if (generation := folder / "generation_config.json").exists():
        GenerationConfig.from_dict(read_json(generation))
