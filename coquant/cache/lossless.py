"""A codec that turns keys and values into bytes without rounding them. It shows whether a model
can run on a packed cache at all, and what it writes there."""

from collections.abc import Callable

import torch
from torch import Tensor

from coquant.cache.floats import Scoring, float_attention


class LosslessCodec:
    def __init__(self, latent: bool, see: Callable[[Tensor, Tensor], None]) -> None:
        self.latent = latent
        self.see = see

    def pack(self, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        self.see(keys, values)
        return _bytes(keys), _bytes(values)

    def unpack(self, keys: Tensor, values: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        return keys.view(torch.float32).to(dtype), values.view(torch.float32).to(dtype)

    def attend(self, query: Tensor, keys: Tensor, values: Tensor, *scoring: object) -> Tensor:
        keys, values = self.unpack(keys, values, query.dtype)
        return float_attention(query, keys, values, Scoring._make(scoring))


def _bytes(x: Tensor) -> Tensor:
    return x.float().contiguous().view(torch.uint8)
