"""Reads and writes config.json, which says that a model is ours and nothing that it cannot lose."""

import contextlib
import copy
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import transformers
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedConfig, PreTrainedModel
from transformers.dynamic_module_utils import custom_object_save
from transformers.models.auto.configuration_auto import CONFIG_MAPPING

from coquant.checkpoint.contents import ADAPTER_CONFIG, settings_in
from coquant.checkpoint.entry import with_entry, without_entry
from coquant.checkpoint.layout import FORMAT_VERSION, METHOD, CheckpointError, check_version
from coquant.checkpoint.manifest import Manifest
from coquant.checkpoint.shards import Shards, read_json


def _is_ours(quantization_config: object) -> bool:
    return (
        isinstance(quantization_config, dict) and quantization_config.get("quant_method") == METHOD
    )


def is_checkpoint(config: PreTrainedConfig) -> bool:
    return _is_ours(getattr(config, "quantization_config", None))


def mark_config(config: PreTrainedConfig, recipe: Mapping[str, Any]) -> None:
    """Make a config safe to save by any route.

    A version 1 manifest stays in it, since those weights have no other. `attn_implementation`
    stops transformers without coquant, early and by name; as a plain attribute it is saved too.
    """
    if not is_checkpoint(config):
        config.quantization_config = {
            "quant_method": METHOD,
            "format_version": FORMAT_VERSION,
            "original_model_type": type(config).model_type,
            "recipe": recipe,
        }
    vars(config)["attn_implementation"] = METHOD


class _CheckpointConfig(PreTrainedConfig):
    """What `AutoConfig` finds under our model type. It hands over to the model's own class."""

    model_type = METHOD

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **kwargs: Any) -> Any:
        summary: Any = config_dict.get("quantization_config")
        if _is_ours(summary):
            check_version(summary)
            model_type = summary.get("original_model_type")
        elif (summary := stored_manifest(kwargs.get("name_or_path"))) is not None:
            model_type = summary["model_type"]
        else:
            raise CheckpointError("The checkpoint's config.json has lost its quantization_config.")
        if (
            not isinstance(model_type, str)
            or model_type == METHOD
            or model_type not in CONFIG_MAPPING
        ):
            raise CheckpointError(
                f"transformers does not know the model type {model_type!r}. If the model has "
                "code of its own, import and register that first."
            )
        settings = without_entry(config_dict) | {"model_type": model_type}
        result = CONFIG_MAPPING[model_type].from_dict(settings, **kwargs)
        mark_config(result[0] if isinstance(result, tuple) else result, summary.get("recipe", {}))
        return result


def stored_manifest(folder: str | os.PathLike[str] | None) -> Manifest | None:
    """Of a folder that may hold any model, in any format."""
    with contextlib.suppress(CheckpointError):
        return Shards.of_folder(Path(folder)).manifest if folder else None
    return None


def is_checkpoint_folder(folder: Path) -> bool:
    marked = _is_ours(settings_in(folder / "config.json").get("quantization_config"))
    return marked or stored_manifest(folder) is not None


def read_config(
    name: str | os.PathLike[str], trust_remote_code: bool | None = None, **hub: str | bool
) -> Any:
    """A float model's config, or a checkpoint's with whatever an edit has dropped put back."""
    path, manifest = os.fspath(name), None
    if os.path.isdir(path):
        if not (file := Path(path, "config.json")).is_file():
            raise FileNotFoundError(_without_config(path))
        settings = read_json(file)
        if settings.get("model_type") == METHOD or _is_ours(settings.get("quantization_config")):
            shards = Shards.of_folder(path)
            _check_counts(settings, shards)
            manifest = shards.manifest
        else:
            manifest = stored_manifest(path)
    elif os.path.exists(path) or not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", path):
        raise FileNotFoundError(f"There is no model folder {path}.")
    config = AutoConfig.from_pretrained(path, trust_remote_code=trust_remote_code, **hub)
    if manifest is not None:
        config.architectures = [manifest["architecture"]]
        config.dtype = config.dtype or manifest["dtype"]
        mark_config(config, manifest["recipe"])
    return config


def _without_config(path: str) -> str:
    if not Path(path, ADAPTER_CONFIG).exists():
        return f"{path} is not a model's folder: it has no config.json."
    return (
        f"{path} holds only an adapter. Load it onto its model with peft, call merge_and_unload(), "
        "save the result with its tokenizer, and name that folder."
    )


def _check_counts(settings: dict[str, object], shards: Shards) -> None:
    """transformers builds an object for each layer and label before anything can be compared."""
    for key, value in settings.items():
        counts_layers = re.fullmatch(r"(n|num|encoder|decoder)_(\w+_)?layers?", key)
        most = len(shards.names) if counts_layers else shards.size
        if isinstance(value, dict) and key != "quantization_config":
            _check_counts(value, shards)
        elif (counts_layers or key == "num_labels") and isinstance(value, int) and value > most:
            raise CheckpointError(f"The config's {key}, {value}, is more than the weights hold.")


def model_class(config: PreTrainedConfig) -> Any:
    """The class that a config was saved from, if transformers has it."""
    name = (config.architectures or [""])[0]
    for auto_class, reference in (getattr(config, "auto_map", None) or {}).items():
        if str(reference).endswith(f".{name}") and hasattr(transformers, auto_class):
            return getattr(transformers, auto_class)
    saved = getattr(transformers, name, None)
    known = isinstance(saved, type) and issubclass(saved, transformers.PreTrainedModel)
    return saved if known else AutoModelForCausalLM


def describe_model(config: PreTrainedConfig, model: PreTrainedModel) -> None:
    """Bring a config up to date, as transformers' own save does."""
    config.dtype = model.dtype
    config.architectures = [type(model).__name__]


def write_configs(
    model: PreTrainedModel, recipe: Mapping[str, object], folder: Path, fingerprint: str | None
) -> None:
    """Everything that transformers saves beside the weights: both configs, and the model's code."""
    config = copy.deepcopy(model.config)
    describe_model(config, model)
    vars(config).pop("quantization_config", None)
    mark_config(config, recipe)
    if fingerprint is not None:
        config.quantization_config["source"] = fingerprint
    if model.is_remote_code():
        custom_object_save(model, folder, config=config)
    elif not model.is_custom_code():
        vars(config).pop("auto_map", None)  # it names code that this model does not run
    config.save_pretrained(folder)
    settings = read_json(folder / "config.json")
    if "AutoConfig" not in settings.get("auto_map", {}):  # or ours would hide the model's own
        settings["model_type"] = METHOD  # without coquant, the Auto classes then ask for it
    write_json(folder / "config.json", with_entry(settings, folder))
    if model.can_generate():
        # A `compile_config` belongs to one process, and does not load.
        path = folder / "generation_config.json"
        model.generation_config.to_json_file(path, keys_to_pop=["compile_config"])


def write_json(path: Path, value: object) -> None:
    path.write_text(json.dumps(value, indent=1, sort_keys=True) + "\n", encoding="utf-8")


AutoConfig.register(METHOD, _CheckpointConfig)
