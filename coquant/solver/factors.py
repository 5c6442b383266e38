"""Factorises a Hessian as `U D Uᵀ`, which is all that GPTQ needs of it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

DAMPING = 0.05  # of the diagonal's median, since one massive channel ruins the mean
_PANEL = 512


class Factors(NamedTuple):
    upper: Tensor  # `U`, whose diagonal is one
    variances: Tensor  # `D`: of each input, given the inputs after it


def sampling_damping(width: int, tokens: int) -> float:
    """A Hessian's small eigenvalues are mostly chance, the more so the fewer tokens it has for
    each input. Error that is steered into them comes back on other text."""
    return min(max(math.sqrt(width / max(tokens, 1)), DAMPING), 1.0)


def factorise(hessian: Tensor, order: Tensor, damping: float) -> Factors:
    """With the inputs in `order`, where the number after the last input stands for padding. It
    damps further until the factorisation succeeds, as repetitive data may need."""
    diagonal, backwards = hessian.diag(), order.flip(0)
    padding = (backwards == len(hessian)).nonzero()[:, 0]
    backwards[padding] = 0
    typical = max(float(diagonal.median()), 1e-6 * float(diagonal.mean())) or 1.0
    for attempt in range(12):
        damped = hessian[backwards[:, None], backwards]
        damped.index_fill_(0, padding, 0).index_fill_(1, padding, 0)
        damped.diagonal().add_(damping * typical * 10**attempt)
        if _cholesky_in_place(damped):
            roots = damped.diag()
            return Factors(damped.div_(roots).flip(0, 1), roots.square().flip(0))
    raise ValueError("the activations' moments are not a valid covariance")


def _cholesky_in_place(matrix: Tensor) -> bool:
    """Whether it succeeded. By panels, nearly all of the work is in large products, which run
    faster than LAPACK's own loop, and no copy is made."""
    for start in range(0, len(matrix), _PANEL):
        panel, below = slice(start, start + _PANEL), slice(start + _PANEL, None)
        matrix[start:, panel].addmm_(matrix[start:, :start], matrix[panel, :start].T, alpha=-1)
        corner, failed = torch.linalg.cholesky_ex(matrix[panel, panel])
        if failed:
            return False
        matrix[panel, panel] = corner
        matrix[panel, below] = 0
        rest = matrix[below, panel]
        rest.copy_(torch.linalg.solve_triangular(corner.T, rest, upper=True, left=False))
    return True


def making_up(factor: Tensor, passed: Tensor) -> Tensor:
    """The shift of some inputs' weights that best cancels the errors passed on to them."""
    return torch.linalg.solve_triangular(factor.T, passed, upper=False)
