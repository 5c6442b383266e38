"""transformers swaps in kernels from the hub as it loads a model. Here it is given some for the CPU
that compute the same values, with no gradient."""

import copy

import pytest
import torch
from torch import nn
from torchao.quantization import quantize_
from transformers import AutoModelForCausalLM

import coquant
from helpers import logits, tokens

kernels = pytest.importorskip("kernels", "0.19", reason="older transformers swap in no kernels")
CALLS = []


class Silu(nn.Module):
    def forward(self, input):
        CALLS.append("SiLU")
        return nn.functional.silu(input).detach()


class Norm(nn.Module):
    def forward(self, hidden_states):
        CALLS.append("RMSNorm")
        return type(self).forward(self, hidden_states).detach()


class Rotation(nn.Module):
    def forward(self, q, k, cos, sin, unsqueeze_dim=1):
        CALLS.append("rotary_pos_emb")
        cos, sin = cos.unsqueeze(unsqueeze_dim), sin.unsqueeze(unsqueeze_dim)
        halves = [x.detach().chunk(2, -1) for x in (q, k)]
        return [torch.cat([a, b], -1) * cos + torch.cat([-b, a], -1) * sin for a, b in halves]


LAYERS = {"SiLU": Silu, "RMSNorm": Norm, "rotary_pos_emb": Rotation}


class Repository:
    def __init__(self, layer):
        self.layer = layer

    def load(self):
        return self.layer


@pytest.fixture(autouse=True)
def swapping(monkeypatch):
    """In place of transformers' own table, which names repositories on the hub."""
    from transformers.integrations import hub_kernels

    monkeypatch.setenv("USE_HUB_KERNELS", "YES")
    monkeypatch.setattr(hub_kernels, "register_kernel_mapping_transformers", lambda: None)
    mapping = {name: {"cpu": Repository(layer)} for name, layer in LAYERS.items()}
    with kernels.use_kernel_mapping(mapping, inherit_mapping=False):
        yield


def kernels_that_run(model):
    CALLS.clear()
    logits(model)
    return set(CALLS)


@pytest.mark.parametrize("offloaded", [False, True])
def test_they_change_no_quantized_weight(llama, packed_llama, offloaded, tmp_path):
    llama.save_pretrained(tmp_path)
    places = {"": "disk"} if offloaded else None
    model = AutoModelForCausalLM.from_pretrained(
        tmp_path, device_map=places, offload_folder=tmp_path / "offloaded"
    )
    calibration = coquant.calibrate(model.train(), tokens())
    assert model.use_kernels and model.kernels_mode == kernels.Mode.TRAINING
    assert kernels_that_run(model) == LAYERS.keys(), "calibrating leaves the model as it was"
    quantize_(model, coquant.coquant_config(calibration))
    assert torch.equal(logits(model.eval()), logits(packed_llama))


@pytest.mark.filterwarnings("error:This model")
@pytest.mark.parametrize("load", [coquant.load, AutoModelForCausalLM.from_pretrained])
def test_a_quantized_model_runs_its_own_layers(packed_llama, load, tmp_path):
    packed_llama.save_pretrained(tmp_path)
    model = load(tmp_path).train().eval()
    assert not kernels_that_run(model)
    assert not kernels_that_run(coquant.compile(model, disable=True))
    model.generate(tokens(1, 3), max_new_tokens=3)


def test_they_can_be_asked_for(packed_llama):
    model = copy.deepcopy(packed_llama)
    model.use_kernels = True
    assert kernels_that_run(model) == LAYERS.keys()
