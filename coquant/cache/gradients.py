"""Lets a gradient go straight through the packed cache, to the keys and values just written."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from coquant.cache.codec import CacheCodec
from coquant.kernels.gradient import straight_through

Pair = tuple[Tensor, Tensor]  # keys and values


def unpack_with_gradient(codec: CacheCodec, history: Pair, newest: Pair, start: int) -> Pair:
    """The history in floats. The gradient of its rows from `start` on goes to `newest`."""

    def connected(rows: Tensor, new: Tensor) -> Tensor:
        after = max(rows.shape[2] - start - new.shape[2], 0)  # a static cache's empty rows
        before = rows.shape[2] - new.shape[2] - after
        return straight_through(rows, F.pad(new, (0, 0, before, after)))

    keys, values = codec.unpack(*history, newest[0].dtype)
    return connected(keys, newest[0]), connected(values, newest[1])


def remember_floats(history: Pair, floats: Pair) -> Pair:
    """Bytes carry no gradient, so the floats ride on the keys, to every layer that reads them.
    They ride on a view, or the cache would keep the graph alive."""
    keys: Any = history[0].view_as(history[0])
    keys.coquant_floats = floats
    return keys, history[1]


def remembered_floats(keys: Tensor) -> Pair | None:
    return getattr(keys, "coquant_floats", None) if torch.is_grad_enabled() else None
