"""The CPU's back end: turns a traced step into a list of launches on fixed buffers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from operator import getitem
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.fx import Interpreter

from coquant._compat.pytorch import OpOverload, schema_of, tree_leaves, tree_map_only
from coquant.kernels import ops
from coquant.runtime.replay.errors import Outdated
from coquant.runtime.replay.folding import optimize_exactly, quantize_exactly
from coquant.runtime.replay.native import NativePlan
from coquant.runtime.replay.operators import record_native
from coquant.runtime.replay.tracer import Args, Kwargs, TracedStep, storages, written_by

Tree = TypeVar("Tree")


class ReplayPlan:
    """Native steps, which `kernels/cpu/replay` holds, and between them the few that need Python.

    Making one runs the step. Its kernels get `inputs` in the place of `placeholders`, and at a
    replay those that are then bound. Each run leaves its `results` in the same memory.
    """

    def __init__(
        self, traced: TracedStep, placeholders: list[Tensor], inputs: list[Tensor | None]
    ) -> None:
        self.native = NativePlan()
        self.steps: list[Callable[[], object]] = []
        self.is_native = True  # whether a replay needs no Python
        self._covered = 0  # how many native steps `steps` holds
        optimize_exactly(traced)
        for placeholder, value in zip(placeholders, inputs, strict=True):
            self.native.add_input(placeholder, value)
        try:
            with self.native.recording():
                results, _checks = _Lowering(traced, self).run(initial_env=traced.tensors)
        finally:
            self.native.unbind()
        self._close_native_steps()
        self.results: list[Tensor] = self._aliases([*results])

    @contextmanager
    def bound(self, inputs: list[Tensor | None]) -> Iterator[None]:
        try:
            if not self.native.bind(inputs):
                raise Outdated
            yield
        finally:
            self.native.unbind()

    def replay(self) -> None:
        for step in self.steps:
            step()

    def add_operator(self, operator: OpOverload, args: Args, kwargs: Kwargs) -> object:
        if operator is ops.project_quantize.default:
            return quantize_exactly(args, kwargs)
        if operator.namespace == "coquant":  # our kernels record themselves
            return operator(*args, **kwargs)
        if schema_of(operator).is_mutable:
            return self._add_write(operator, args, kwargs)
        result = operator(*args, **kwargs)
        if result is None or isinstance(result, bool):
            self._add_python(partial(_expect, result, self._bound_call(operator, args, kwargs)))
            return result
        written = storages([result])
        if written <= storages(args):  # a view
            return result
        buffers = tree_map_only(Tensor, self.native.buffer_like, result)
        if not record_native(self.native, operator, args, kwargs, tree_leaves(buffers)):
            self._add_call(operator, args, kwargs, result, buffers)
        return buffers

    def add_function(self, function: Callable[..., object], args: Args, kwargs: Kwargs) -> object:
        with self.native.recording(False):
            result = function(*args, **kwargs)
        buffers = tree_map_only(Tensor, self.native.buffer_like, result)
        self._add_call(function, args, kwargs, result, buffers)
        return buffers

    def _add_write(self, operator: OpOverload, args: Args, kwargs: Kwargs) -> object:
        if torch.Tag.inplace_view in operator.tags:
            return operator(*args, **kwargs)
        written = written_by(operator, args, kwargs)
        if record_native(self.native, operator, args, kwargs, written):
            return written[0]
        self._add_python(self._bound_call(operator, args, kwargs))
        return operator(*args, **kwargs)

    def _add_call(
        self,
        function: Callable[..., object],
        args: Args,
        kwargs: Kwargs,
        result: object,
        buffers: object,
    ) -> None:
        targets = self._aliases(tree_leaves(buffers))
        _call_into(targets, lambda: result)
        self._add_python(partial(_call_into, targets, self._bound_call(function, args, kwargs)))

    def _bound_call(
        self, function: Callable[..., object], args: Args, kwargs: Kwargs
    ) -> Callable[[], object]:
        return partial(function, *self._aliases(args), **self._aliases(kwargs))

    def _aliases(self, tree: Tree) -> Tree:
        """Of the memory in which each replay leaves these tensors."""
        return tree_map_only(Tensor, self.native.alias, tree)

    def _add_python(self, step: Callable[[], object]) -> None:
        self._close_native_steps()
        self.steps.append(step)
        self.is_native = False

    def _close_native_steps(self) -> None:
        if (size := self.native.size()) > self._covered:
            self.steps.append(partial(self.native.replay, self._covered, size))
            self._covered = size


class _Lowering(Interpreter):
    """It drops each value after its last use, and the plan then reuses that buffer."""

    def __init__(self, traced: TracedStep, plan: ReplayPlan) -> None:
        super().__init__(traced)
        self.plan = plan
        self.extra_traceback = False

    def call_function(self, target: Any, args: Args, kwargs: Kwargs) -> object:
        if target is getitem:
            return getitem(*args)
        if isinstance(target, OpOverload):
            return self.plan.add_operator(target, args, kwargs)
        return self.plan.add_function(target, args, kwargs)


def _call_into(buffers: list[Tensor], call: Callable[[], object]) -> None:
    result = call()
    values = [result] if type(result) is Tensor else tree_leaves(result)
    for buffer, value in zip(buffers, values, strict=True):
        buffer.copy_(value)


def _expect(recorded: bool | None, call: Callable[[], object]) -> None:
    if call() != recorded:
        raise Outdated
