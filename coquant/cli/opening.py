"""Opens the model that a command names."""

import tempfile
from pathlib import Path

from transformers import PreTrainedModel

from coquant.checkpoint.configs import is_checkpoint, read_config
from coquant.checkpoint.options import open_device
from coquant.integrations.loading import load
from coquant.models.activation_bits import ActivationBits
from coquant.quantize.job.dequantizing import is_narrow
from coquant.quantize.job.source import download, open_float, open_source


def open_model(
    name: str, device: str, trust_remote_code: bool, activation_bits: ActivationBits | None = None
) -> PreTrainedModel:
    """A quantized model, or a float one."""
    place, config = open_device(device), read_config(name, trust_remote_code)
    if is_checkpoint(config):
        return load(name, trust_remote_code=trust_remote_code, activation_bits=activation_bits).to(
            place
        )
    if activation_bits is not None:
        raise ValueError(f"{name} is a float model; quantize it first, or drop --activation-bits.")
    if not is_narrow(download(name), config):
        return open_float(name, config, trust_remote_code=trust_remote_code).to(place)
    # The weights stay mapped when their files have gone. Windows keeps the files until then.
    with tempfile.TemporaryDirectory(prefix="coquant-", ignore_cleanup_errors=True) as scratch:
        return open_source(name, config, Path(scratch), trust_remote_code).to(place)
