"""The experts of one process, in steps that a GPU captures and in those that it does not."""

import copy
from types import SimpleNamespace

import pytest
import torch
from vllm.config import CompilationConfig, CUDAGraphMode

from coquant.serving.vllm import experts as plugin
from helpers import quantized, tiny

SHARES = slice(0, 1), slice(1, 1), slice(1, 4)


class Table:
    """Stands in for Triton's, which runs each row through its expert, and gives zeros for none."""

    def __init__(self, linears):
        self.linears = linears

    def multiply(self, x, experts):
        return sum(linear(x) * (experts == n)[:, None] for n, linear in enumerate(self.linears))


@pytest.fixture(scope="module")
def packed():
    return quantized(tiny("Mixtral", num_hidden_layers=1)).model.layers[0].mlp.experts


@pytest.fixture(params=["without tables", "with tables"])
def mix(request, monkeypatch):
    def mix(experts, local, *arguments):
        experts = copy.copy(experts)
        if request.param == "with tables":
            experts.tables = lambda: {n: Table(experts.linears(n)) for n in experts.matrices}
        method = SimpleNamespace(experts=experts, local=local)
        layer = SimpleNamespace(routed_experts=SimpleNamespace(quant_method=method))
        context = SimpleNamespace(no_compile_layers={"moe": layer})
        monkeypatch.setattr(plugin, "get_forward_context", lambda: context)
        return plugin._mix._init_fn(*arguments[:3], "moe", arguments[3])

    return mix


def routing(tokens):
    weights, ids = torch.randn(tokens, 4).softmax(-1).topk(2)
    return torch.randn(tokens, 64), ids, weights


@pytest.mark.parametrize("captured", [0, 40])
@pytest.mark.parametrize("tokens", [1, 40])
def test_the_processes_add_up_to_the_whole_layer(packed, mix, tokens, captured):
    inputs = routing(tokens)
    got = sum(mix(packed, local, *inputs, captured) for local in SHARES)
    torch.testing.assert_close(got, packed(*inputs))


@pytest.mark.parametrize("local", SHARES, ids=str)
def test_a_captured_step_reads_nothing_on_the_host(packed, mix, local):
    """The meta device has no values to read."""
    experts, inputs = copy.deepcopy(packed).to("meta"), [x.to("meta") for x in routing(40)]
    assert mix(experts, local, *inputs, 40).shape == (40, 64)
    with pytest.raises(NotImplementedError):
        mix(experts, local, *inputs, 39)


@pytest.mark.parametrize("mode, most", [(CUDAGraphMode.PIECEWISE, 24), (CUDAGraphMode.NONE, 0)])
def test_which_steps_are_captured(mode, most):
    config = CompilationConfig(cudagraph_mode=mode, cudagraph_capture_sizes=[1, 24, 8])
    assert plugin.captured_tokens(config) == most
