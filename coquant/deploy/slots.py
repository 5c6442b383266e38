"""What a compiled block gets in place of the cache: its own layer, with no index to look up."""

from typing import Any

import torch
from torch import Tensor


class Slot:
    """A layer's history, whose last rows are reserved for the tokens being run."""

    layers = ()

    def __init__(self, keys: Any, values: Any) -> None:
        self.keys, self.values = keys, values

    def update(self, keys: Tensor, values: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        length = self.keys.shape[2]
        rows = torch.arange(length - keys.shape[2], length, device=keys.device)
        return self.keys.index_copy_(2, rows, keys), self.values.index_copy_(2, rows, values)


class LayerSlot(Slot):
    """A static or a float layer, which a graph can update by itself."""

    def __init__(self, layer: Any) -> None:
        self.layer = layer

    def update(self, keys: Tensor, values: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        return self.layer.update(keys, values)
