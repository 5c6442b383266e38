"""Finds out which blocks are alike, by watching the operators that each one runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor, nn

from coquant._compat.pytorch import (
    OpOverload,
    TorchDispatchMode,
    schema_of,
    tree_flatten,
    tree_leaves,
    tree_map_only,
)
from coquant.exports.buffers import BufferCache
from coquant.kernels import ops

Arguments = tuple[tuple[object, ...], dict[str, object]]
Visitor = Callable[[nn.Module, Callable[..., object], Arguments], object]


@dataclass
class Kind:
    """Blocks of equal `steps` differ only in their tensors and in how their weights are packed."""

    steps: list[object] = field(default_factory=list)
    buffers: list[int] = field(default_factory=list)  # those of the cache that it writes
    is_contained: bool = True  # it has no effect but its results and those buffers


def find_kinds(model: nn.Module, example: tuple[Tensor, ...]) -> dict[nn.Module, Kind]:
    """The blocks that a copy of another's trace could stand for."""
    with visiting_blocks(model, (watcher := _Watcher()).visit), watcher:
        watcher.note_use(model(*example))
    return {block: kind for block, kind in watcher.kinds.items() if kind.is_contained}


@contextmanager
def visiting_blocks(model: nn.Module, visit: Visitor) -> Iterator[None]:
    """Each block calls `visit` in the place of its forward pass. Its own hooks still run."""

    def forward(
        block: nn.Module, original: Callable[..., object], /, *args: Any, **kwargs: Any
    ) -> Any:
        return visit(block, original, (args, kwargs))

    before = {block: block.forward for block in _blocks(model)}
    for block, original in before.items():
        vars(block)["forward"] = partial(forward, block, original)
    try:
        yield
    finally:
        for block, original in before.items():
            vars(block)["forward"] = original


def _blocks(module: nn.Module) -> list[nn.Module]:
    if isinstance(module, nn.ModuleList):
        return list(module.children())
    return [block for child in module.children() for block in _blocks(child)]


def state_of(block: nn.Module) -> dict[str, Tensor]:
    parameters = block.named_parameters(remove_duplicate=False)
    return dict((*parameters, *block.named_buffers(remove_duplicate=False)))


def buffers_among(arguments: Arguments) -> list[Tensor]:
    """The list that the cache itself holds, or an empty one."""
    caches = (leaf for leaf in tree_leaves(arguments) if isinstance(leaf, BufferCache))
    return next((cache.buffers for cache in caches), [])


class _Watcher(TorchDispatchMode):
    """Within a block, a tensor goes by its place there. Any other goes by its identity."""

    def __init__(self) -> None:
        super().__init__()
        self.kinds: dict[nn.Module, Kind] = {}
        self.kind: Kind | None = None
        self.names: dict[int, object] = {}
        self.makers: dict[int, Kind] = {}  # of the tensors that no block has handed out
        self.seen: list[object] = []  # kept, so that no identity is used twice

    def visit(self, block: nn.Module, forward: Callable[..., object], given: Arguments) -> object:
        self.note_use(given)
        if block in self.kinds or self.kind is not None:  # it runs twice, or inside another
            self.kinds[block] = Kind(is_contained=False)
            return forward(*given[0], **given[1])
        kind = self.kind = self.kinds[block] = Kind()
        buffers = buffers_among(given)
        before = list(buffers)
        self.names = {id(tensor): name for name, tensor in state_of(block).items()}
        self.names |= {id(leaf): f"input {i}" for i, leaf in enumerate(tree_leaves(given))}
        self.names |= {id(buffer): "buffer" for buffer in before}
        output = forward(*given[0], **given[1])
        kind.buffers = [i for i, old in enumerate(before) if buffers[i] is not old]
        results, structure = tree_flatten((output, [buffers[i] for i in kind.buffers]))
        kind.steps.append((self._named(results), structure))
        kind.is_contained &= all(r is None or isinstance(r, Tensor) for r in results)
        for result in results:
            self.makers.pop(id(result), None)
        self.kind = None
        return output

    def note_use(self, values: object) -> None:
        for leaf in tree_leaves(values):
            if (maker := self.makers.get(id(leaf))) is not None and maker is not self.kind:
                maker.is_contained = False

    def __torch_dispatch__(
        self, func: OpOverload, _types: object, args: Any = (), kwargs: Any = None
    ) -> object:
        self.note_use((args, kwargs))
        result = func(*args, **(kwargs or {}))
        self.seen.append((args, kwargs, result))
        if (kind := self.kind) is None:
            return result
        if func is ops.linear.default:  # its input, its bias, and which weight it is
            weight = self.names.get(id(args[LOW_CODES]), id(args[LOW_CODES]))
            kind.steps.append((func, self._named(args[:2]), weight, result.shape))
        else:
            kind.steps.append((func, self._named((args, kwargs))))
        if schema_of(func).is_mutable and id(args[0]) not in self.makers:
            kind.is_contained = False
        for index, leaf in enumerate(tree_leaves(result)):
            if isinstance(leaf, Tensor) and id(leaf) not in self.names:
                self.names[id(leaf)], self.makers[id(leaf)] = (len(kind.steps), index), kind
        return result

    def _named(self, values: object) -> object:
        return tree_map_only(
            Tensor, lambda t: (self.names.get(id(t), id(t)), t.dtype, t.shape, t.stride()), values
        )


LOW_CODES = [argument.name for argument in schema_of(ops.linear.default).arguments].index(
    "low_codes"
)
