"""Quantizes a float model at the end of `from_pretrained`."""

from typing import Any, Self

from torchao.quantization import quantize_
from transformers import PreTrainedModel
from transformers.quantizers import HfQuantizer, register_quantization_config, register_quantizer
from transformers.utils.quantization_config import QuantizationConfigMixin

from coquant.integrations.torchao_config import coquant_config
from coquant.quantize.calibration import calibrate
from coquant.recipes import make_recipe

_METHOD = "coquant_on_load"  # a finished model has another method, and a loader for that
_CALIBRATING = ("tokenizer", "samples", "seq_len", "own_text", "measurements")


@register_quantization_config(_METHOD)
class QuantizationConfig(QuantizationConfigMixin):
    """For `from_pretrained(name, quantization_config=...)`, which then quantizes the float model.

    It takes `data` and the keywords of `calibrate`, and the `recipe` and the overrides of
    `coquant_config`, such as `bits=4`. `seed` goes to both.
    """

    def __init__(self, data: object = None, *, recipe: str = "default", **options: Any) -> None:
        self.quant_method = _METHOD
        self.data = data
        self.recipe = recipe
        self.calibrating = {key: value for key, value in options.items() if key in _CALIBRATING}
        self.overrides = {key: value for key, value in options.items() if key not in _CALIBRATING}
        self.seed = make_recipe(recipe, **self.overrides).seed  # a mistake fails before any loading

    def to_dict(self) -> dict[str, object]:
        """For transformers' logs, so without the data."""
        return {"quant_method": _METHOD, "recipe": self.recipe, **self.overrides}

    def to_diff_dict(self) -> dict[str, object]:
        return self.to_dict()

    def __deepcopy__(self, _memo: object) -> Self:
        """transformers copies its arguments, and the data may be large, or a generator."""
        return self


@register_quantizer(_METHOD)
class _Quantizer(HfQuantizer):
    """Lets transformers load the float weights as it would without us."""

    is_trainable = False

    def is_serializable(self) -> bool:
        return True

    def _process_model_after_weight_loading(self, model: PreTrainedModel, **_: object) -> object:
        config = self.quantization_config
        self.remove_quantization_config(model)
        calibration = calibrate(model, config.data, seed=config.seed, **config.calibrating)
        quantize_(model, coquant_config(calibration, config.recipe, **config.overrides))
        return model
