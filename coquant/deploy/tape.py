"""A traced graph, bound to fixed buffers. `kernels/cpu/tape.h` holds the launches."""

import threading
from collections.abc import Callable
from functools import partial
from operator import getitem
from typing import Any

import torch
from torch import Tensor
from torch.fx import GraphModule, Interpreter, Node
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from coquant.deploy.tracing import Untapeable, grows, tape_ops

aten = torch.ops.aten
Step = Callable[[list[Tensor]], Any]


class Tape:
    def __init__(self, graph: GraphModule, inputs: list[Tensor]) -> None:
        self.steps = _Recorder(graph, inputs).record()
        self.lock = threading.Lock()  # there is one set of buffers

    def replay(self, inputs: list[Tensor]) -> Any:
        """The graph's output, copied into the dtype of the first input."""
        with self.lock:
            for step in self.steps:
                output = step(inputs)
        return output


class _Recorder(Interpreter):
    """Each node's value is the buffer that will hold it. Views are taken once, here. An operator
    with no native step interrupts the native tape, and is called from Python at each replay."""

    def __init__(self, graph: GraphModule, inputs: list[Tensor]) -> None:
        super().__init__(graph)
        self.extra_traceback = False
        # Aliases, since the native tape tells its inputs apart by identity.
        self.inputs = [tensor.detach() for tensor in inputs]
        self.steps: list[Step] = []
        self.open = False

    def record(self) -> list[Step]:
        try:
            output = self.run(*self.inputs)
            if isinstance(output, Tensor):
                self._open()
                self._close(output)
                return self.steps
        finally:
            self._close()
        return [*self.steps, partial(_copies, output)]

    def _open(self) -> None:
        if not self.open:
            tape_ops.begin(self.inputs)
            self.open = True

    def _close(self, result: Tensor | None = None) -> None:
        if self.open:
            self.open = False
            self.steps.append(partial(tape_ops.replay.default._op, tape_ops.end(result)))

    def run_node(self, node: Node) -> Any:
        target: Any = node.target
        if node.op == "placeholder":
            return self._fetch(node, super().run_node(node))
        if node.op != "call_function" or target is getitem:
            return super().run_node(node)
        if target.namespace in ("coquant", "coquant_tape"):
            self._open()
            return super().run_node(node)
        args: Any
        args, kwargs = self.fetch_args_kwargs_from_env(node)
        if target.is_view or target is aten._unsafe_view.default:
            return target(*args, **kwargs)
        result = tree_map_only(Tensor, _buffer, node.meta["val"])
        if target is aten.clone.default and args[0].is_contiguous() and result.is_contiguous():
            return args[0]  # nothing is written twice, so an alias will do
        if kwargs or not self._elementwise(target, args, result):
            self._close()
            self.steps.append(partial(_call_into, result, partial(target, *args, **kwargs)))
        return result

    def _fetch(self, node: Node, input: Tensor) -> Tensor:
        if grows(input) or not node.users:
            return input
        if not input.is_floating_point():
            raise Untapeable(f"the block computes with a {input.dtype} input")
        self._open()
        tape_ops.fetch(buffer := _buffer(node.meta["val"]), input)
        return buffer

    def _elementwise(self, target: Any, args: Any, out: Any) -> bool:
        """Records the steps that rotary positions and residuals need; False for any other."""
        tensors = [leaf for leaf in tree_leaves((args, out)) if isinstance(leaf, Tensor)]
        if any(tensor.dtype != torch.float32 or tensor.dim() > 4 for tensor in tensors):
            return False
        if target in (aten.add.Tensor, aten.mul.Tensor):
            native = tape_ops.add if target is aten.add.Tensor else tape_ops.multiply
            steps = [(native, out, *args)]
        elif target in (aten.clone.default, aten.neg.default):
            steps = [(tape_ops.multiply, out, args[0], -1 if target is aten.neg.default else 1)]
        elif target is aten.cat.default and all(part.numel() for part in args[0]):
            dim = args[1] if len(args) > 1 else 0
            places = out.split([part.shape[dim] for part in args[0]], dim)
            steps = [(tape_ops.multiply, *pair, 1) for pair in zip(places, args[0], strict=True)]
        else:
            return False
        self._open()
        for native, *operands in steps:
            native(*(torch.as_tensor(x, dtype=torch.float32, device="cpu") for x in operands))
        return True


def _buffer(like: Tensor) -> Tensor:
    return torch.empty_strided(like.shape, like.stride(), dtype=like.dtype, device="cpu")


def _copies(output: Any, inputs: list[Tensor]) -> Any:
    return tree_map_only(Tensor, lambda tensor: tensor.to(inputs[0].dtype, copy=True), output)


def _call_into(result: Any, call: Callable[[], Any], _inputs: list[Tensor]) -> None:
    if type(result) is Tensor:
        result.copy_(call())
    else:
        tree_map(Tensor.copy_, result, call())
