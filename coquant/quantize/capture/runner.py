"""Runs one block of a model on stored hidden states.

The model's own forward pass runs, with the earlier blocks skipped. So each block gets its own
mask, rotary table and whatever else the model prepares for it, and none of that is stored.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from coquant._compat.pytorch import tree_map_only
from coquant.cache.interface import our_attention
from coquant.models.copies import float_copy, patched
from coquant.quantize.capture.hidden import HiddenStates
from coquant.quantize.capture.states import State, call_for_state, hidden_of, is_storable, restore
from coquant.structure.caches import MISMATCHES
from coquant.structure.parts import Batch, Structure, needs_our_attention, within
from coquant.structure.watching import (
    evaluating,
    first_argument,
    first_output,
    is_close,
    run,
)

States = Mapping[int, State]  # by depth: what block `depth - 1` left


class _Reached(Exception):
    pass


@dataclass(frozen=True)
class BlockRunner:
    model: nn.Module
    structure: Structure
    device: torch.device
    retained: frozenset[int] = frozenset()  # depths whose state more than the next block needs
    skips: bool = False  # if not, nothing is stored, and each block costs a whole forward pass

    def needs(self, depth: int) -> list[int]:
        """The depths of the states from which block `depth`, or after the last the head, runs."""
        return [d for d in range(1, depth + 1) if self.skips and (d == depth or d in self.retained)]

    def copy(self, depth: int) -> nn.Module:
        """Of block `depth`, in float32."""
        block = self.structure.blocks[depth]
        floats = {block.local(name) for name in self.structure.floats if within(name, block.name)}
        return float_copy(self.model.get_submodule(block.name), self.device, floats)

    def block(self, depth: int, copy: nn.Module, batch: Batch, states: States) -> State | None:
        """Runs `copy` in the place of block `depth`. Returns the next depth's state, if any."""
        name = self.structure.blocks[depth].name
        if self.skips:
            return self._reach(name, partial(self._call, copy), depth, batch, states)
        if name:
            self._shadow(name, copy, batch)
        else:
            self._call(copy, *batch.args, **batch.kwargs)
        return None

    def advance(
        self, depth: int, copy: nn.Module, batches: list[Batch], store: HiddenStates
    ) -> None:
        """Takes every batch through `copy`, from the store and back into it."""
        for index, batch in enumerate(batches):
            state = self.block(depth, copy, batch, store.get(self.needs(depth), index))
            assert state is not None
            store.put(depth + 1, index, state)

    def head_input(self, batch: Batch, states: States) -> Tensor:
        assert self.structure.head is not None
        depth = len(self.structure.blocks) if self.skips else 0
        return self._float(self._reach(self.structure.head, _input, depth, batch, states))

    def output(self, batch: Batch, states: States) -> Any:
        """From the last block's results, through the model's own head and whatever follows it."""
        return self._reach(None, _input, len(self.structure.blocks), batch, states)

    def _reach(
        self,
        name: str | None,
        action: Callable[..., object],
        depth: int,
        batch: Batch,
        states: States,
    ) -> Any:
        """The result of `action` on the arguments that the module `name` is given. With no name,
        the model's output."""
        exact: dict[int, tuple[Tensor, Tensor]] = {}

        def like(model_input: Tensor, stored: Tensor) -> Tensor:
            # The model's code gets its own dtype, and a copy that it may write to.
            dtype = model_input.dtype if stored.is_floating_point() else None
            cast = stored.to(model_input.device, dtype, copy=True)
            if cast.dtype != stored.dtype:
                exact[id(cast)] = cast, stored
            return cast

        def unrounded(value: object) -> object:
            return exact[id(value)][1].clone() if id(value) in exact else value

        def stop(*args: object, **kwargs: object) -> None:
            keywords = {key: unrounded(value) for key, value in kwargs.items()}
            raise _Reached(action(*map(unrounded, args), **keywords))

        def skip(index: int, *args: object, **kwargs: object) -> Any:
            x, extra = first_argument(args, kwargs), self.structure.blocks[index].extra_outputs
            if (state := states.get(index + 1)) is not None:
                return restore(state, args, kwargs, partial(like, x), self._float)
            return x if extra is None else (x, *[None] * extra)

        skipped = enumerate(self.structure.blocks[:depth])
        forwards: dict[str, Callable[..., object]] = {b.name: partial(skip, i) for i, b in skipped}
        if name is not None:
            # Text alone never enters a vision tower, and reaches the first decoder block instead.
            later = [b for b in self.structure.blocks[depth:] if b.causal and self.skips]
            forwards |= {block.name: _passed_by for block in later[:1]} | {name: stop}
        with self._running(forwards):
            try:
                output = run(self.model, batch)
            except _Reached as reached:
                return reached.args[0]
        if name is None:
            return output
        raise ValueError(f"{name} does not run on every input, so the model cannot be calibrated.")

    def _shadow(self, name: str, copy: nn.Module, batch: Batch) -> None:
        """Runs the whole model, and `copy` too on whatever the block is given."""
        forward = self.model.get_submodule(name).forward

        def both(*args: object, **kwargs: object) -> Any:
            own_args, own_kwargs = tree_map_only(Tensor, Tensor.clone, (args, kwargs))
            self._call(copy, *own_args, **own_kwargs)
            return forward(*args, **kwargs)

        with self._running({name: both}):
            run(self.model, batch)

    @contextmanager
    def _running(self, forwards: Mapping[str, Callable[..., object]]) -> Iterator[None]:
        layers = [layer for block in self.structure.blocks for layer in block.attention]
        with our_attention(self.model, needs_our_attention(layers)), ExitStack() as stack:
            for name, forward in forwards.items():
                stack.enter_context(patched(self.model.get_submodule(name), "forward", forward))
            yield

    def _float(self, tensor: Tensor) -> Tensor:
        if tensor.is_complex() or not tensor.is_floating_point():
            return tensor.to(self.device)
        return tensor.to(self.device, torch.float32)

    def _call(self, copy: nn.Module, *args: object, **kwargs: object) -> State:
        args, kwargs = tree_map_only(Tensor, self._float, (args, kwargs))
        return call_for_state(copy, *args, **kwargs)


def _passed_by(*_: object, **__: object) -> None:
    raise _Reached(State(output=None, containers={}))


def _input(*args: object, **kwargs: object) -> Tensor:
    return first_output(first_argument(args, kwargs))


@torch.no_grad()
def plan_runner(
    model: nn.Module, structure: Structure, device: torch.device, batch: Batch
) -> BlockRunner:
    """The cheapest way to run this model that reproduces every block's output on `batch`."""
    whole, blocks = BlockRunner(model, structure, device), structure.blocks
    if not blocks[0].name or any(block.repeats for block in blocks):
        return whole
    stacks = [block.name.rpartition(".")[0] for block in blocks]
    between_stacks = [d for d in range(1, len(blocks)) if stacks[d] != stacks[d - 1]]
    with evaluating(model):
        states, head_input = _record(whole, batch)
        for retained in (between_stacks, range(1, len(blocks))):
            runner = replace(whole, retained=frozenset(retained), skips=True)
            if _reproduces(runner, batch, states, head_input):
                return runner
    return whole


def _record(runner: BlockRunner, batch: Batch) -> tuple[States, Tensor | None]:
    """The true state at every depth, and what the head reads."""
    states: dict[int, State] = {}
    originals = [runner.model.get_submodule(block.name) for block in runner.structure.blocks]

    def record(depth: int, forward: Callable[..., object], *args: object, **kwargs: object) -> Any:
        state = call_for_state(forward, *args, **kwargs)
        states[depth + 1] = tree_map_only(Tensor, Tensor.clone, state)
        return state["output"]

    blocks = enumerate(zip(runner.structure.blocks, originals, strict=True))
    with runner._running({block.name: partial(record, d, m.forward) for d, (block, m) in blocks}):
        if runner.structure.head:
            return states, runner.head_input(batch, {})
        run(runner.model, batch)
    return states, None


def _reproduces(
    runner: BlockRunner, batch: Batch, states: States, head_input: Tensor | None
) -> bool:
    blocks = runner.structure.blocks
    if len(states) < len(blocks) or not all(map(is_storable, states.values())):
        return False
    unchanged = _OwnDtype(**vars(runner))
    try:
        for depth, block in enumerate(blocks):
            action = partial(call_for_state, runner.model.get_submodule(block.name).forward)
            earlier = {d: states[d] for d in runner.needs(depth)}
            state = unchanged._reach(block.name, action, depth, batch, earlier)
            if not is_close(hidden_of(state), hidden_of(states[depth + 1])):
                return False
        last = {depth: states[depth] for depth in runner.needs(len(blocks))}
        return head_input is None or is_close(runner.head_input(batch, last), head_input)
    except MISMATCHES:
        return False


class _OwnDtype(BlockRunner):
    """For the model's own blocks, which take tensors as they were recorded."""

    def _float(self, tensor: Tensor) -> Tensor:
        return tensor
