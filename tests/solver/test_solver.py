import pytest
import torch

from coquant.formats.levels import weight_levels
from coquant.solver.costs import _energies_left
from coquant.solver.factors import _cholesky_in_place, sampling_damping
from coquant.solver.gptq import Rounder
from coquant.solver.noise import best_clip, expected_error
from coquant.solver.subspace import objective_matrix, reflector_onto, top_eigenvectors
from coquant.solver.transform import solve_transform, transformed_moment


def correlated(rows, width, decay=0.7):
    rotation = torch.linalg.qr(torch.randn(width, width)).Q
    return torch.randn(rows, width) * torch.arange(1, width + 1) ** -decay @ rotation


def random_span(width, rank):
    return torch.linalg.qr(torch.randn(width, rank)).Q


@pytest.mark.parametrize("objective", ["joint", "activation", "weight"])
def test_the_transform_puts_the_best_subspace_last(objective):
    x, w = correlated(400, 48), correlated(100, 48)
    moments = x.T @ x, w.T @ w
    shares = {"joint": (1, 1), "activation": (1, 0), "weight": (0, 1)}[objective]
    m = sum(share * moment / moment.trace() for share, moment in zip(shares, moments, strict=True))
    channels = torch.stack([torch.zeros(48), torch.ones(48)])
    transform = solve_transform(
        *moments,
        channels,
        high=6,
        rank=6,
        objective=objective,
        mixing=True,
        balance_rounds=0,
        generator=torch.Generator(),
    )
    chosen = torch.linalg.qr(transform.linear_part(torch.eye(48))[:, -6:]).Q
    rivals = [random_span(48, 6) for _ in range(100)] + [
        torch.linalg.eigh(a)[1][:, -6:] for a in (*moments, m)
    ]
    best = max((p.T @ m @ p).trace() for p in rivals)
    assert (chosen.T @ m @ chosen).trace() >= best * 0.999  # the reflector is rounded to int8
    z = transform.project(x)
    torch.testing.assert_close(
        transformed_moment(transform, moments[0]), z.T @ z, rtol=1e-3, atol=1e-3
    )


def test_the_error_model_ranks_subspaces_as_measurement_does():
    def rounded(t, bits):
        step = t.abs().amax(1, keepdim=True) / (2 ** (bits - 1) - 1)
        return (t / step).round() * step

    x, w = correlated(1000, 64), correlated(400, 64)
    best = torch.linalg.eigh(objective_matrix(x.T @ x, w.T @ w, "joint"))[1].flip(1)
    predicted, measured = [], []
    for noise in (0, 0.05, 0.1, 0.2, 10):
        basis = torch.linalg.qr(best + noise * torch.randn(64, 64)).Q
        parts = [(basis[:, :8] @ random_span(8, 8), 8), (basis[:, 8:] @ random_span(56, 56), 4)]
        energies = [
            (float((x @ p).square().sum()), float((w @ p).square().sum()), p.shape[1], b, b)
            for p, b in parts
        ]
        predicted.append(sum(expected_error(*energy) for energy in energies))
        measured.append(
            (sum(rounded(x @ p, b) @ rounded(w @ p, b).T for p, b in parts) - x @ w.T)
            .square()
            .sum()
        )
    assert torch.equal(torch.tensor(predicted).argsort(), torch.stack(measured).argsort())


def test_the_reflector_moves_a_span_onto_its_axes():
    for span in (random_span(30, 4), torch.eye(30)[:, :4], torch.eye(30)[:, 20:24]):
        q = reflector_onto(span, 20)
        axes = (torch.eye(30) - 2 * q.T @ q)[:, 20:24]
        torch.testing.assert_close(axes @ axes.T, span @ span.T)


def test_subspace_iteration_agrees_with_a_full_decomposition():
    x = correlated(2000, 1100, 0.5)
    m = x.T @ x
    span = top_eigenvectors(m, 16, torch.Generator())
    assert (span.T @ m @ span).trace() > 0.999 * torch.linalg.eigvalsh(m)[-16:].sum()


def test_rounding_is_the_textbook_gptq():
    x, w = correlated(600, 150), torch.randn(40, 150)
    hessian, grid = x.T @ x, weight_levels(4).double()
    _, _, scales, values = Rounder(hessian, 150)(w, 4, 8)
    levels = (values / scales[0, :, None]).round()
    inverse = torch.linalg.inv(hessian.double() + 0.05 * hessian.diag().median() * torch.eye(150))
    rest, expected = w.double() / scales[0, :, None], torch.empty(40, 150)
    for j in hessian.diag().argsort(descending=True):
        expected[:, j] = grid[(rest[:, j, None] - grid).abs().argmin(1)]
        rest -= torch.outer(rest[:, j] - expected[:, j], inverse[j] / inverse[j, j])
        inverse = inverse - torch.outer(inverse[j], inverse[j] / inverse[j, j])
    assert (levels == expected).all(1).float().mean() > 0.9  # one near-tie changes a whole row


@pytest.mark.parametrize("bits", range(2, 8))
def test_gptq_beats_nearest_rounding_on_the_allowed_levels(bits):
    x, w = correlated(600, 96), torch.randn(64, 96)
    errors = []
    for hessian in (x.T @ x, None):
        _, _, scales, values = Rounder(hessian, 84)(w, bits, 8)
        assert torch.isin((values[:, :84] / scales[0, :, None]).round(), weight_levels(bits)).all()
        errors.append((x @ (values - w).T).norm())
    assert errors[0] < 0.8 * errors[1]


def test_damping_by_the_data_lowers_the_error_on_unseen_inputs():
    width, tokens = 256, 400
    spread = torch.linalg.qr(torch.randn(width, width)).Q * torch.linspace(0.5, 1.5, width)
    seen, w = torch.randn(tokens, width) @ spread.T, torch.randn(64, width)

    def true_error(*damping):
        rounded = Rounder(seen.T @ seen, width, *damping)(w, 4, 8).values
        return ((rounded - w) @ spread).square().sum()

    assert true_error(sampling_damping(width, tokens)) < 0.85 * true_error()


@pytest.mark.parametrize(
    "hessian", [torch.ones(64, 64), torch.zeros(64, 64), torch.ones(64, 64) - 0.3 * torch.eye(64)]
)
def test_a_hessian_that_cannot_be_factorised_as_it_is(hessian):
    w = torch.randn(16, 64)
    assert (Rounder(hessian, 56)(w, 4, 8).values - w).norm() < 0.2 * w.norm()


@pytest.mark.parametrize("width", [512, 8192])
def test_the_clip_is_near_the_best(width):
    x = torch.randn(2**20 // width, width)

    def error(clip):
        least, span = x.amin(1, keepdim=True) * clip, (x.amax(1) - x.amin(1))[:, None] * clip
        return (
            ((((x - least) / span * 15).round().clamp(0, 15) / 15 * span + least) - x)
            .square()
            .mean()
        )

    assert error(best_clip(width, 4)) < 1.03 * min(map(error, torch.linspace(0.5, 1, 26)))


def test_the_factorisation_by_panels_is_lapacks():
    x = correlated(1500, 1100, 0.3)
    matrix = x.T @ x
    exact = torch.linalg.cholesky(matrix.double())
    broken = matrix.clone()
    broken[-1, -1] = 0
    assert _cholesky_in_place(matrix) and not _cholesky_in_place(broken)
    torch.testing.assert_close(matrix.double(), exact, rtol=0, atol=1e-4)


def test_the_energy_that_each_rank_of_reflector_leaves():
    rows, directions, ranks = correlated(90, 40), random_span(40, 16), [0, 1, 4, 16]
    left = [rows - rows @ directions[:, :rank] @ directions[:, :rank].T for rank in ranks]
    expected = torch.stack(left).square().sum(1)
    torch.testing.assert_close(_energies_left(rows, directions, ranks), expected)
