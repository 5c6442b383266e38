"""Runs one block of a model on stored hidden states.

The model's own forward pass runs, with the earlier blocks skipped. So each block gets its own
mask, rotary table and whatever else the model prepares for it, and none of that is stored.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from coquant.attention.interface import our_attention
from coquant.discovery.structure import Batch, Block, Structure
from coquant.discovery.watching import first_argument, first_output, patched, run


class _Reached(Exception):
    pass


class Replay:
    def __init__(self, model: nn.Module, structure: Structure, device: torch.device) -> None:
        self.model, self.structure, self.device = model, structure, device

    def block(self, depth: int, copy: nn.Module, batch: Batch, hidden: Tensor | None) -> Any:
        """The output of `copy`, standing in for block `depth`, given the previous block's."""
        name = self.structure.blocks[depth].name
        if not name:
            return self._call(copy, *batch.args, **batch.kwargs)
        return first_output(self._reach(name, partial(self._call, copy), depth, batch, hidden))

    def head_input(self, batch: Batch, hidden: Tensor | None) -> Tensor:
        """What the head reads, given the last block's output."""
        assert self.structure.head is not None
        depth = len(self.structure.blocks)
        return self._reach(self.structure.head, self._float, depth, batch, hidden)

    def _reach(
        self, name: str, action: Callable[..., Any], depth: int, batch: Batch, hidden: Tensor | None
    ) -> Any:
        def stop(*args: Any, **kwargs: Any) -> None:
            raise _Reached(action(*args, **kwargs))

        def skip(block: Block, *args: Any, **kwargs: Any) -> Any:
            output = first_argument(args, kwargs)
            if block is skipped[-1] and hidden is not None:
                # The head's norm runs in the model's dtype; a block's copy takes float32 as it is.
                output = hidden.to(
                    output.device, output.dtype if name == self.structure.head else None
                )
            return (
                output if block.extra_outputs is None else (output, *[None] * block.extra_outputs)
            )

        skipped = self.structure.blocks[:depth]
        packs_cache = any(block.attention for block in self.structure.blocks)
        forwards = {block.name: partial(skip, block) for block in skipped} | {name: stop}
        with our_attention(self.model, packs_cache), ExitStack() as stack:
            for target, forward in forwards.items():
                stack.enter_context(patched(self.model.get_submodule(target), "forward", forward))
            try:
                run(self.model, batch)
            except _Reached as reached:
                return reached.args[0]
        raise ValueError(f"{name} does not run on every input, so the model cannot be calibrated.")

    def _float(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.device, torch.float32 if tensor.is_floating_point() else None)

    def _call(self, copy: nn.Module, *args: Any, **kwargs: Any) -> Any:
        args, kwargs = tree_map_only(Tensor, self._float, (args, kwargs))
        return copy(*args, **kwargs)
