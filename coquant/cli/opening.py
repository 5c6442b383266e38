"""Opens the model that a command names."""

from transformers import PreTrainedConfig, PreTrainedModel

from coquant.checkpoint.configs import is_checkpoint, model_class, read_config
from coquant.checkpoint.options import open_device
from coquant.integrations.loading import load
from coquant.models.activation_bits import ActivationBits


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
    return open_float(name, config, trust_remote_code=trust_remote_code).to(place)


def open_float(name: str, config: PreTrainedConfig, **options: object) -> PreTrainedModel:
    model, loading = model_class(config).from_pretrained(
        name, config=config, output_loading_info=True, ignore_mismatched_sizes=True, **options
    )
    if absent := sorted(
        [*loading["missing_keys"], *(key for key, *_ in loading["mismatched_keys"])]
    ):
        raise ValueError(f"{name} lacks weights that fit its config, such as {absent[0]}.")
    return model
