"""The torchao config, and what `quantize_` does with it."""

import tempfile
from functools import cached_property
from pathlib import Path

from torch import nn
from torchao.core.config import AOBaseConfig
from torchao.quantization.transform_module import register_quantize_module_handler

from coquant.checkpoint.origin import Origin
from coquant.checkpoint.unused import check_origin
from coquant.models.adapters import guard_adapter
from coquant.models.install import install_codecs, install_weight, own_config, split_experts
from coquant.models.offload import execution_device
from coquant.quantize.budget.planner import Planner
from coquant.quantize.calibration import Calibration, check_finite_weights
from coquant.quantize.capture.hidden import HiddenStates
from coquant.quantize.job.resources import check_resources
from coquant.quantize.quantizer import Quantizer
from coquant.recipes import Recipe, make_recipe
from coquant.runtime.marking import mark_quantized
from coquant.structure.probe import check_servable
from coquant.system.defaults import stock_defaults
from coquant.tensor import SubspaceQuantizedTensor
from coquant.tensor.memory import gather_codes


class CoQuantConfig(AOBaseConfig):
    """`quantize_` shows us one module at a time and has no last call. So its first call solves the
    whole model, and only if that succeeds is anything changed."""

    def __init__(self, calibration: Calibration, recipe: Recipe) -> None:
        self.calibration, self.recipe = calibration, recipe
        self._names = {module: name for name, module in calibration.model.named_modules()}
        self._waiting: dict[str, SubspaceQuantizedTensor] | None = None

    def __repr__(self) -> str:
        return f"CoQuantConfig({self.calibration}, {self.recipe})"

    def _apply(self, module: nn.Module) -> nn.Module:
        if isinstance(getattr(module, "weight", None), SubspaceQuantizedTensor):
            if self._waiting is not None and module not in self._names:
                return module  # an expert, installed with its siblings
            if self._waiting is not None and isinstance(module, nn.Embedding):
                return module  # installed with the head
            if self._waiting is None or self._names[module] not in self._repeated:
                raise ValueError("The model is already quantized; start from its float weights.")
            return module
        if module in self.calibration.around:
            return module
        if module not in self._names:
            raise ValueError(
                "This Calibration belongs to another model (a copy counts as another). Call "
                "coquant.calibrate on the model that you quantize."
            )
        if self._waiting is None:
            self._waiting = self._solve()
        structure = self.calibration.structure
        names = [name for name, _ in module.named_modules(prefix=self._names[module])]
        if structure.head is None or structure.head in names:
            names += structure.embeddings  # `quantize_` visits only linears
        for name in names:
            if name in self._waiting:
                self._install(name, self._waiting.pop(name))
        return module

    def _install(self, name: str, weight: SubspaceQuantizedTensor) -> None:
        model = self.calibration.model
        tied = map(model.get_submodule, self.calibration.structure.ties.get(name, ()))
        install_weight(model.get_submodule(name), weight, tied)
        guard_adapter(model, name)

    @cached_property
    def _repeated(self) -> set[str]:
        """Modules that sit at several places, which `quantize_` visits more than once."""
        model = self.calibration.model
        places = model.named_modules(remove_duplicate=False)
        return {self._names[m] for name, m in places if self._names.get(m, name) != name}

    def _solve(self) -> dict[str, SubspaceQuantizedTensor]:
        """Installs what `quantize_` will not visit, and returns the other weights."""
        model = self.calibration.model
        check_servable(model)
        check_finite_weights(model)
        origin = Origin.of_float(model)
        if origin.folder is not None:
            check_origin(model, origin.folder)
        quantizer = Quantizer(self.calibration, self.recipe)
        with tempfile.TemporaryDirectory(prefix="coquant-") as folder:
            check_resources(quantizer, Path(folder), streaming=False)
            store = HiddenStates(Path(folder))
            plan = quantizer.plan(store)
            packed = quantizer.solve_all(plan, store)
        gather_codes(packed.weights.values())
        devices = {name: execution_device(module) for name, module in model.named_modules()}
        own_config(model)
        install_codecs(model, packed.codecs)
        for name in split_experts(model, set(packed.weights)):
            device = devices[name.rsplit(".", 2)[0]]
            install_weight(model.get_submodule(name), packed.weights.pop(name), device=device)
        more = {"curve": plan.curve, "errors": packed.errors, "origin": origin}
        mark_quantized(model, quantizer.record() | more)
        return packed.weights


@register_quantize_module_handler(CoQuantConfig)
@stock_defaults()
def _handler(module: nn.Module, config: CoQuantConfig) -> nn.Module:
    return config._apply(module)


@stock_defaults()
def coquant_config(
    calib: Calibration, recipe: str = "default", **overrides: object
) -> CoQuantConfig:
    """A config for `torchao.quantization.quantize_`.

    Overrides: `low_bits`, `high_bits`, `high_fraction`, `objective`, `kv_cache`, `head_bits`,
    `activation_bits` and `seed`; or a size, as `bits=3.5`, `size="4GB"` or `kl=0.03`.
    docs/recipes.md explains them and the recipes.
    """
    if not isinstance(calib, Calibration):
        raise TypeError(
            f"coquant_config takes a Calibration, not {type(calib).__name__}: "
            "quantize_(model, coquant_config(coquant.calibrate(model, texts)))"
        )
    settings = make_recipe(recipe, **overrides)
    Planner(calib.model, calib.structure, settings)  # refuses a size that cannot be reached
    return CoQuantConfig(calib, settings)
