"""torchao's 4-bit configurations for the CPU, as peers."""

import copy
from typing import Any

import torch
from torch import nn
from torchao.prototype.quantization.int4 import PrototypeInt4WeightOnlyConfig
from torchao.quantization import Int8DynamicActivationIntxWeightConfig, PerGroup, quantize_

from coquant.models.linears import convert_conv1d

TORCHAO = {
    "torchao int4 weight-only": lambda: PrototypeInt4WeightOnlyConfig(group_size=32),
    "torchao int8 activation, int4 weight": lambda: Int8DynamicActivationIntxWeightConfig(
        weight_dtype=torch.int4, weight_granularity=PerGroup(32)
    ),
}


def torchao_model(original: Any, config: Any, *, head: bool = False) -> tuple[Any, float]:
    """A quantized copy, and the bits per weight that its quantized linears really hold."""
    model = copy.deepcopy(original)
    convert_conv1d(model)
    skipped = None if head else model.get_output_embeddings()
    linears = [m for m in model.modules() if isinstance(m, nn.Linear) and m is not skipped]
    for linear in linears:
        linear.weight = nn.Parameter(linear.weight.detach().contiguous())
    quantize_(model, config, lambda module, _: module in linears)
    size = sum(stored_bytes(linear.weight) for linear in linears)
    return model, 8 * size / sum(linear.weight.numel() for linear in linears)


def stored_bytes(tensor: Any) -> int:
    if not hasattr(tensor, "__tensor_flatten__"):
        return tensor.nbytes
    return sum(stored_bytes(getattr(tensor, name)) for name in tensor.__tensor_flatten__()[0])
