"""Writes lowered operators as core ATen. Weights stay packed, and the graph unpacks them."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.fx import Node

from coquant._compat.pytorch import core_decompositions
from coquant.exports.editable import EditableProgram
from coquant.exports.portable.lowered import LoweredOperator, Matrix, Value
from coquant.exports.portable.partitioning import MARK, partition
from coquant.formats.packing import unpack
from coquant.passes.editing import calls, replace


def lower(editable: EditableProgram) -> None:
    CoreAten(editable).expand(partition(editable, core_decompositions()))


class CoreAten:
    def __init__(self, editable: EditableProgram) -> None:
        self.editable, self.decompositions = editable, core_decompositions()

    def expand(self, operators: list[LoweredOperator], mark: object = MARK) -> None:
        for node in calls(self.editable.module, mark):
            inputs, number, *_ = node.args
            with self.editable.graph.inserting_before(node):
                replace(node, operators[number].write(self, *inputs))

    def call(self, formula: Callable[..., object], *args: object) -> Value:
        return self.editable.inline(formula, *args, decompositions=self.decompositions)

    def product(self, codes: Node, spans: Node, matrices: list[Matrix], scales: Tensor) -> Node:
        levels = [self.call(unpack, *matrix) for matrix in matrices]
        return self.call(_product, codes, spans, levels, scales)


def _product(codes: Tensor, spans: Tensor, levels: list[Tensor], scales: Tensor) -> Tensor:
    return codes @ (levels[0] if len(levels) == 1 else torch.cat(levels)).T * scales * spans
