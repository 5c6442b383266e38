"""Memory straight from the system, where the allocator's would be slower."""

import contextlib
import mmap
from collections.abc import Iterable

import torch
from torch import Tensor

from coquant.tensor.subspace_tensor import SubspaceQuantizedTensor

_ALIGNMENT = 64


class Arena:
    """One mapping of huge pages, which lives as long as any tensor in it.

    Decoding reads every code once per token, and with ordinary pages the address translation cost
    a sixth of the bandwidth on a virtual machine. Untouched capacity costs no memory.
    """

    def __init__(self, size: int, tensors: int) -> None:
        capacity = size + _ALIGNMENT * (tensors + 1)
        self.memory, self.used = mmap.mmap(-1, capacity, access=mmap.ACCESS_COPY), 0
        with contextlib.suppress(AttributeError, OSError):  # only a hint, and only on Linux
            self.memory.madvise(mmap.MADV_HUGEPAGE)

    def copy(self, tensor: Tensor) -> Tensor:
        placed = torch.frombuffer(
            self.memory, dtype=tensor.dtype, count=tensor.numel(), offset=self.used
        )
        self.used += tensor.nbytes + -tensor.nbytes % _ALIGNMENT
        return placed.view(tensor.shape).copy_(tensor).detach()


def gather_codes(weights: Iterable[SubspaceQuantizedTensor]) -> None:
    """Moves the CPU codes of `weights` into one arena, one tensor at a time."""
    places = [
        (w, name)
        for w in weights
        for name in ("low_codes", "high_codes")
        if getattr(w, name) is not None
    ]
    arena = Arena(sum(getattr(weight, name).nbytes for weight, name in places), len(places))
    for weight, name in places:
        setattr(weight, name, arena.copy(getattr(weight, name)))
