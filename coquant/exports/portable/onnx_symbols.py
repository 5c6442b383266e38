"""Stands in for a tensor in the formulas of `lowered.py`, and writes each step as an ONNX node."""

from collections.abc import Callable, Sequence
from functools import partialmethod
from typing import Any

import onnx_ir as ir
import torch
from torch import Tensor

from coquant.exports.editable import fingerprint
from coquant.exports.portable import lowered, lowered_cache

ZERO_POINT = 128  # codes are uint8, which is what onnxruntime multiplies
_TYPES = {
    torch.float32: ir.DataType.FLOAT,
    torch.bfloat16: ir.DataType.BFLOAT16,
    torch.uint8: ir.DataType.UINT8,
    torch.uint16: ir.DataType.UINT16,
}


class Nodes:
    """Collects new nodes. Constants go straight into `graph`, each once."""

    def __init__(self, graph: ir.Graph) -> None:
        self.graph = graph
        self.written: list[ir.Node] = []
        self._constants: dict[object, Symbol] = {}

    def constant(self, tensor: Tensor) -> "Symbol":
        if (key := fingerprint(tensor)) not in self._constants:
            name = f"coquant_{len(self._constants)}"
            data = ir.tensor(tensor.cpu().contiguous().numpy(), name=name)
            value = ir.val(name, data.dtype, list(tensor.shape), const_value=data)
            self.graph.register_initializer(value)
            self._constants[key] = Symbol(self, value, tensor.dtype)
        return self._constants[key]


def _elementwise(kind: str) -> Callable[..., "Symbol"]:
    def method(self: "Symbol", *others: "Symbol | float") -> "Symbol":
        return self.node(kind, *(x if isinstance(x, Symbol) else self.scalar(x) for x in others))

    return method


def _reduction(kind: str) -> Callable[..., "Symbol"]:
    def method(self: "Symbol", dim: int, keepdim: bool) -> "Symbol":
        return self.node(kind, torch.tensor([dim]), keepdims=int(keepdim))

    return method


class Symbol:
    def __init__(self, nodes: Nodes, value: ir.Value, dtype: torch.dtype) -> None:
        self.nodes, self.value, self.dtype = nodes, value, dtype

    def node(
        self, kind: str, *others: "Symbol | Tensor | None", dtype: Any = None, **attributes: Any
    ) -> "Symbol":
        """A node whose first input is this one. Its result has this one's dtype, unless given."""
        result = self._add(kind, others, attributes).outputs[0]
        return Symbol(self.nodes, result, dtype or self.dtype)

    def _add(
        self, kind: str, others: Sequence[Any], attributes: dict[str, Any], outputs: int = 1
    ) -> ir.Node:
        symbols = (self.nodes.constant(x) if isinstance(x, Tensor) else x for x in others)
        inputs = [self.value, *(None if symbol is None else symbol.value for symbol in symbols)]
        domain, _, name = kind.rpartition(".")
        self.nodes.written.append(
            node := ir.node(name, inputs, attributes, domain=domain, num_outputs=outputs)
        )
        return node

    def to(self, dtype: torch.dtype, kind: str = "Cast") -> "Symbol":
        return self.node(kind, dtype=dtype, to=_TYPES[dtype].value)

    def scalar(self, number: float) -> "Symbol":
        return self.nodes.constant(torch.tensor(number, dtype=self.dtype))

    def __len__(self) -> int:
        """Only a constant has one."""
        assert self.value.const_value is not None
        return self.value.const_value.shape.numpy()[0]

    @property
    def mT(self) -> "Symbol":  # of four dimensions
        return self.node("Transpose", perm=[0, 1, 3, 2])

    def softmax(self, dim: int) -> "Symbol":
        return self.node("Softmax", axis=dim)

    def clamp(self, min: float | None = None, max: float | None = None) -> "Symbol":
        return self.node("Clip", *(None if x is None else self.scalar(x) for x in (min, max)))

    def index_select(self, dim: int, index: "Symbol") -> "Symbol":
        return self.node("Gather", index, axis=dim)

    def scatter(self, dim: int, index: "Symbol", source: "Symbol") -> "Symbol":
        return self.node("ScatterElements", index, source, axis=dim)

    def reshape(self, *shape: int) -> "Symbol":
        return self.node("Reshape", torch.tensor(shape))

    def split_with_sizes(self, sizes: list[int], dim: int) -> list["Symbol"]:
        node = self._add("Split", [torch.tensor(sizes)], {"axis": dim}, len(sizes))
        return [Symbol(self.nodes, part, self.dtype) for part in node.outputs]

    @classmethod
    def __torch_function__(
        cls, func: object, _types: object, args: Any = (), kwargs: object = None
    ) -> "Symbol":
        if func is not torch.cat:
            return NotImplemented
        (first, *others), dim = args
        return first.node("Concat", *others, axis=dim) if others else first

    __add__, __sub__, __mul__, __truediv__ = map(_elementwise, ("Add", "Sub", "Mul", "Div"))
    __matmul__, maximum, minimum = map(_elementwise, ("MatMul", "Max", "Min"))
    abs, floor, round, tanh = map(_elementwise, ("Abs", "Floor", "Round", "Tanh"))
    relu, sigmoid = map(_elementwise, ("Relu", "Sigmoid"))
    amin, amax, logsumexp = map(_reduction, ("ReduceMin", "ReduceMax", "ReduceLogSumExp"))
    bfloat16, byte = (partialmethod(to, torch.bfloat16), partialmethod(to, torch.uint8))
    float = partialmethod(to, torch.float32)


@lowered.normalised.register
def _normalised(x: Symbol, gain: Symbol, epsilon: float) -> Symbol:
    return x.node("RMSNormalization", gain, epsilon=epsilon)


@lowered.dequantized.register
def _dequantized(codes: Symbol, scales: Symbol) -> Symbol:
    """onnxruntime would do a cast once, and keep the floats."""
    return codes.node("DequantizeLinear", scales.reshape(-1), axis=0, dtype=torch.float32)


@lowered.rounded.register
def _rounded(x: Symbol, factor: float) -> Symbol:
    zero = torch.tensor(ZERO_POINT, dtype=torch.uint8)
    return x.node("QuantizeLinear", x.scalar(1 / factor), zero, dtype=torch.uint8)


@lowered.reflection.register
def _reflection(x: Symbol, rows: Symbol) -> Symbol:
    return x.node("Gemm", rows, transB=1).node("Gemm", rows, x, alpha=-2.0)


@lowered.summed.register
def _summed(first: Symbol, *others: Symbol) -> Symbol:
    return first.node("Sum", *others)


def _for_each_grid(block: list[list[float]]) -> Tensor:
    return torch.block_diag(*[torch.tensor(block)] * 4)


@lowered_cache.grid_bytes.register
def _grid_bytes(grids: Symbol) -> Symbol:
    bits = grids.bfloat16().to(torch.uint16, "BitCast").float()
    bits_and_top = bits.node("MatMul", _for_each_grid([[1, 1 / 256]])).floor()
    return bits_and_top.node("MatMul", _for_each_grid([[1.0, 0], [-256, 1]]))


@lowered_cache.grid_values.register
def _grid_values(columns: Symbol) -> Symbol:
    bits = columns.nodes.constant(_for_each_grid([[1.0, 256]])) @ columns
    return bits.to(torch.uint16).to(torch.bfloat16, "BitCast").float()
