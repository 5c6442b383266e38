"""Finds out which packed rows belong in each of vLLM's layers, with no table of model families.

vLLM renames, fuses, reorders and shards float weights as it loads them. So in place of each packed
weight it is given a narrow float one, whose rows hold only their own numbers. Afterwards a layer's
weight lists the rows that this process needs, in their order.
"""

import torch
from torch import Tensor, nn
from vllm.model_executor.layers.linear import LinearBase, RowParallelLinear, UnquantizedLinearMethod
from vllm.model_executor.layers.vocab_parallel_embedding import UnquantizedEmbeddingMethod

DIGITS = 4  # the bytes of an int32, which every float type holds exactly
PADDING = 0  # what vLLM fills the end of the vocabulary with; rows are numbered from 1


def stand_in(numbers: range, dtype: torch.dtype) -> Tensor:
    """`[rows, DIGITS]`."""
    column = torch.arange(numbers.start, numbers.stop, dtype=torch.int32, device="cpu")[:, None]
    return column.view(torch.uint8).to(dtype)


def row_numbers(layer: LinearBase) -> Tensor | None:
    """What a layer received, if that was a stand-in."""
    if not getattr(layer.weight, "stands_in", False):
        return None
    return layer.weight.data.to("cpu", torch.uint8).view(torch.int32).flatten().long()


def defer(layer: LinearBase) -> None:
    """Free the layer's weight until a tensor arrives and shows whether it is a float one."""
    weight = layer.weight
    if hasattr(weight, "stands_in"):  # tied to a layer that came first
        return
    shape = weight.shape
    load = weight.weight_loader

    def receive(parameter: Tensor, tensor: Tensor, *shard: object, **named: object) -> None:
        stands_in = tensor.shape[1] == DIGITS and layer.input_size != DIGITS
        if not weight.numel():
            weight.stands_in = stands_in
            weight.data = weight.data.new_zeros((shape[0], DIGITS) if stands_in else shape)
        if stands_in != weight.stands_in:
            raise ValueError(f"vLLM fuses a packed and a float linear into {layer.prefix}.")
        if stands_in and isinstance(layer, RowParallelLinear):  # which would split the digits
            weight.data.copy_(tensor)
        else:
            load(parameter, tensor, *shard, **named)

    weight.data = weight.data.new_empty(0, *shape[1:])
    weight.weight_loader = receive
    weight.stands_in = False


class DeferredLinearMethod(UnquantizedLinearMethod):
    """Keeps the float model from ever being allocated. A layer that stays in float keeps it."""

    def create_weights(self, layer: nn.Module, *sizes: object, **attributes: object) -> None:
        super().create_weights(layer, *sizes, **attributes)
        defer(layer)


class DeferredEmbeddingMethod(UnquantizedEmbeddingMethod):
    def create_weights(self, layer: nn.Module, *sizes: object, **attributes: object) -> None:
        super().create_weights(layer, *sizes, **attributes)
        defer(layer)
