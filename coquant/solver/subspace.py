"""Chooses the high subspace, and the reflector that moves it onto coordinate axes."""

import torch
from torch import Tensor


def objective_matrix(activations: Tensor, weights: Tensor, objective: str) -> Tensor:
    """`M`, whose top eigenvectors span the best high subspace. Given the two moments' diagonals,
    it returns `M`'s diagonal."""

    def unit(moment: Tensor) -> Tensor:
        trace = moment.trace() if moment.dim() == 2 else moment.sum()
        return moment / trace.clamp(min=1e-30)

    if objective == "joint":
        return unit(activations).add_(unit(weights))
    return unit(activations if objective == "activation" else weights)


def top_eigenvectors(matrix: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """`[width, count]`, the largest last."""
    width = len(matrix)
    if width <= max(1024, 16 * count):
        return _eigenvectors(matrix)[:, width - count :]
    # A few vectors of a wide matrix: subspace iteration is far cheaper than a full decomposition.
    span = torch.randn(width, 2 * count, generator=generator).to(matrix)
    for _ in range(10):
        span = torch.linalg.qr(matrix @ span).Q
    return span @ _eigenvectors(span.T @ matrix @ span)[:, count:]


def principal_directions(rows: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Roughly the top eigenvectors of `rowsᵀ rows`, which is never formed; the largest last."""
    span = torch.randn(len(rows), count, generator=generator).to(rows)
    for _ in range(2):
        directions = torch.linalg.qr(rows.T @ span).Q
        span = rows @ directions
    return directions @ _eigenvectors(span.T @ span)


def _eigenvectors(matrix: Tensor) -> Tensor:
    try:
        return torch.linalg.eigh(matrix).eigenvectors
    except (torch.linalg.LinAlgError, NotImplementedError):
        # float32 may not converge on many equal eigenvalues, and Apple's GPUs have no such solver.
        exact = torch.linalg.eigh(matrix.cpu().double()).eigenvectors
        return exact.to(matrix.dtype).to(matrix.device)


def reflector_onto(span: Tensor, first: int) -> Tensor:
    """Orthonormal `Q [rank, width]`, such that `I - 2 QᵀQ` swaps the columns of `span` with the
    axes from `first` on."""
    rank = span.shape[1]
    exact = span.cpu().double()  # not every device has float64
    left, cosines, right = torch.linalg.svd(exact[first : first + rank])
    z = exact @ right.T @ left.T
    z[first : first + rank].diagonal().add_(1)
    inverse_root = left * (2 + 2 * cosines).rsqrt() @ left.T  # of ZᵀZ
    return (z @ inverse_root).T.float().to(span.device)


def round_reflector(q: Tensor, first: int) -> tuple[Tensor, Tensor]:
    """int8 codes, and each row's scale and pivot."""
    pivots = q.diagonal(first).clone()
    rest = q.clone()
    rest.diagonal(first).zero_()
    scales = rest.abs().amax(1).clamp(min=1e-12) / 127
    codes = (rest / scales[:, None]).round().to(torch.int8).contiguous()
    return codes, torch.stack([scales, pivots])
