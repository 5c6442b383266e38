"""DistributedDataParallel starts by writing the first process's weights over every process's."""

import copy

import peft
import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

import coquant
from helpers import ROOT, logits, python, tokens


def adapted(model):
    torch.manual_seed(0)
    return peft.get_peft_model(model, peft.LoraConfig(target_modules=["q_proj"]))


def gradients(model, ids):
    model(ids, labels=ids).loss.backward()
    return [parameter.grad for parameter in model.parameters() if parameter.requires_grad]


@pytest.fixture
def alone(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", (tmp_path / "meeting").as_uri(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


def test_wrapping_changes_no_weight(packed_llama, alone):
    model = DistributedDataParallel(adapted(copy.deepcopy(packed_llama)))
    assert torch.equal(logits(model), logits(packed_llama))
    weight = model.module.lm_head.weight
    dist._broadcast_coalesced(dist.group.WORLD, [weight.detach()], 1)  # as a large one is sent
    with pytest.raises(ValueError, match="cannot be changed"):
        weight.detach().copy_(2 * weight.dequantize())


@pytest.mark.slow
def test_two_processes_train_as_one(packed_llama, tmp_path):
    packed_llama.save_pretrained(tmp_path)
    launch = "-m", "torch.distributed.run", "--standalone", "--local-addr", "127.0.0.1"
    paths = f"{ROOT}:{ROOT}/tests/support"
    options = {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": paths}
    python(*launch, "--nproc-per-node", 2, __file__, tmp_path, **options)
    expected = gradients(adapted(copy.deepcopy(packed_llama)), tokens(2, 8))
    torch.testing.assert_close(torch.load(tmp_path / "gradients"), expected, atol=1e-5, rtol=1e-3)


if __name__ == "__main__":
    import sys

    dist.init_process_group("gloo")
    wrapped = DistributedDataParallel(adapted(coquant.load(sys.argv[1])))
    found = gradients(wrapped, tokens(2, 8)[dist.get_rank(), None])
    if dist.get_rank() == 0:
        torch.save(found, f"{sys.argv[1]}/gradients")
    dist.destroy_process_group()
