"""Watches one real run, and notes every operator as a step on fixed buffers."""

import gc
import inspect
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from coquant._compat.pytorch import (
    OpOverload,
    TorchDispatchMode,
    schema_of,
    tree_flatten,
    tree_leaves,
    tree_map_only,
    tree_unflatten,
)
from coquant.runtime.replay.errors import Outdated, Unreplayable
from coquant.runtime.replay.native import NAMESPACE, NativePlan
from coquant.runtime.replay.operators import record_native
from coquant.runtime.replay.placeholders import Placeholders
from coquant.runtime.user_code import user_caller

aten = torch.ops.aten
Tree = TypeVar("Tree")
Args = Sequence[object]
Kwargs = Mapping[str, object]
_ONE_AT_A_TIME = threading.Lock()  # entering a dispatch mode sets flags that all threads share
_READS_VALUES = {Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr}


class Plan:
    """Native steps, which `kernels/cpu/replay` holds, and between them the few that need Python."""

    def __init__(self) -> None:
        self.native = NativePlan()
        self.placeholders = Placeholders(self.native)
        self.steps: list[Callable[[], object]] = []
        self._recorded = 0  # how many native steps `steps` covers
        self._has_python_steps = False
        self._read: set[int] = set()  # the storages that ATen's operators have been given
        self.is_paused = False

    @property
    def is_native(self) -> bool:
        """Whether a replay needs no Python."""
        return not self._has_python_steps

    @contextmanager
    def bound(self, inputs: list[Tensor | None]) -> Iterator[None]:
        """`inputs` has a value for each placeholder."""
        try:
            if not self.native.bind(inputs):
                raise Outdated
            yield
        finally:
            self.native.unbind()

    def replay(self) -> None:
        for step in self.steps:
            step()

    def record(self, function: Callable[[], object]) -> object:
        """Calls `function` in a thread of its own, where no signal handler can interrupt it. A
        handler's operators would join the plan, and its errors would pass for the model's."""
        result: Future[object] = Future()

        def run() -> None:
            try:
                result.set_result(self._record(function))
            except Unreplayable as refusal:
                result.set_exception(refusal)
            except BaseException as error:
                result.set_exception(Unreplayable(f"recording it raised {error!r}"))

        thread = threading.Thread(target=run, name="coquant recorder")
        thread.start()
        try:
            return result.result()
        finally:
            thread.join()

    def _record(self, function: Callable[[], object]) -> object:
        torch.set_grad_enabled(False)  # for this thread
        with _ONE_AT_A_TIME, _without_collection(), _Functions(self), _Operators(self):
            self.native.set_recording(True)
            try:
                result = function()
            finally:
                self.native.set_recording(False)
                self.native.unbind()
        self._close_native_steps()
        return result

    @contextmanager
    def paused(self) -> Iterator[None]:
        self.is_paused = True
        self.native.set_recording(False)
        try:
            yield
        finally:
            self.is_paused = False
            self.native.set_recording(True)

    def aliases(self, tree: Tree) -> Tree:
        """Of the memory in which each replay leaves these tensors."""
        self.placeholders.refuse_any(tree_leaves(tree))
        return tree_map_only(Tensor, self.native.alias, tree)

    def _close_native_steps(self) -> None:
        if (size := self.native.size()) > self._recorded:
            self.steps.append(partial(self.native.replay, self._recorded, size))
            self._recorded = size

    def _add_python_step(self, step: Callable[[], object]) -> None:
        self._close_native_steps()
        self.steps.append(step)
        self._has_python_steps = True

    def record_operator(self, operator: OpOverload, args: Args, kwargs: Kwargs) -> object:
        if self.is_paused or operator.namespace in ("coquant", NAMESPACE):  # they record themselves
            return operator(*args, **kwargs)
        # Overwriting what the step has not read can be done twice, as longrope's frequencies are.
        is_repeatable = operator is aten.copy_.default and not _storages(args[:1]) & self._read
        self._read |= (storages := _storages(args))
        if schema_of(operator).is_mutable:
            return self._record_write(operator, args, kwargs, is_repeatable)
        if _has_varying_shape(operator, args):
            raise Unreplayable(f"the shape that {operator} gives depends on values")
        result = operator(*args, **kwargs)
        if torch.Tag.data_dependent_output in operator.tags:
            return self._record_branch(operator, args, result)
        own = _storages([result])
        if own and own <= storages and operator is not aten.lift_fresh.default:  # a view
            return result
        values, layout = tree_flatten(result)
        buffers = self._buffers_like(values)
        if not (buffers and record_native(self.native, operator, args, kwargs, buffers)):
            self._record_python(operator, args, kwargs, values, buffers)
        return tree_unflatten(buffers, layout) if buffers else result

    def record_whole(self, function: Callable[..., object], args: Args, kwargs: Kwargs) -> object:
        """For a function of ours whose steps depend on values, and that has no side effect."""
        with self.paused():
            values, layout = tree_flatten(function(*args, **kwargs))
            buffers = self._buffers_like(values)
            self._record_python(function, args, kwargs, values, buffers)
        return tree_unflatten(buffers, layout)

    def _buffers_like(self, values: list[Tensor]) -> list[Tensor]:
        if not all(type(value) is Tensor and value.is_cpu for value in values):
            raise Unreplayable("an operator gives something other than CPU tensors")
        return [*map(self.native.buffer_like, values)]

    def _record_python(
        self,
        function: Callable[..., object],
        args: Args,
        kwargs: Kwargs,
        values: list[Tensor],
        buffers: list[Tensor],
    ) -> None:
        _copy_all(buffers, values)
        call = partial(function, *self.aliases(args), **self.aliases(kwargs))
        self._add_python_step(partial(_call_into, self.aliases(buffers), call))

    def _record_write(
        self, operator: OpOverload, args: Args, kwargs: Kwargs, is_repeatable: bool
    ) -> object:
        arguments = schema_of(operator).arguments
        given = dict(zip((a.name for a in arguments), args, strict=False)) | dict(kwargs)
        written = tree_leaves([given[a.name] for a in arguments if a.is_write])
        if not is_repeatable and not all(map(self.native.owns, written)):
            raise Unreplayable(f"{operator} changes a tensor that outlives the step")
        if operator.overloadpacket in (aten.resize_, aten.set_):
            raise Unreplayable(f"{operator} changes a tensor's memory")
        self.native.note_write()
        if torch.Tag.inplace_view in operator.tags:
            return operator(*args, **kwargs)
        if record_native(self.native, operator, args, kwargs, written):
            return written[0]
        result = operator(*args, **kwargs)
        self._add_python_step(partial(operator, *self.aliases(args), **self.aliases(kwargs)))
        return result

    def _record_branch(self, operator: OpOverload, args: Args, result: object) -> bool:
        if not isinstance(result, bool):
            raise Unreplayable("the model reads a tensor's value in Python")
        self._add_python_step(partial(_expect, result, partial(operator, *self.aliases(args))))
        return result


class _Operators(TorchDispatchMode):
    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self.plan = plan

    def __torch_dispatch__(
        self, func: OpOverload, types: Sequence[type], args: Args = (), kwargs: Kwargs | None = None
    ) -> object:
        if any(kind is not Tensor for kind in types):
            return NotImplemented  # the subclass calls plain operators, which come back here
        return self.plan.record_operator(func, args, kwargs or {})


class _Functions(TorchFunctionMode):
    """Sees what never becomes an operator: Python that reads a shape or a tensor's memory."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self.plan = plan

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Args = (),
        kwargs: Kwargs | None = None,
    ) -> object:
        kwargs, placeholders = kwargs or {}, self.plan.placeholders
        if self.plan.is_paused or (isinstance(func, OpOverload) and func.namespace == NAMESPACE):
            return func(*args, **kwargs)
        if reason := user_caller(inspect.currentframe(), Plan._record.__code__):
            raise Unreplayable(reason)
        if func in _READS_VALUES:
            raise Unreplayable("the model reads a tensor's values in Python")
        if (getattr(func, "__module__", None) or "").startswith("coquant."):
            return self.plan.record_whole(func, args, kwargs)
        if placeholders.among([*args, *kwargs.values()]):
            return placeholders.call(func, args, kwargs)
        return func(*args, **kwargs)


@contextmanager
def _without_collection() -> Iterator[None]:
    """A garbage collection may run anybody's finalizers."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _has_varying_shape(operator: OpOverload, args: Args) -> bool:
    if operator is aten.index.Tensor:
        indices = [index for index in tree_leaves(args[1]) if index is not None]
        return any(index.dtype in (torch.bool, torch.uint8) for index in indices)
    return torch.Tag.dynamic_output_shape in operator.tags


def _storages(values: Args) -> set[int]:
    """Their addresses. An empty storage has none, and goes by its identity."""
    tensors = (x for value in values for x in (value if type(value) in (list, tuple) else [value]))  # type: ignore[attr-defined]
    storages = (x.untyped_storage() for x in tensors if isinstance(x, Tensor))
    return {storage.data_ptr() or id(storage) for storage in storages}


def _copy_all(buffers: list[Tensor], values: list[Tensor]) -> None:
    for buffer, value in zip(buffers, values, strict=True):
        buffer.copy_(value)


def _call_into(buffers: list[Tensor], call: Callable[[], object]) -> None:
    result = call()
    if buffers:
        _copy_all(buffers, [result] if type(result) is Tensor else tree_leaves(result))


def _expect(recorded: bool, call: Callable[[], object]) -> None:
    if call() != recorded:
        raise Outdated
