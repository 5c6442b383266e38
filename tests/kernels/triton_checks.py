"""Every Triton kernel against the reference. test_triton.py runs this in Triton's interpreter,
and on a GPU where there is one."""

import os

import pytest
import torch

from cases import check_attention, check_product, check_quantizer, to
from coquant.kernels.triton import operators
from helpers import random_transform

DEVICE = "cpu" if os.environ.get("TRITON_INTERPRET") == "1" else "cuda"


@pytest.mark.parametrize(
    "width, site, bits",
    [
        (9, (0, 0, False, False), (3, 8, 1.0)),
        (97, (12, 12, False, True), (4, 8, 0.9)),
        (576, (72, 20, True, True), (4, 6, 0.9)),
        (2304, (256, 0, True, True), (8, 8, 1.0)),
    ],
)
def test_quantizer(width, site, bits):
    check_quantizer(operators, torch.randn(2, 1, width).half(), site, bits, device=DEVICE)


@pytest.mark.parametrize("prologue", [(torch.randn(2, 70),), (None, torch.randn(70), 1e-5)])
def test_prologues(prologue):
    check_quantizer(operators, torch.randn(2, 70), (8, 4), prologue=prologue, device=DEVICE)


def test_nan_stays_in_its_token():
    x = torch.randn(2, 40)
    x[0, 3] = torch.nan
    _, scales = operators.project_quantize(*to(DEVICE, (x, *random_transform(40, 8, 4), 4, 8, 0.9)))
    assert scales[0].isnan().all() and scales[1].isfinite().all()


@pytest.mark.parametrize("bits", [4, 6, 8])
@pytest.mark.parametrize("tokens, high", [(1, 21), (5, 0), (70, 21)])
def test_product(bits, tokens, high):
    check_product(operators, tokens, 150, high, [17, 70], bits, 127, device=DEVICE)


@pytest.mark.parametrize(
    "sizes, options",
    [
        ((1, 70), {}),
        ((1, 40, 13, 2), {"mask": "bool", "softcap": 3.0}),
        ((3, 3, 80, 0), {"causal": True, "bits": 6}),
        ((2, 33), {"mask": "float", "group": 1}),
        ((2, 33), {"mask": "bool", "sinks": True}),
    ],
)
def test_attention(sizes, options):
    check_attention(operators, *sizes, device=DEVICE, **options)
