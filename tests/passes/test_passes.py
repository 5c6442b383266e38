import copy
from collections import Counter

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import coquant
from coquant import passes
from coquant.runtime.plain import plain_copy
from helpers import distance, logits, quantized, tiny, tokens


class Gated(nn.Module):
    """A norm, two linears on one input, a gated activation and a third linear."""

    def __init__(self, activation=F.silu, centred=False, leaks=False):
        super().__init__()
        self.activation, self.centred, self.leaks = activation, centred, leaks
        self.gain = nn.Parameter(torch.rand(48) + 0.5)
        self.gate, self.up, self.down = (
            nn.Linear(48, 80),
            nn.Linear(48, 80, bias=False),
            nn.Linear(80, 48),
        )

    def forward(self, x):
        square = (x - 1 if self.centred else x).pow(2)
        h = self.gain * (x * torch.rsqrt(square.mean(-1, keepdim=True) + 1e-5))
        y = self.down(self.activation(self.gate(h).view(-1).view(-1, 80)) * self.up(h))
        return y + h if self.leaks else y


class Pair(nn.Module):
    def __init__(self, first, second):
        super().__init__()
        self.first, self.second = first, second

    def forward(self, x):
        return self.first(x), self.second(x)


X = torch.randn(200, 48, generator=torch.Generator().manual_seed(0))


def exported(model, decomposed=False):
    program = torch.export.export(model, (X,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    return (program.run_decompositions() if decomposed else program).module()


def operators(module):
    names = (
        str(node.target).split(".") for node in module.graph.nodes if node.op == "call_function"
    )
    return Counter(name[1] for name in names if name[0] == "coquant")


@pytest.mark.parametrize("decomposed", [False, True])
def test_each_pass_matches_and_keeps_the_outputs(decomposed):
    model = quantized(Gated(), data=X)
    module, expected = exported(model, decomposed), model(X[:50]).detach()
    for run, changes, quantizers, products in (
        (passes.insert_quantizers, 3, 3, 3),
        (passes.share_quantizers, 1, 2, 3),
        (passes.fuse_products, 1, 2, 2),
    ):
        assert run(module) == changes and run(module) == 0
        assert operators(module) == {"project_quantize": quantizers, "product": products}
        torch.testing.assert_close(module(X[:50]), expected)
    for run, changes in (
        (passes.fuse_norms, 1),
        (passes.fuse_gated_activations, 1),
        (passes.lower_to_aten, 4),
    ):
        assert run(module) == changes and run(module) == 0
        assert (
            distance(module(X[:50]).detach(), expected) < 5e-3
        )  # a rare code may round the other way
    assert not operators(module)


def test_no_pass_touches_a_float_graph():
    module = exported(Gated())
    before = module.code
    assert (
        passes.optimize(module) + passes.lower_to_aten(module) + passes.lower_to_triton(module) == 0
    )
    assert module.code == before


def test_two_models_with_the_same_names_do_not_share_a_quantizer():
    layers = (quantized(nn.Sequential(nn.Linear(48, 16)), data=X, seed=seed) for seed in range(2))
    module = exported(model := Pair(*layers))
    assert passes.insert_quantizers(module) == 2
    assert passes.share_quantizers(module) == passes.fuse_products(module) == 0
    assert torch.equal(module(X)[1], model(X)[1])


@pytest.mark.parametrize(
    "options, run",
    [
        ({"activation": F.gelu}, passes.fuse_gated_activations),
        ({"centred": True}, passes.fuse_norms),
        ({"leaks": True}, passes.fuse_norms),
    ],
)
def test_lookalikes_are_not_folded(options, run):
    module = exported(quantized(Gated(**options), data=X))
    passes.insert_quantizers(module)
    passes.share_quantizers(module)
    assert run(module) == 0


def test_a_llama_block_has_four_quantizers_and_four_products_and_no_copied_weight(llama):
    packed_llama = quantized(llama, "paper")  # linears of different widths are not fused
    program = coquant.export(packed_llama)
    counts = operators(program.graph_module)
    assert counts["project_quantize"] == counts["product"] == 2 * 4 + 1  # and the head
    plain = plain_copy(packed_llama)
    held = {tensor.data_ptr() for tensor in (*plain.parameters(), *plain.buffers())}
    assert all(tensor.data_ptr() in held for tensor in program.state_dict.values())


def test_inductor_gets_the_triton_kernels_as_nodes(packed_llama):
    pytest.importorskip("triton", reason="Triton is for Linux alone")
    module = coquant.export(packed_llama).module()
    assert passes.lower_to_triton(module) == 0  # these are CPU tensors
    assert passes.lower_to_triton(module, "cpu") > 0 and not operators(module)
    launches = [n for n in module.graph.nodes if "triton_kernel_wrapper" in str(n.target)]
    for tensor, count in (("low_ptr", 2 * 7 + 1), ("keys_ptr", 2), ("basis_ptr", 2 * 2)):
        assert sum(tensor in launch.kwargs["kwargs"] for launch in launches) == count


@pytest.mark.parametrize("decomposed", [False, True])
def test_export_first_gives_what_quantize_does(decomposed):
    model = Gated()
    program = torch.export.export(model, (X,), dynamic_shapes=({0: torch.export.Dim.DYNAMIC},))
    program = program.run_decompositions() if decomposed else program
    result = passes.quantize_graph(program, [X])
    torch.testing.assert_close(result.module()(X[:7]), quantized(model, data=X)(X[:7]))
    torch.testing.assert_close(program.module()(X), model(X))
    assert not any(
        tensor.is_floating_point() and tensor.numel() > 1000
        for tensor in result.state_dict.values()
    )
    module = result.module()
    passes.optimize(module)
    assert operators(module) == {"project_quantize": 2, "product": 2}


@pytest.mark.parametrize("family", ["GPT-2", "Llama 3"])
def test_export_first_on_a_language_model(family):
    model = copy.deepcopy(tiny(family))
    model.config.use_cache = False
    program = torch.export.export(
        model, (tokens(),), dynamic_shapes=({0: torch.export.Dim.AUTO, 1: torch.export.Dim.AUTO},)
    )
    with pytest.warns(UserWarning, match="used elsewhere too"):
        result = passes.quantize_graph(program, [tokens()], low_bits=8)
    assert operators(result.graph_module)["linear"] == (8 if family == "GPT-2" else 14)
    assert distance(logits(result.module()), logits(model)) < 0.04
