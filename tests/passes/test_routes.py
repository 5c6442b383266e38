"""Every way of running a default checkpoint goes through the same passes."""

import pytest
import torch
from replaying import ON_THE_FAST_PATH, eagerly
from tie_free import assert_same_everywhere, tie_free_tokens

import coquant
from coquant.kernels import ops
from coquant.passes.editing import arguments, calls
from coquant.runtime.plain import packed_form
from coquant.runtime.replay import plan
from helpers import logits, quantized, tiny, tokens

BLOCKS = 3
BLOCK = ["norm", None, "norm", "gate"]  # before attention, its output, the MLP and its output
HEAD = [None]  # a slice stands between the last norm and the head


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    model = quantized(tiny(num_hidden_layers=BLOCKS, intermediate_size=128))
    assert len(set(map(packed_form, model.model.layers))) == BLOCKS
    model.save_pretrained(folder := tmp_path_factory.mktemp("default"))
    return folder


def prologues(module):
    """What each quantizer has folded into it."""
    assert not calls(module, ops.linear.default)
    given = map(arguments, calls(module, ops.project_quantize.default))
    return ["norm" if own["gain"] else "gate" if own["gate"] else None for own in given]


def watch(monkeypatch, owner, name):
    """The prologues of each graph that goes through the function."""
    seen, run = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda graph: (run(graph), seen.append(prologues(graph))))
    return seen


class TestPlans:
    pytestmark = ON_THE_FAST_PATH

    @staticmethod
    def generate(model):
        options = {"output_logits": True, "return_dict_in_generate": True, "do_sample": False}
        return model.generate(tokens(2, 5), min_new_tokens=12, max_new_tokens=12, **options).logits

    @pytest.mark.parametrize(
        "dtype, block",
        [
            (torch.bfloat16, BLOCK),
            (torch.float32, ["norm", None, "norm", None]),  # no table holds its SiLU
            (torch.float16, [None] * 4),
        ],
    )
    def test_what_keeps_the_eager_bits_is_folded(self, folder, monkeypatch, dtype, block):
        model, seen = coquant.load(folder).to(dtype), watch(monkeypatch, plan, "optimize_exactly")
        got = self.generate(model)
        with eagerly():
            torch.testing.assert_close(got, self.generate(model), rtol=0, atol=0)
        assert seen == [block * BLOCKS + HEAD]

    def test_a_norm_that_rounds_elsewhere_stays(self, monkeypatch):
        seen = watch(monkeypatch, plan, "optimize_exactly")
        self.generate(quantized(tiny("Gemma 3")).bfloat16())
        assert len(seen) == 1 and set(seen[0]) == {None}


@pytest.mark.slow
def test_inductor(folder, monkeypatch):
    torch._dynamo.reset()
    model, seen = coquant.load(folder), watch(monkeypatch, coquant.passes, "optimize")
    ids = tie_free_tokens(model, 1, 9)
    with torch._inductor.config.patch(fx_graph_cache=False):  # a cached graph needs no passes
        got = logits(coquant.compile(model, fullgraph=True), ids)
    assert_same_everywhere(got, logits(model, ids))
    assert seen == [BLOCK] * BLOCKS


def test_export(folder):
    model = coquant.load(folder)
    program, ids = coquant.export(model), tie_free_tokens(model, 2, 9)
    assert prologues(program.graph_module) == BLOCK * BLOCKS + HEAD
    assert_same_everywhere(program.module()(ids), logits(model, ids))
