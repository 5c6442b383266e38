from itertools import product

import numpy as np
import pytest
import torch

from coquant.formats.levels import STORED_WIDTHS
from coquant.quantize.budget.plan import SitePlan
from coquant.quantize.capture.observer import SiteStatistics
from coquant.quantize.sites import SiteProblem, SiteSolver
from coquant.recipes import RECIPES
from coquant.solver.budget import Menu, allocate
from coquant.solver.costs import Profile
from coquant.solver.curvature import Curvature, Feedback
from coquant.solver.gptq import Rounder
from coquant.solver.noise import WEIGHT_NOISE


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def decaying(tokens, width, power, seed):
    """Rows whose spectrum falls as a power law, along directions that no channel favours."""
    generator = seeded(seed)
    basis = torch.linalg.qr(torch.randn(width, width, generator=generator)).Q
    spread = torch.arange(1, width + 1) ** (-power / 2)
    return torch.randn(tokens, width, generator=generator) * spread @ basis


@pytest.mark.parametrize("resources", [1, 2])
@pytest.mark.parametrize("seed", range(4))
def test_an_allocation_keeps_its_limits_and_is_near_the_best(seed, resources):
    random, widths = np.random.default_rng(seed), np.arange(2, 9, 0.5)
    menus = [
        Menu(
            random.lognormal(0, 2) * 3.5**-widths,
            np.stack([widths * random.integers(1, 4) for _ in range(resources)], 1),
        )
        for _ in range(4)
    ]
    limits = sum(menu.usage[5] for menu in menus)

    def totals(choices):
        chosen = [(menu.costs[i], menu.usage[i]) for menu, i in zip(menus, choices, strict=True)]
        return sum(cost for cost, _ in chosen), sum(usage for _, usage in chosen)

    every = map(totals, product(range(len(widths)), repeat=4))
    best = min(cost for cost, usage in every if (usage <= limits).all())
    cost, usage = totals(allocate(menus, limits).choices)
    assert (usage <= limits).all() and best <= cost < 1.15 * best


def test_limits_that_nothing_meets_give_no_allocation():
    assert allocate([Menu(np.array([2.0, 1.0]), np.array([[3.0], [4.0]]))], [2.5]) is None


@pytest.mark.parametrize("bits", STORED_WIDTHS)
def test_the_noise_of_each_width_is_what_rounding_leaves(bits):
    w = torch.randn(64, 2048, generator=seeded())
    error = (Rounder(None, 2048)(w, bits, 8).values - w).square().mean()
    assert error == pytest.approx(WEIGHT_NOISE[bits], rel=0.25)


def test_a_group_is_shifted_as_the_dense_curvature_asks():
    generator = seeded()
    unique = torch.rand(24, generator=generator) + 0.2
    common = torch.randn(24, 3, generator=generator)
    dense, errors = unique.diag() + common @ common.T, torch.randn(4, 10, generator=generator)
    feedback = Feedback(Curvature(unique, common), torch.ones(24), 10)
    turns = feedback.turns(4)
    done, _ = next(turns)
    feedback.record(errors)
    index, shift = next(turns)
    rest = feedback.order[4:]
    expected = torch.linalg.solve(dense[rest][:, rest], dense[rest][:, done] @ errors)
    assert torch.equal(index, rest[:4])
    torch.testing.assert_close(shift, expected[:4], atol=1e-4, rtol=1e-4)
    assert sorted([*done.tolist(), *rest.tolist()]) == list(range(24))


def test_chance_leaves_no_common_curvature():
    gradients = torch.randn(2048, 96, generator=seeded()) * torch.linspace(0.1, 3, 96)
    curvature = Curvature.of_gradients(gradients, 32, seeded())
    assert curvature.common.shape[1] == 0
    torch.testing.assert_close(curvature.unique, gradients.square().mean(0), rtol=0.05, atol=0.05)


def solved_loss(x, w, gradients, plan, curvature):
    """Half the squared error that the loss's true curvature sees, from the weights alone."""
    statistics = SiteStatistics(x.shape[1], torch.device("cpu"))
    statistics.add(x)
    problem = SiteProblem({"w": w}, statistics, plan, {"w": curvature})
    error = SiteSolver(problem, RECIPES["w4a8"]).pack(torch.float32).weights["w"].dequantize() - w
    return float((gradients @ error @ x.T).square().mean() / 2)


def test_rounding_against_the_outputs_lowers_the_loss():
    x, w = decaying(1024, 128, 1, 0), torch.randn(192, 128, generator=seeded(1))
    gradients, plan = decaying(2048, 192, 1.5, 2), SitePlan(32, 0, 8, [(3, 4)])
    curvature = Curvature.of_gradients(gradients[:1024], 48, seeded())
    one_sided = Curvature.of_diagonal(curvature.diagonal)
    losses = [solved_loss(x, w, gradients[1024:], plan, own) for own in (curvature, one_sided)]
    assert losses[0] < 0.6 * losses[1]


def test_the_profile_predicts_what_solving_costs():
    """Up to one factor, which no choice depends on: it underrates GPTQ beyond its own rank."""
    x, w = decaying(4096, 256, 1, 0), torch.randn(128, 256, generator=seeded(1))
    gradients = torch.randn(1024, 128, generator=seeded(2)) * torch.linspace(0.5, 2, 128)
    curvature = Curvature.of_gradients(gradients, 32, seeded())
    profile, ratios = Profile.measure(x, [w], [curvature], [0, 16, 64], seeded()), []
    for high, rank, *widths in (
        (0, 0, 4, 8),
        (32, 0, 3, 5),
        (32, 16, 4, 8),
        (64, 64, 2, 4),
        (128, 16, 5, 6),
    ):
        noise = torch.tensor([WEIGHT_NOISE[bits] for bits in widths])
        measured = solved_loss(x, w, gradients, SitePlan(high, rank, 8, [tuple(widths)]), curvature)
        ratios.append(measured / float(profile.costs(high, rank).weights[0] @ noise))
    assert 0.4 < min(ratios) < max(ratios) < min(1, 1.5 * min(ratios))


def test_the_profile_ignores_the_units_of_channels():
    x, w = decaying(512, 64, 1, 0), torch.randn(32, 64, generator=seeded(1))
    units = torch.rand(64, generator=seeded(2)) * 5 + 0.2
    curvature = Curvature.of_diagonal(torch.ones(32))
    plain, scaled = (
        Profile.measure(x * own, [w / own], [curvature], [0, 8], seeded()).costs(16, 8)
        for own in (1, units)
    )
    torch.testing.assert_close(scaled, plain, rtol=1e-2, atol=0)
