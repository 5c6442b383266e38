"""Watches one real run, and writes its operators down as an FX graph.

`make_fx` takes seconds over a whole model, and does not notice Python that reads a value.
"""

import inspect
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from operator import getitem
from typing import Any

import torch
from torch import Tensor, UntypedStorage, nn
from torch.fx import Graph, GraphModule, Node
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from coquant._compat.pytorch import OpOverload, TorchDispatchMode, schema_of, tree_leaves
from coquant.passes.editing import named_arguments
from coquant.runtime.replay.errors import Unreplayable
from coquant.runtime.replay.placeholders import Placeholders
from coquant.runtime.user_code import user_caller

aten = torch.ops.aten
Args = Sequence[Any]
Kwargs = Mapping[str, Any]
_ONE_AT_A_TIME = threading.Lock()  # entering a dispatch mode sets flags that all threads share
_READS_VALUES = {Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__, Tensor.data_ptr}


class TracedStep(GraphModule):
    """Its output is the step's results, and the nodes that check something."""

    def __init__(self, graph: Graph, tensors: dict[Node, Tensor]) -> None:
        super().__init__(nn.Module(), graph)
        self.tensors = tensors  # by input: the weight, argument or buffer that it reads in place

    def recompile(self) -> None:  # type: ignore[override]
        """It never runs as Python code, which would take long to write after each pass."""


class Tracer:
    def __init__(self) -> None:
        self.graph = Graph()
        self.placeholders = Placeholders()
        self.is_paused = False
        self._tensors: dict[Node, Tensor] = {}
        self._nodes = WeakIdKeyDictionary()  # by tensor
        self._checks: list[Node] = []
        self._made: weakref.WeakSet[UntypedStorage] = weakref.WeakSet()  # by the step itself
        self._writable: set[UntypedStorage] = set()
        self._read: set[UntypedStorage] = set()  # of the memory that outlives the step
        self._random_state: Tensor | None = None

    def allow_writes(self, tensors: list[Tensor]) -> None:
        self._writable.update(tensor.untyped_storage() for tensor in tensors)

    def run(self, function: Callable[[], object]) -> object:
        """The plan runs the step once more, and draws the same random numbers."""
        try:
            with _ONE_AT_A_TIME, _Functions(self), _Operators(self):
                return function()
        finally:
            if self._random_state is not None:
                torch.set_rng_state(self._random_state)

    def finish(self, results: list[Tensor]) -> TracedStep:
        self.placeholders.refuse_any(results)
        self.graph.output(([*map(self._node_of, results)], self._checks))
        return TracedStep(self.graph, self._tensors)

    @contextmanager
    def paused(self) -> Iterator[None]:
        self.is_paused = True
        try:
            yield
        finally:
            self.is_paused = False

    def trace_operator(self, operator: OpOverload, args: Args, kwargs: Kwargs) -> object:
        if operator.namespace == "coquant":
            result = operator(*map(self.placeholders.value_of, args), **kwargs)
            return self._add(operator, args, kwargs, result)
        self.placeholders.refuse_any(args)
        if operator is aten.lift_fresh.default:  # a new constant, which the step may write to
            operator = aten.clone.default
        tags = operator.tags
        if schema_of(operator).is_mutable:
            self._check_write(operator, args, kwargs)
        elif _has_varying_shape(operator, args):
            raise Unreplayable(f"the shape that {operator} gives depends on values")
        if torch.Tag.nondeterministic_seeded in tags and self._random_state is None:
            self._random_state = torch.get_rng_state()
        self._read.update(storage for storage in storages(args) if storage not in self._made)
        return self._add(operator, args, kwargs, operator(*args, **kwargs))

    def trace_whole(self, function: Callable[..., object], args: Args, kwargs: Kwargs) -> object:
        """For a function of ours whose steps depend on values, and that has no side effect."""
        with self.paused():
            self.placeholders.refuse_any([*args, *kwargs.values()])
            return self._add(function, args, kwargs, function(*args, **kwargs))

    def _check_write(self, operator: OpOverload, args: Args, kwargs: Kwargs) -> None:
        if operator.overloadpacket in (aten.resize_, aten.set_):
            raise Unreplayable(f"{operator} changes a tensor's memory")
        for storage in storages(written_by(operator, args, kwargs)) - self._writable:
            # Overwriting what the step has not read can be done twice, as longrope does.
            is_repeatable = operator is aten.copy_.default and storage not in self._read
            if storage not in self._made and not is_repeatable:
                raise Unreplayable(f"{operator} changes a tensor that outlives the step")

    def _add(
        self, target: Callable[..., object], args: Args, kwargs: Kwargs, result: Any
    ) -> object:
        given: Any = map_aggregate((tuple(args), dict(kwargs)), self._node_of)
        node = self.graph.call_function(target, *given)
        if result is None or isinstance(result, bool):
            self._checks.append(node)
        elif isinstance(result, int | float | complex):
            raise Unreplayable("the model reads a tensor's value in Python")
        elif isinstance(result, list | tuple):
            for index, item in enumerate(result):
                self._name(item, self.graph.call_function(getitem, (node, index)), args)
        else:
            self._name(result, node, args)
        return result

    def _name(self, result: object, node: Node, args: Args) -> None:
        if type(result) not in (Tensor, nn.Parameter) or not result.is_cpu:  # type: ignore[attr-defined]
            raise Unreplayable("an operator gives something other than CPU tensors")
        assert isinstance(result, Tensor)
        if (storage := result.untyped_storage()) not in storages(args):
            self._made.add(storage)
        self._nodes[result] = node
        node.meta["val"] = _without_values(result)

    def _node_of(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if (node := self._nodes.get(value)) is None:
            if value.untyped_storage() in self._made:
                raise Unreplayable("the model makes a tensor without an operator")
            node = self._nodes[value] = self.graph.placeholder(f"input_{len(self._tensors)}")
            node.meta["val"] = _without_values(value)
            self._tensors[node] = value
        return node


class _Operators(TorchDispatchMode):
    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_dispatch__(
        self, func: OpOverload, types: Sequence[type], args: Args = (), kwargs: Kwargs | None = None
    ) -> object:
        if any(kind is not Tensor for kind in types):
            return NotImplemented  # the subclass calls plain operators, which come back here
        if self.tracer.is_paused:
            return func(*args, **kwargs or {})
        return self.tracer.trace_operator(func, args, kwargs or {})


class _Functions(TorchFunctionMode):
    """Sees what never becomes an operator: Python that reads a shape or a tensor's memory."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Args = (),
        kwargs: Kwargs | None = None,
    ) -> object:
        kwargs, placeholders = kwargs or {}, self.tracer.placeholders
        if self.tracer.is_paused:
            return func(*args, **kwargs)
        if reason := user_caller(inspect.currentframe(), Tracer.run.__code__):
            raise Unreplayable(reason)
        if func in _READS_VALUES:
            raise Unreplayable("the model reads a tensor's values in Python")
        if (getattr(func, "__module__", None) or "").startswith("coquant."):
            return self.tracer.trace_whole(func, args, kwargs)
        if placeholders.among([*args, *kwargs.values()]):
            return placeholders.call(func, args, kwargs)
        return func(*args, **kwargs)


def written_by(operator: OpOverload, args: Args, kwargs: Kwargs) -> list[Tensor]:
    given = named_arguments(operator, args, kwargs)
    return tree_leaves([given[a.name] for a in schema_of(operator).arguments if a.is_write])


def storages(values: Args) -> set[UntypedStorage]:
    items = (x for value in values for x in (value if isinstance(value, list | tuple) else [value]))
    return {x.untyped_storage() for x in items if isinstance(x, Tensor)}


def _without_values(tensor: Tensor) -> Tensor:
    return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device="meta")


def _has_varying_shape(operator: OpOverload, args: Args) -> bool:
    if operator is aten.index.Tensor:
        indices = [index for index in tree_leaves(args[1]) if index is not None]
        return any(index.dtype in (torch.bool, torch.uint8) for index in indices)
    return torch.Tag.dynamic_output_shape in operator.tags
