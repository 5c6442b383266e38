"""Makes a model run whose weights are offloaded to their files.

accelerate brings in a layer's weights only while that layer runs. Some models read a weight from
outside its layer, or ask one for its device, and would get an empty tensor or the meta device.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from transformers import PreTrainedConfig, PreTrainedModel

from coquant._compat.pytorch import tree_map_only
from coquant.models.experts import is_fused_experts
from coquant.models.int8_linears import large_linears
from coquant.models.linears import LINEAR_TYPES
from coquant.models.offload import stop_offloading
from coquant.models.ties import are_tied
from coquant.structure.parts import Batch
from coquant.structure.watching import run


def keep_what_forward_reads(model: PreTrainedModel) -> None:
    """Stops offloading as little as the model needs to run. A weight that stays is still only a
    mapping of its file, where transformers did not have to convert it."""
    modules = list(model.modules())
    towers = [module for module in modules if _is_tower(module)]  # text does not reach them
    _keep(model, (inner for tower in towers for inner in tower.modules()))
    others = [m for m in modules if not (isinstance(m, LINEAR_TYPES) or is_fused_experts(m))]
    for more in (others, [module for module in modules if not is_fused_experts(module)], modules):
        if not _reads_an_empty_weight(model):
            return
        _keep(model, more)


def keep_what_sampling_reads(model: PreTrainedModel) -> None:
    """Sampling reads every weight for every token, except the large linears, which it rounds."""
    _keep(model, set(model.modules()) - set(large_linears(model)))


def _is_tower(module: nn.Module) -> bool:
    """A part that reads images or sound."""
    if not isinstance(module, PreTrainedModel):
        return False
    config: PreTrainedConfig = module.config
    return not hasattr(config.get_text_config(), "vocab_size")


def _keep(model: PreTrainedModel, modules: Iterable[nn.Module]) -> None:
    """Tensors that were tied are so again."""
    kept, ties = set(modules), []
    for tie in model.all_tied_weights_keys.items():
        owners = [model.get_submodule(name.rpartition(".")[0]) for name in tie]
        if kept.intersection(owners) and are_tied(model, *tie):
            kept.update(owners)
            ties.append((owners[0], *tie))
    for module in kept:
        stop_offloading(module)
    for owner, target, source in ties:
        setattr(owner, target.rpartition(".")[2], model.get_parameter(source))


def _reads_an_empty_weight(model: PreTrainedModel) -> bool:
    ids = torch.arange(4)[None]
    inputs = {"input_ids": ids} | ({"decoder_input_ids": ids} if _has_encoder(model) else {})
    try:
        with torch.no_grad(), _RefusingMeta():
            run(model, Batch((), inputs))
    except Exception as error:  # calibration reports any other fault, with the real inputs
        return "meta" in str(error).lower()
    return False


def _has_encoder(model: PreTrainedModel) -> bool:
    return bool(getattr(model.config, "is_encoder_decoder", False))


class _RefusingMeta(TorchFunctionMode):
    """Some products with an empty weight raise nothing, and return arbitrary numbers."""

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: tuple[object, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        empty: set[bool] = set()
        tree_map_only(Tensor, lambda tensor: empty.add(tensor.is_meta), (args, kwargs))
        result = function(*args, **(kwargs or {}))
        if len(empty) > 1 and isinstance(result, Tensor):
            raise RuntimeError("A weight on the meta device was used.")
        return result
