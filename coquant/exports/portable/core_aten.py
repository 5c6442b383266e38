"""Writes pieces as core ATen. Weights stay packed, and the graph unpacks them."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.fx import Node

from coquant._compat.pytorch import core_decompositions
from coquant.exports.draft import Draft
from coquant.exports.portable.outlining import PIECE, outline
from coquant.exports.portable.pieces import Matrix, Piece, Value
from coquant.formats.packing import unpack
from coquant.passes.editing import calls, replace


def lower(draft: Draft) -> None:
    CoreAten(draft).expand(outline(draft, core_decompositions()))


class CoreAten:
    def __init__(self, draft: Draft) -> None:
        self.draft, self.decompositions = draft, core_decompositions()

    def expand(self, pieces: list[Piece], mark: object = PIECE) -> None:
        for node in calls(self.draft.module, mark):
            inputs, number, *_ = node.args
            with self.draft.graph.inserting_before(node):
                replace(node, pieces[number].write(self, *inputs))

    def call(self, formula: Callable[..., object], *args: object) -> Value:
        return self.draft.inline(formula, *args, decompositions=self.decompositions)

    def product(self, codes: Node, spans: Node, matrices: list[Matrix], scales: Tensor) -> Node:
        levels = [self.call(unpack, *matrix) for matrix in matrices]
        return self.call(_product, codes, spans, levels, scales)


def _product(codes: Tensor, spans: Tensor, levels: list[Tensor], scales: Tensor) -> Tensor:
    return codes @ (levels[0] if len(levels) == 1 else torch.cat(levels)).T * scales * spans
