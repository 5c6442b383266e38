"""Teaches `from_pretrained` our checkpoints. The float weights are never built."""

import os
import re
from typing import Any

import torch
import transformers
from torch import nn
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedConfig
from transformers.models.auto.configuration_auto import CONFIG_MAPPING
from transformers.quantizers import HfQuantizer, register_quantization_config, register_quantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from coquant.checkpoint.layout import (
    BUFFER_PREFIX,
    METHOD,
    CheckpointError,
    check_version,
    flatten,
    unflatten,
)
from coquant.checkpoint.saving import mark_quantized
from coquant.checkpoint.shards import Shards
from coquant.models.install import install_codecs, install_weight, split_experts
from coquant.models.linears import LINEAR_TYPES, features
from coquant.models.offload import execution_device


class _CheckpointConfig(PreTrainedConfig):
    """What `AutoConfig` finds under our model type. It hands over to the model's own class."""

    model_type = METHOD

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **kwargs: Any) -> Any:
        manifest = config_dict.get("quantization_config")
        if not isinstance(manifest, dict) or manifest.get("quant_method") != METHOD:
            raise CheckpointError("The checkpoint's config.json has lost its quantization_config.")
        check_version(manifest)
        model_type = manifest.get("original_model_type")
        if (
            not isinstance(model_type, str)
            or model_type == METHOD
            or model_type not in CONFIG_MAPPING
        ):
            raise CheckpointError(f"transformers does not know the model type {model_type!r}.")
        return CONFIG_MAPPING[model_type].from_dict(
            config_dict | {"model_type": model_type}, **kwargs
        )


@register_quantization_config(METHOD)
class _Manifest(QuantizationConfigMixin):
    def __init__(self, **entries: Any) -> None:
        check_version(entries)
        self.__dict__.update(entries)


@register_quantizer(METHOD)
class _Loader(HfQuantizer):
    """Takes the packed weights out of the model while transformers loads the rest."""

    requires_calibration = True
    is_trainable = False

    def is_serializable(self) -> bool:
        return True

    def update_attn_implementation(self, config: Any) -> Any:
        vars(config).pop("model_type", None)
        if config._attn_implementation == METHOD:  # only a guard; the codecs set it where needed
            config._attn_implementation = None
        return config

    def update_device_map(self, device_map: Any) -> Any:
        if isinstance(device_map, dict) and (
            "disk" in device_map.values() or len(set(device_map.values())) > 1
        ):
            raise ValueError("A coquant checkpoint loads onto one device; name one in device_map.")
        if isinstance(device_map, str):  # "auto" and its like
            return {"": torch.accelerator.current_accelerator(check_available=True) or "cpu"}
        return device_map

    def _process_model_before_weight_loading(
        self, model: Any, checkpoint_files: list[str], **_: Any
    ) -> None:
        self.shards, manifest = Shards(checkpoint_files), vars(self.quantization_config)
        try:
            split_experts(
                model, {name for site in manifest["sites"].values() for name in site["linears"]}
            )
            shapes = {
                n: features(m) for n, m in model.named_modules() if isinstance(m, LINEAR_TYPES)
            }
            with torch.device("cpu"):
                self.packed = unflatten(manifest, shapes, self.shards.read, model.dtype)
            self.record = {key: dict(manifest[key]) for key in ("recipe", "floats")}
            for name in self.packed.codecs:
                model.get_submodule(name).config  # noqa: B018 - raises unless it is an attention layer
        except (KeyError, TypeError, AttributeError) as error:
            raise CheckpointError(
                f"The checkpoint's quantization_config does not fit a {type(model).__name__}: "
                f"{error!r}. Open it with coquant.load."
            ) from None
        self._set_aside(model)
        ties = model.all_tied_weights_keys
        for name, tensor in model.state_dict().items():
            if name not in ties or name in self.shards.files:
                self.shards.check(name, tensor.shape)
        self._check_nothing_is_left(model)

    def _check_nothing_is_left(self, model: Any) -> None:
        """A tensor that nobody reads means that the manifest has lost an entry."""
        ours = set(flatten(self.packed)[0]) | {
            n for n in self.shards.files if n.startswith(BUFFER_PREFIX)
        }
        if extra := sorted(self.shards.files.keys() - ours - model.state_dict().keys()):
            raise CheckpointError(f"The config has no place for the tensor {extra[0]}.")
        patterns = {r"_codes$|\.scales$|\.site\.|\.kv_codec\.", re.escape(BUFFER_PREFIX)}
        model._keys_to_ignore_on_load_unexpected = patterns | set(
            model._keys_to_ignore_on_load_unexpected or ()
        )

    def _set_aside(self, model: Any) -> None:
        self.ties, self.embeddings = dict(model.all_tied_weights_keys), {}
        for name in self.packed.weights:
            modules = [model.get_submodule(name)]
            source = model.all_tied_weights_keys.pop(f"{name}.weight", None)
            if source is not None and source not in self.shards.files:
                self.embeddings[name] = model.get_submodule(source.removesuffix(".weight"))
                modules.append(self.embeddings[name])
            elif source is not None:
                del self.ties[f"{name}.weight"]
            for module in modules:
                # An attribute, not a parameter: transformers neither loads it nor fills it.
                placeholder: Any = module._parameters.pop("weight").detach()
                placeholder._is_hf_initialized = True
                vars(module)["weight"] = placeholder

    def _process_model_after_weight_loading(self, model: Any, **_: Any) -> Any:
        device = execution_device(model)
        for name, weight in self.packed.weights.items():
            install_weight(model.get_submodule(name), weight, self.embeddings.get(name), device)
        install_codecs(model, self.packed.codecs)
        for name, buffer in list(model.named_buffers()):
            if BUFFER_PREFIX + name in self.shards.files:
                buffer.data = self.shards.read(BUFFER_PREFIX + name, buffer.shape).to(device)
        model.all_tied_weights_keys = self.ties
        self.remove_quantization_config(model)  # from here on it is the model that was saved
        mark_quantized(model, self.record | {"errors": self.packed.errors})
        return model


def model_class(config: Any) -> Any:
    """The class that a config was saved from, if transformers has it."""
    saved = getattr(transformers, (config.architectures or [""])[0], None)
    known = isinstance(saved, type) and issubclass(saved, transformers.PreTrainedModel)
    return saved if known else AutoModelForCausalLM


def is_checkpoint(config: Any) -> bool:
    manifest = getattr(config, "quantization_config", None)
    return isinstance(manifest, dict) and manifest.get("quant_method") == METHOD


def read_config(name: str | os.PathLike[str]) -> Any:
    path = os.fspath(name)
    if os.path.isdir(path) and not os.path.isfile(os.path.join(path, "config.json")):
        raise FileNotFoundError(f"{path} is not a model's folder: it has no config.json.")
    if not os.path.isdir(path) and (
        os.path.exists(path) or not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", path)
    ):
        raise FileNotFoundError(f"There is no model folder {path}.")
    return AutoConfig.from_pretrained(path)


def load(folder_or_hub_name: str | os.PathLike[str]) -> nn.Module:
    """Open a quantized model, ready to run on the CPU; `.to(device)` moves it."""
    config = read_config(folder_or_hub_name)
    if not is_checkpoint(config):
        raise ValueError(
            f"{folder_or_hub_name} is not a coquant checkpoint. Open it with transformers, or "
            "make one with `coquant quantize`."
        )
    return model_class(config).from_pretrained(folder_or_hub_name, config=config)


AutoConfig.register(METHOD, _CheckpointConfig)
