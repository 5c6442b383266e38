"""The tensors that are not packed. transformers loads them; this keeps their bits."""

import torch
from torch import Tensor
from transformers import PreTrainedModel

from coquant._compat.huggingface import unsaved_buffers
from coquant.cache.codec import CacheCodec
from coquant.checkpoint.layout import BUFFER_PREFIX
from coquant.checkpoint.shards import Shards
from coquant.models.linears import Conv1DLinear
from coquant.models.offload import stored
from coquant.models.ties import are_tied, declared_sharers, sharers
from coquant.tensor import SubspaceQuantizedTensor

_HALVES = (torch.float16, torch.bfloat16)


def float_tensors(model: PreTrainedModel, quantized: set[str]) -> dict[str, Tensor]:
    """Everything but the packed weights, under the model's own names, with ties stored once."""
    skipped = {f"{name}.weight" for name in quantized}
    skipped |= {name.rpartition(".")[0] for name in quantized if name.rpartition(".")[2].isdigit()}
    ties = getattr(model, "all_tied_weights_keys", {})
    for name in quantized & {key.removesuffix(".weight") for key in (*ties, *ties.values())}:
        followers = set(sharers(model, name)) & set(declared_sharers(model, name))
        skipped |= {f"{other}.weight" for other in followers}
    skipped |= {target for target, source in ties.items() if are_tied(model, target, source)}
    tensors = {}
    for prefix, module in model.named_modules():
        named = (*module.named_parameters(prefix, False), *module.named_buffers(prefix, False))
        for name, tensor in () if isinstance(module, CacheCodec) else named:
            key = name.rpartition(".")[2]
            if key in unsaved_buffers(module):
                if tensor.is_floating_point() and _looks_rounded(stored(module, key)):
                    tensors[BUFFER_PREFIX + name] = stored(module, key)
            elif name not in skipped:
                _refuse_packed(name, tensor)
                transposed = isinstance(module, Conv1DLinear) and key == "weight"
                tensors[name] = stored(module, key).T if transposed else stored(module, key)
    return tensors


def _looks_rounded(buffer: Tensor) -> bool:
    """A cast, even one that was undone, rounds buffers that loading would compute afresh, such as
    rotary frequencies."""
    return any(torch.equal(buffer.to(half).to(buffer.dtype), buffer) for half in _HALVES)


def _refuse_packed(name: str, tensor: Tensor) -> None:
    if isinstance(tensor, SubspaceQuantizedTensor):
        raise ValueError(
            f"{name} is packed, but has lost the layer that it was tied to. To save the model, "
            "replace it by its dequantize()."
        )


def restore_floats(model: PreTrainedModel, shards: Shards, dtype: torch.dtype) -> None:
    """Undo what loading in `dtype` changed: buffers' rounding, and tensors of another dtype."""
    if shards.manifest is not None and shards.manifest["dtype"] != dtype_name(dtype):
        return  # the user asked for a cast
    for name, buffer in model.named_buffers():
        if BUFFER_PREFIX + name not in shards.names:
            continue
        if shards.manifest is None:
            shards.check(BUFFER_PREFIX + name, buffer.shape)
        saved = shards.fetch(BUFFER_PREFIX + name).to(buffer.device)
        # An edit of the config, such as a longer context, gives other values and wins.
        if shards.manifest is None or _equal_but_for_rounding(saved, buffer):
            buffer.data = saved
    if shards.manifest is not None:
        for name, tensor in model.state_dict(keep_vars=True).items():
            if name in shards.names and shards.dtype(name) not in (None, tensor.dtype):
                tensor.data = shards.fetch(name).to(tensor.device)


def _equal_but_for_rounding(saved: Tensor, fresh: Tensor) -> bool:
    return saved.shape == fresh.shape and torch.allclose(
        saved.float(), fresh.float(), rtol=2**-7, atol=2**-24
    )


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
