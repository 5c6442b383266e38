"""A block's decoding step on the CPU: traced, put through our passes, and replayed from a tape.

For one token, a compiler's guards and dispatch cost a small block more than its kernels do.
"""

import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import GraphModule

import coquant.passes as passes
from coquant.deploy.plain import plain_copy
from coquant.deploy.slots import Slot
from coquant.deploy.tape import Tape
from coquant.deploy.tracing import Untapeable, grows, tape_ops, trace
from coquant.models.copies import copy_tree

LARGEST_BATCH = 16  # a tape keeps its buffers, and beyond this the kernels outweigh the dispatch
MOST_TAPES = 32
_PLAIN = frozenset({type(None), bool, int, float, str})
_log = logging.getLogger(__name__)


class TapedSteps:
    """One block's tapes, by the shapes and settings of the call."""

    def __init__(self, block: nn.Module) -> None:
        self.block = plain_copy(block)
        self.tapes: dict[Any, Tape | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"block": self.block, "tapes": {}}  # a tape is bound to this block's memory

    def run(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """The block's output, or None if this call is for the compiler."""
        if torch.is_autocast_enabled("cpu") or torch.compiler.is_compiling():
            return None
        inputs: list[Tensor] = []
        key = _signature((*args, *kwargs.values()), inputs), *kwargs
        tape = self.tapes.get(key)
        if tape is None and key not in self.tapes and len(self.tapes) < MOST_TAPES:
            batch, tokens, _ = inputs[0].shape
            if tokens == 1 and 0 < batch <= LARGEST_BATCH:
                tape = self.tapes[key] = self._record(args, kwargs, inputs)
        return None if tape is None else tape.replay(inputs)

    def _record(self, args: Any, kwargs: dict[str, Any], inputs: list[Tensor]) -> Tape | None:
        try:
            with torch.inference_mode(False), torch.no_grad():
                _refuse_users_hooks(self.block)
                graph = _trace(_in_float32(self.block), args, kwargs, inputs)
                passes.optimize(graph)
                return Tape(graph, inputs)
        except Untapeable as reason:
            _log.info("A decoding step goes to Inductor and not to a tape: %s", reason)
            return None


def _signature(values: tuple[Any, ...], tensors: list[Tensor]) -> tuple[Any, ...]:
    """All that a trace may depend on. The tensors are collected on the way."""
    key: list[Any] = []
    for value in values:
        if type(value) in _PLAIN:
            key.append(value)
        elif isinstance(value, Tensor):
            tensors.append(value)
            key.append((value.dtype, None if grows(value) else value.shape))
        elif type(value) is Slot:
            tensors += value.keys, value.values
            key.append(Slot)
        else:
            key.append(_signature(value, tensors) if type(value) is tuple else type(value))
    return tuple(key)


def _rebuilt(values: tuple[Any, ...], tensor: Callable[[], Tensor]) -> tuple[Any, ...]:
    """The same arguments around other tensors, which come in `_signature`'s order."""

    def rebuild(value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if isinstance(value, Tensor):
            return tensor()
        if type(value) is Slot:
            return _AppendingSlot(tensor(), tensor())
        if type(value) is tuple:
            return _rebuilt(value, tensor)
        raise Untapeable(f"the block is given a {type(value).__name__}")

    return tuple(map(rebuild, values))


class _AppendingSlot(Slot):
    def update(self, keys: Tensor, values: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        tape_ops.append.default(self.keys, keys)
        tape_ops.append.default(self.values, values)
        return self.keys, self.values


def _refuse_users_hooks(block: nn.Module) -> None:
    """They may keep what they see, and a tape would call them only once."""
    for module in list(block.modules())[1:]:  # the block's own run outside its forward pass
        for hook in (*module._forward_pre_hooks.values(), *module._forward_hooks.values()):
            if not str(getattr(hook, "__module__", "")).startswith(("coquant.", "transformers.")):
                raise Untapeable(f"a {type(module).__name__} has a hook")


def _in_float32(block: nn.Module) -> nn.Module:
    """The kernels compute in float32, so a tape does throughout, and needs no casts."""
    twin = copy_tree(block)
    for module in twin.modules():
        for name, tensor in module.named_parameters(recurse=False):
            if tensor.dtype == torch.float64 or (tensor.dim() > 1 and tensor.itemsize < 4):
                raise Untapeable(f"the block has a {tensor.dtype} weight")
            module._parameters[name] = nn.Parameter(tensor.float(), requires_grad=False)
    return twin


def _trace(block: nn.Module, args: Any, kwargs: Any, inputs: list[Tensor]) -> GraphModule:
    def step(*tensors: Tensor) -> Any:
        values = _rebuilt((*args, *kwargs.values()), iter(tensors).__next__)
        keywords = dict(zip(kwargs, values[len(args) :], strict=True))
        return block.forward(*values[: len(args)], **keywords)

    def example(tensor: Tensor) -> Tensor:
        dtype = torch.float32 if tensor.is_floating_point() else tensor.dtype
        return tensor.to(dtype, memory_format=torch.contiguous_format, copy=True)

    return trace(step, [*map(example, inputs)])
