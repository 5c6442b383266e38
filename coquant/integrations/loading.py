"""Teaches `from_pretrained` our checkpoints. The float weights are never built."""

import os
import re

import torch
from torch import nn
from transformers import PreTrainedConfig, PreTrainedModel
from transformers.quantizers import HfQuantizer, register_quantization_config, register_quantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from coquant._compat.huggingface import attention_name, expect_keys, unset_attention_name
from coquant.checkpoint.configs import model_class
from coquant.checkpoint.fitting import fit
from coquant.checkpoint.flags import restore_flags
from coquant.checkpoint.floats import restore_floats
from coquant.checkpoint.layout import METHOD, CheckpointError, check_version
from coquant.checkpoint.options import DeviceMap, checked_device_map, float_dtype, locate
from coquant.checkpoint.origin import Origin
from coquant.checkpoint.paths import resolved
from coquant.checkpoint.placement import Places, spread
from coquant.checkpoint.shards import Shards
from coquant.checkpoint.verifying import blaming_the_checkpoint, checkpoint_config
from coquant.models.activation_bits import (
    ActivationBits,
    check_activation_bits,
    set_activation_bits,
)
from coquant.models.install import install_codecs, install_weight
from coquant.models.offload import execution_device
from coquant.runtime.marking import mark_quantized

_ANCHOR = "coquant_anchor"


@register_quantization_config(METHOD)
class _QuantizationConfig(QuantizationConfigMixin):
    def __init__(self, **entries: object) -> None:
        if "format_version" not in entries and "original_model_type" not in entries:
            raise CheckpointError(
                "This quantization_config has no format_version, so it describes no checkpoint. To "
                "quantize while loading, pass a coquant.QuantizationConfig."
            )
        check_version(entries)
        self.__dict__.update(entries)


@register_quantizer(METHOD)
class _Loader(HfQuantizer):
    """Takes the packed weights out of the model while transformers loads the rest."""

    requires_calibration = True
    is_trainable = False
    later: Places | str | None = None

    def is_serializable(self) -> bool:
        return True

    def update_attn_implementation(self, config: PreTrainedConfig) -> object:
        vars(config).pop("model_type", None)
        if attention_name(config) == METHOD:  # only a guard; the codecs set it where needed
            unset_attention_name(config)
        return config

    def update_device_map(self, device_map: DeviceMap | None) -> object:
        first, self.later = _in_two_moves(device_map)
        return first

    def update_weight_conversions(self, *_: object) -> list[object]:
        return []  # the tensors have the names and shapes of the loaded model

    def _process_model_before_weight_loading(
        self, model: PreTrainedModel, checkpoint_files: list[str], **_: object
    ) -> None:
        self.shards, self.dtype = Shards(checkpoint_files), model.dtype
        manifest = self.shards.manifest_or(vars(self.quantization_config))
        self.fit = fit(model, self.shards, manifest, self.shards.read)
        folder = resolved(self.shards.paths[0].parent)
        fingerprint = vars(self.quantization_config).get("source")
        self.fit.record["origin"] = Origin(str(model.name_or_path), folder, fingerprint)
        patterns = {r"_codes$|\.scales$|\.site\.|\.kv_codec\.|coquant_buffers\."}
        patterns |= {re.escape(name) for name in self.shards.bookkeeping}
        expect_keys(model, patterns)
        if (
            next(model.parameters(), None) is None
        ):  # OLMo's are all packed; `model.device` needs one
            setattr(model, _ANCHOR, nn.Parameter(torch.empty(0, dtype=self.dtype)))
            model._keys_to_ignore_on_load_missing = {_ANCHOR}

    def _process_model_after_weight_loading(self, model: PreTrainedModel, **_: object) -> object:
        restore_floats(model, self.shards, self.dtype)
        device = execution_device(model)
        for name, weight in self.fit.packed.weights.items():
            tied = self.fit.embeddings.get(name, ())
            install_weight(model.get_submodule(name), weight, tied, device)
        if hasattr(model, _ANCHOR):
            delattr(model, _ANCHOR)
        install_codecs(model, self.fit.packed.codecs)
        model.all_tied_weights_keys = self.fit.ties
        self.remove_quantization_config(model)  # from here on it is the model that was saved
        if self.shards.manifest is None:
            model.config.quantization_config = self.quantization_config.to_dict()
        restore_flags(model, (self.shards.manifest or {}).get("flags", {}))
        mark_quantized(model, self.fit.record)
        if self.later is not None:
            spread(model, self.later)
        return model


def _in_two_moves(device_map: DeviceMap | None) -> tuple[Places | None, Places | str | None]:
    """Where a model loads, and where it goes from there. Several devices are filled from the CPU,
    on which the packed weights are only a mapping of their files."""
    places = checked_device_map(device_map)
    if isinstance(places, str) or (places is not None and len(places) > 1):
        return {"": torch.device("cpu")}, places
    return places, None


def load(
    folder_or_hub_name: str | os.PathLike[str],
    *,
    revision: str | None = None,
    token: str | bool | None = None,
    subfolder: str = "",
    dtype: torch.dtype | str | None = None,
    device_map: DeviceMap | None = None,
    trust_remote_code: bool | None = None,
    activation_bits: ActivationBits | None = None,
) -> nn.Module:
    """Open a quantized model, ready to run: by default on the CPU, in the dtype it was saved in.

    `activation_bits` replaces the saved width of the blocks' activations: 4 to 8, or a pair for the
    prompt and the reply. The other keywords are those of `from_pretrained`, except that
    `device_map` offloads nothing: each part computes on the device that it names.
    """
    if activation_bits is not None:
        check_activation_bits(activation_bits)
    name, hub = locate(folder_or_hub_name, revision, token, subfolder)
    first, later = _in_two_moves(device_map)
    # The hub's kernels would be downloaded, only for us to remove them.
    options = {"dtype": float_dtype(dtype), "device_map": first, "use_kernels": False}
    with blaming_the_checkpoint(name):
        config = checkpoint_config(name, trust_remote_code, **hub)
        model = model_class(config).from_pretrained(
            name, config=config, trust_remote_code=trust_remote_code, **hub, **options
        )
    if activation_bits is not None:
        set_activation_bits(model, activation_bits)
    if later is not None:
        spread(model, later)
    return model
