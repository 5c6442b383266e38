import zipfile

import pytest
import torch

import coquant
from coquant.deploy.targets import write_program
from helpers import EIGHT_BITS, ROOT, distance, logits, python, quantized, tiny, tokens


def run_elsewhere(target, path, parts, past):
    torch.save((list(parts), past), exchange := path.with_name("tensors.pt"))
    python("-P", ROOT / "bench/run_exported.py", target, path, exchange)
    return torch.cat(torch.load(exchange), 1)


def empty_past(model, batch=1):
    layers = model(tokens(batch, 1)).cache.layers
    return [
        rows.new_zeros(*rows.shape[:2], 64, rows.shape[3])
        for layer in layers
        for rows in (layer.keys, layer.values)
    ]


@pytest.mark.parametrize("strict", [False, True])
def test_torch_export_with_a_dynamic_length(packed_llama, strict):
    shapes = {"input_ids": {1: torch.export.Dim("length", max=256)}, "use_cache": None}
    program = torch.export.export(
        packed_llama, (tokens(2, 9),), {"use_cache": False}, dynamic_shapes=shapes, strict=strict
    )
    assert torch.equal(logits(program.module(), use_cache=False), logits(packed_llama))


@pytest.mark.parametrize("family", ["Llama 3", "Gemma 2", "GPT-2"])
def test_the_full_pass_and_the_step_at_any_size(family):
    model = quantized(tiny(family), **EIGHT_BITS)
    full, step = (
        coquant.export(model).module(),
        coquant.export(model, cache=True, max_length=64).module(),
    )
    for batch, length in ((1, 1), (3, 30)):
        assert distance(full(tokens(batch, length)), logits(model, tokens(batch, length))) < 0.02
    ids, past, outputs = tokens(1, 14), empty_past(model), []
    for part in ids.split([1, 1, 10, 1, 1], 1):
        output, *past = step(part, torch.tensor([sum(o.shape[1] for o in outputs)]), *past)
        outputs.append(output)
    assert distance(torch.cat(outputs, 1), logits(model, ids)) < 0.02


def test_an_embedding_with_code_of_its_own_is_not_dropped():
    class Shifted(torch.nn.Embedding):
        def forward(self, ids):
            return super().forward(ids) + 1

    model = quantized(tiny(num_hidden_layers=1))
    model.get_input_embeddings().__class__ = Shifted
    with pytest.raises(ValueError, match="head_bits=None"):
        coquant.export(model)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "target, cache",
    [("onnx", True), ("pt2", False), slow("pt2", True)]
    + [slow(target, True) for target in ("aoti", "executorch")],
)
def test_a_runtime_in_a_new_process(target, cache, tmp_path):
    model, ids = quantized(tiny(num_hidden_layers=1)), tokens(1, 12)
    write_program(model, path := tmp_path / "model.pt2", target, cache=cache, max_length=64)
    parts, past = (ids.split([9, 1, 1, 1], 1), empty_past(model)) if cache else ([ids], [])
    errors = (run_elsewhere(target, path, parts, past) - logits(model, ids)).abs().amax(-1)
    assert errors.median() < 1e-3  # a rare code may round the other way
    if target == "pt2":
        with zipfile.ZipFile(path) as archive:
            assert not any(
                b'"use_pickle": true' in archive.read(name) for name in archive.namelist()
            )


def test_a_lowered_program_is_core_aten():
    program = coquant.export(quantized(tiny(num_hidden_layers=1)), lowered=True)
    targets = {n.target for n in program.graph.nodes if isinstance(n.target, torch._ops.OpOverload)}
    assert {
        str(t) for t in targets if torch.Tag.core not in t.tags and "assert" not in str(t)
    } == set()
