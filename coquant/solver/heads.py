"""Transforms for keys and values. A head is narrow, so each gets one dense orthogonal matrix."""

import torch
from torch import Tensor

from coquant.solver.subspace import objective_matrix, top_eigenvectors


def solve_head_basis(
    vectors: Tensor,
    readers: Tensor,
    high: int,
    generator: torch.Generator,
    *,
    objective: str,
    rotate: bool,
    mix: bool,
) -> Tensor:
    """`[width, width]`, with the high subspace in the last columns. `vectors` is the moment of
    the keys or values; `readers` that of the queries or of the output weight."""
    width = len(vectors)
    matrix = objective_matrix(vectors, readers, objective)
    basis = torch.eye(width, device=matrix.device)
    if high and rotate:
        basis = top_eigenvectors(matrix, width, generator)
    elif high:
        basis = basis[:, matrix.diag().argsort(stable=True)]
    if mix:
        sizes = (width - high, high)
        rotations = [torch.linalg.qr(torch.randn(n, n, generator=generator)).Q for n in sizes]
        basis = basis @ torch.block_diag(*rotations).to(basis)
    return basis
