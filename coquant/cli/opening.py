"""Opens the device and the model that a command names."""

import os

import torch
from transformers import PreTrainedConfig, PreTrainedModel

from coquant.checkpoint.configs import is_checkpoint, model_class, read_config
from coquant.checkpoint.loading import load


def open_device(name: str) -> torch.device:
    try:
        if name == "cuda":
            name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}"
        return torch.ones(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"The device {name!r} is not available: {str(error).splitlines()[0]}"
        ) from None


def open_model(name: str, device: str) -> PreTrainedModel:
    """A quantized model, or a float one."""
    place, config = open_device(device), read_config(name)
    return (load(name) if is_checkpoint(config) else open_float(name, config)).to(place)


def open_float(name: str, config: PreTrainedConfig, **options: object) -> PreTrainedModel:
    model, loading = model_class(config).from_pretrained(
        name, config=config, output_loading_info=True, ignore_mismatched_sizes=True, **options
    )
    if absent := sorted(
        [*loading["missing_keys"], *(key for key, *_ in loading["mismatched_keys"])]
    ):
        raise ValueError(f"{name} lacks weights that fit its config, such as {absent[0]}.")
    return model
