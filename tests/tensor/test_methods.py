"""Every method of a tensor gives what it gives for the dequantized weight, or refuses."""

import copy
import pickle
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import save_file

ABOUT_MEMORY = {"const_data_ptr", "data_ptr", "new", "new_empty", "to_mkldnn", "untyped_storage"}
PUBLIC = [name for name in dir(torch.Tensor) if name[0] != "_" and name not in ABOUT_MEMORY]
OPERATORS = ["__getitem__", "__setitem__", "__matmul__", "__rmatmul__", "__imul__", "__iadd__"]


@pytest.fixture
def weight(packed_llama):
    return copy.deepcopy(packed_llama.model.layers[0].self_attn.k_proj.weight)


def argument_lists(floats):
    rows, other = torch.tensor([1, -3]), floats + 1
    simple = [(), (2.0,), (1,), (0, 1), (0, 1, 2), (torch.float16,), ("cpu",), ((16, 128),)]
    return simple + [(rows,), (0, rows.abs()), (other,), (other, other), (floats > 0, 1.0)]


def assert_same(got, expected):
    if isinstance(expected, tuple | list) and any(map(torch.is_tensor, expected)):
        for pair in zip(got, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, torch.Tensor):
        values = got if type(got) is torch.Tensor else got.dequantize()
        torch.testing.assert_close(values, expected.detach(), rtol=1e-3, atol=1e-5, equal_nan=True)
    else:
        assert np.array_equal(got, expected)


@pytest.mark.filterwarnings("ignore")
@torch.no_grad()
def test_every_method_works_or_refuses_and_changes_nothing(weight):
    floats, worked = weight.dequantize(), set()

    def call(tensor, name, arguments):
        torch.manual_seed(0)
        found = getattr(tensor, name)
        return found(*copy.deepcopy(arguments)) if callable(found) else found

    for name in PUBLIC + OPERATORS:
        for arguments in argument_lists(floats) if callable(getattr(torch.Tensor, name)) else [()]:
            plain = torch.nn.Parameter(floats.clone(), requires_grad=False)
            try:
                expected = call(plain, name, arguments)
            except Exception:
                continue  # not this method's arguments
            packed = copy.deepcopy(weight)
            try:
                got = call(packed, name, arguments)
            except (ValueError, TypeError) as refusal:
                assert "packed by coquant" in str(refusal) or "stand for floats" in str(refusal)
                assert torch.equal(packed.dequantize(), floats), name
            else:
                assert_same(got, expected)
                assert_same(packed.dequantize(), plain.data)
                worked.add(name)
    assert len(worked) > 300 and {"T", "norm", "numpy", "div_", "__matmul__"} < worked


def test_scaling_by_row_scales_the_outputs_and_no_copy(weight):
    x, factors = torch.randn(5, 64), torch.randn(32, 1)
    before, copies = F.linear(x, weight), [weight.clone(), weight.half(), copy.deepcopy(weight)]
    weight.data *= factors
    torch.testing.assert_close(F.linear(x, weight), before * factors.T)
    for other in copies:
        assert torch.equal(F.linear(x, other.float()), before)


@pytest.mark.parametrize(
    "write",
    [
        lambda weight: weight.data[0].zero_(),
        lambda weight: weight.T.mul_(2),
        lambda weight: weight.view(-1)[:4].fill_(1),
        lambda weight: weight.mul_(torch.rand(64)),
        lambda weight: weight.data.copy_(weight.clone()),
        lambda weight: setattr(weight, "data", weight * 2),
        lambda weight: torch.add(weight, 1, out=weight),
        lambda weight: torch.nn.init.normal_(weight),
    ],
)
def test_no_write_vanishes_into_a_copy(weight, write):
    before = weight.dequantize()
    with pytest.raises(ValueError, match="cannot be changed"):
        write(weight)
    assert torch.equal(weight.dequantize(), before)


def test_a_shared_weight_is_shared_with_whoever_receives_it(weight):
    received = pickle.loads(ForkingPickler.dumps(weight.share_memory_()))
    before = received.dequantize()
    weight.mul_(2)
    assert weight.is_shared() and torch.equal(received.dequantize(), 2 * before)


def test_safetensors_is_told_the_way_out(weight, tmp_path):
    with pytest.raises(ValueError, match="save_pretrained"):
        save_file({"weight": weight}, tmp_path / "weights")
