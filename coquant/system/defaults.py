"""Scripts for GPUs often change the device and the dtype that new tensors get by default."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def stock_defaults() -> Iterator[None]:
    """A tensor that names neither is float32 on the CPU, as seeded generators, plans and files
    need. The caller's own defaults come back afterwards."""
    with ExitStack() as stack:
        if torch.get_default_device().type != "cpu":  # the context slows every operator
            stack.enter_context(torch.device("cpu"))
        if torch.get_default_dtype() != torch.float32:
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_default_dtype(torch.float32)
        yield
