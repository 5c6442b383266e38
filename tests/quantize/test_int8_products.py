"""Calibration's int8 products, against float64. They start at a width of 512."""

import copy

import pytest
import torch
from torch import nn
from transformers.pytorch_utils import Conv1D

import coquant
from coquant.kernels.int8_rows import Int8Weight
from coquant.models import int8_linears as module
from coquant.models.int8_linears import int8_linears
from coquant.quantize.capture.moments import Moments
from helpers import distance, logits, quantized, tiny


def with_outliers(rows, width):
    """Real activations have a few channels that are a hundred times the rest."""
    x = torch.randn(rows, width)
    x[:, [3, width - 2]] *= 100
    return x


@pytest.mark.parametrize("outputs, width", [(512, 512), (531, 577), (1, 1100)])
def test_each_entry_is_within_a_few_percent_of_its_rows_lengths(outputs, width):
    x, weight, bias = with_outliers(37, width), torch.randn(outputs, width), torch.randn(outputs)
    error = Int8Weight.of(weight)(x, bias) - (x.double() @ weight.double().T + bias)
    typical = torch.outer(x.norm(dim=1), weight.norm(dim=1)) / width**0.5
    assert 0 < (error / typical).abs().max() < 0.06


@pytest.mark.parametrize("layer", [lambda: nn.Linear(520, 600), lambda: Conv1D(600, 520)])
def test_a_linear_keeps_its_values_and_gradients_and_is_put_back(layer):
    layer, x, slope = layer(), torch.randn(2, 9, 520, requires_grad=True), torch.randn(2, 9, 600)
    nn.init.normal_(layer.bias)

    def both():
        return (y := layer(x)).detach(), *torch.autograd.grad(y, x, slope)

    exact = both()
    with int8_linears(layer):
        assert all(1e-4 < distance(*pair) < 0.02 for pair in zip(both(), exact, strict=True))
    assert "forward" not in vars(layer) and all(map(torch.equal, both(), exact))


def test_a_linear_with_a_forward_of_its_own_is_left_alone():
    class Doubling(nn.Linear):
        def forward(self, x):
            return 2 * super().forward(x)

    layer, x = Doubling(512, 512), torch.randn(3, 512)
    exact = layer(x)
    with int8_linears(layer):
        assert torch.equal(layer(x), exact)


def test_without_memory_for_the_copy_it_says_so_and_stays_in_float(monkeypatch):
    monkeypatch.setattr(module, "available_memory", lambda: 1000)
    layer, x = nn.Linear(512, 512), torch.randn(3, 512)
    exact = layer(x)
    with pytest.warns(UserWarning, match="float ones are used"), int8_linears(layer):
        assert torch.equal(layer(x), exact)


def test_a_quiet_channels_moments_survive_beside_a_massive_one():
    x, moments = with_outliers(1700, 800) + 5, Moments((800,), torch.device("cpu"))
    for part in x.split([600, 1000, 100]):  # the last is too short for int8
        moments.add(part)
    exact = x.double().T.cov(correction=0)
    scale = torch.outer(exact.diag(), exact.diag()).sqrt()
    assert ((moments.about(moments.mean) - exact) / scale).abs().max() < 0.005


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_wide_model_loses_no_more_for_them(dtype, monkeypatch):
    settings = {"hidden_size": 512, "intermediate_size": 512, "num_hidden_layers": 1}
    model = tiny(**settings, initializer_range=0.03).to(dtype)
    before, data = copy.deepcopy(model), torch.randint(211, (8, 128))
    coquant.calibrate(model, samples=2, seq_len=8)
    assert torch.equal(logits(model), logits(before))
    fast = logits(quantized(model, data=data, bits=4))
    monkeypatch.setattr("coquant.kernels.int8_rows.NARROWEST", 10**6)
    slow = logits(quantized(model, data=data, bits=4))
    assert not torch.equal(fast, slow)
    assert distance(fast, logits(model)) < 1.05 * distance(slow, logits(model))
