"""The `gguf` package's dequantizer is the reference for every type's bytes."""

import gguf
import pytest
import torch

from coquant.formats.ggml import TYPES
from coquant.solver.grouped import GroupRounder
from coquant.solver.noise import GGML_NOISE


def dequantized(data, name):
    return torch.from_numpy(gguf.dequantize(data.numpy(), gguf.GGMLQuantizationType[name]))


def correlated(rows, width):
    mixed = torch.randn(rows, width) * torch.arange(1, width + 1) ** -0.5
    return mixed @ torch.linalg.qr(torch.randn(width, width)).Q * torch.rand(width).mul(2).exp()


@pytest.mark.parametrize("name", TYPES)
def test_the_bytes_hold_the_weights_that_rounding_reckoned_with(name):
    w = 0.02 * torch.randn(24, 512)
    w[0], w[1], w[2, :32], w[3, 40], w[4] = 0, 0.5, 0, -3, 1e-9 * w[4]
    w[5] = w[5].abs()
    x = correlated(900, 512)
    data, values = GroupRounder(x.T @ x)(w, TYPES[name])
    torch.testing.assert_close(dequantized(data, name), values, rtol=1e-5, atol=1e-6)
    assert not values[0].any()
    assert ((values - w).norm(dim=1) <= 0.6 * w.norm(dim=1) + 1e-8).all()


@pytest.mark.parametrize("name", TYPES)
def test_the_budget_knows_each_types_noise(name):
    w = 0.02 * torch.randn(128, 512)
    values = dequantized(GroupRounder(None)(w, TYPES[name])[0], name)
    assert (values - w).square().sum() / w.square().sum() == pytest.approx(GGML_NOISE[name], 0.04)


@pytest.mark.parametrize("name", ["Q2_K", "IQ4_XS", "Q5_0", "Q6_K"])
def test_passing_errors_on_lowers_the_outputs_error(name):
    x, w = correlated(3000, 768), 0.02 * torch.randn(32, 768)
    hessians = x.T @ x, (x.T @ x).diag().diag()
    ours, weighted = ((x @ (GroupRounder(h)(w, TYPES[name])[1] - w).T).norm() for h in hessians)
    assert ours < 0.85 * weighted
