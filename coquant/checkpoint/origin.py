"""Where a quantized model came from, which tells its own files from another model's."""

import time
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import nn

from coquant.checkpoint.paths import model_folder
from coquant.models.offload import stored

_SAMPLED = 64  # values of each tensor


@dataclass(frozen=True)
class Origin:
    name: str = ""  # as it was given to `from_pretrained`
    folder: Path | None = None  # found once, since the current folder may change
    fingerprint: str | None = None  # of the float weights; older checkpoints have none
    made: float = field(default_factory=time.time)  # when the model was quantized or loaded

    @classmethod
    def of_float(cls, model: nn.Module, folder: Path | None = None) -> "Origin":
        name = str(getattr(model, "name_or_path", ""))
        return cls(name, folder or model_folder(name), _fingerprint(model))


def _fingerprint(model: nn.Module) -> str:
    """Of a few values of each vector and matrix. It is the same whether the weights are offloaded,
    transposed or cast to bfloat16."""
    sums = set()
    for module in model.modules():
        for name, parameter in module.named_parameters(recurse=False):
            if parameter.dim() in (1, 2):
                tensor = stored(module, name)
                values = (tensor if tensor.dim() == 1 else tensor.diagonal())[:_SAMPLED]
                sums.add(zlib.crc32(str(values.cpu().to(torch.bfloat16).tolist()).encode()))
    return f"{zlib.crc32(str(sorted(sums)).encode()):08x}"
