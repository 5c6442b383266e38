"""Turns an edited graph back into an exported program."""

import torch
from torch import SymInt, Tensor
from torch.export import Dim, ExportedProgram
from torch.fx import GraphModule

from coquant._compat.pytorch import tree_leaves
from coquant.structure.parts import Batch


def export_again(module: GraphModule, original: ExportedProgram, example: Batch) -> ExportedProgram:
    """An edited `original.module()` as a program with the same dynamic dimensions, holding only
    the tensors that it still reads."""
    args, kwargs = original.example_inputs or example
    shapes = torch.export.ShapesCollection()
    placeholders = module.graph.find_nodes(op="placeholder")
    for tensor, node in zip(tree_leaves((args, kwargs)), placeholders, strict=True):
        if isinstance(tensor, Tensor):
            sizes = node.meta["val"].shape
            shapes[tensor] = {
                i: _dimension(s, original) for i, s in enumerate(sizes) if not isinstance(s, int)
            }
    lean = GraphModule(module, module.graph)
    return torch.export.export(
        lean, args, kwargs, dynamic_shapes=shapes.dynamic_shapes(lean, args, kwargs)
    )


def _dimension(size: SymInt, program: ExportedProgram) -> object:
    bounds = program.range_constraints.get(size.node.expr)
    bounded = bounds is not None and bounds.upper.is_Integer
    return Dim.AUTO(max=int(bounds.upper)) if bounded else Dim.AUTO  # type: ignore[union-attr]
