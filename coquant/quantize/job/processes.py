"""The processes that share one run."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Item = TypeVar("Item")


@dataclass(frozen=True)
class ProcessGroup:
    """With more than one member, it uses `torch.distributed`'s default group."""

    rank: int = 0
    size: int = 1

    @property
    def is_main(self) -> bool:
        return self.rank == 0

    def share(self, items: Sequence[Item]) -> Sequence[Item]:
        return items[self.rank :: self.size]

    def sum(self, tensor: Tensor) -> Tensor:
        """In place."""
        if self.size > 1:
            with _together():
                dist.all_reduce(tensor)
        return tensor

    def gather(self, value: Item) -> list[Item]:
        """Every member's value, once every member has got here."""
        values = [value] * self.size
        if self.size > 1:
            with _together():
                dist.all_gather_object(values, value)
        return values

    def barrier(self) -> None:
        """Returns once every member has got here."""
        self.gather(None)


ALONE = ProcessGroup()


@contextmanager
def launched_processes(device: torch.device) -> Iterator[ProcessGroup]:
    """The processes that `torchrun` started, or this one alone. Gloo notices a member's death
    through its closed connection, so the long timeout is only for slow solves."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield ALONE
        return
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, timeout=timedelta(hours=6))
    try:
        yield ProcessGroup(dist.get_rank(), dist.get_world_size())
    finally:
        dist.destroy_process_group()


@contextmanager
def _together() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ConnectionError(
            f"Another process of this run has stopped; continue with --resume. ({error})"
        ) from None
