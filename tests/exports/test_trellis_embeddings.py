"""A linear's trellis codes are decoded once, to export it. An embedding's are decoded by the
exported graph, in the operators of its runtime."""

import pytest
import torch
from tie_free import assert_same_everywhere, tie_free_tokens

import coquant
from coquant.exports.targets import write_program
from coquant.formats.packing import is_trellis
from helpers import ROOT, logits, python, quantized, tiny


def with_trellis_embedding(bits):
    model = quantized(tiny(num_hidden_layers=1), head_bits=bits)
    assert is_trellis(model.get_input_embeddings().weight.low_codes, bits)
    return model


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "target, bits", [slow("onnx", 5), slow("onnx", 4), slow("executorch", 4), slow("executorch", 5)]
)
def test_in_a_runtime(target, bits, tmp_path):
    model = with_trellis_embedding(bits)
    ids = tie_free_tokens(model, 1, 5)
    write_program(model, path := tmp_path / "model.pt2", target, cache=False, max_length=64)
    torch.save(([ids], []), exchange := tmp_path / "tensors.pt")
    python("-P", ROOT / "bench/speed/run_exported.py", target, path, exchange)
    assert_same_everywhere(torch.cat(torch.load(exchange), 1), logits(model, ids))


@pytest.mark.parametrize("bits", [slow(4), 5])
def test_in_core_aten(bits):
    model = with_trellis_embedding(bits)
    program, ids = coquant.export(model, lowered=True), tie_free_tokens(model, 2, 2)
    targets = {n.target for n in program.graph.nodes if isinstance(n.target, torch._ops.OpOverload)}
    assert not [t for t in targets if torch.Tag.core not in t.tags and "assert" not in str(t)]
    assert_same_everywhere(program.module()(ids), logits(model, ids))
