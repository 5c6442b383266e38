import zipfile

import onnx
import peft
import pytest
import torch
from tie_free import assert_same_everywhere, tie_free_tokens

import coquant
from coquant.cli import main
from coquant.exports.targets import TARGETS, write_program
from coquant.models.install import Packed
from helpers import ROOT, logits, mixed_widths, python, quantized, tiny, tokens


def run_elsewhere(target, path, parts, past):
    torch.save((list(parts), past), exchange := path.with_name("tensors.pt"))
    python("-P", ROOT / "bench/speed/run_exported.py", target, path, exchange)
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
    model = quantized(tiny(family))
    full, step = (
        coquant.export(model).module(),
        coquant.export(model, cache=True, max_length=64).module(),
    )
    ids = tie_free_tokens(model, 3, 14)
    for part in ids[:1, :1], ids:
        assert_same_everywhere(full(part), logits(model, part))
    past, outputs = empty_past(model, 3), []
    for part in ids.split([1, 1, 10, 1, 1], 1):
        output, *past = step(part, torch.tensor([sum(o.shape[1] for o in outputs)]), *past)
        outputs.append(output)
    assert_same_everywhere(torch.cat(outputs, 1), logits(model, ids))


def test_hooks_adapters_and_a_layers_own_code_are_exported():
    class Shifted(torch.nn.Embedding):
        def forward(self, ids):
            return super().forward(ids) + 1

    model = quantized(tiny(num_hidden_layers=1))
    model.get_input_embeddings().__class__ = Shifted
    model.add_adapter(peft.LoraConfig(target_modules=["q_proj"], init_lora_weights=False))
    model.model.layers[0].mlp.down_proj.register_forward_hook(lambda _, __, output: -output)
    model.model.layers[0].mlp.up_proj.register_forward_pre_hook(lambda _, inputs: 2 * inputs[0])
    model.register_forward_hook(
        lambda _, __, output: type(output)(logits=output.logits + 1, cache=output.cache)
    )
    ids = tie_free_tokens(model, 2, 8)
    assert_same_everywhere(coquant.export(model).module()(ids), logits(model, ids))


@pytest.fixture(scope="module")
def mixed(llama):
    model = mixed_widths(llama)
    return model, tie_free_tokens(model, 1, 12)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "target, cache",
    [("onnx", True), slow("onnx", False), ("pt2", False), slow("pt2", True)]
    + [slow("aoti", True), slow("executorch", True), slow("executorch", False)],
)
def test_a_runtime_in_a_new_process(mixed, target, cache, tmp_path):
    model, ids = mixed
    write_program(model, path := tmp_path / "model.pt2", target, cache=cache, max_length=64)
    parts, past = (ids.split([1, 8, 1, 2], 1), empty_past(model)) if cache else ([ids], [])
    assert_same_everywhere(run_elsewhere(target, path, parts, past), logits(model, ids))
    if target == "onnx":  # every weight is a byte, and in an integer product
        graph = onnx.load(path).graph
        held = {tensor.name: tensor for tensor in graph.initializer}
        weights = [held[n.input[1]] for n in graph.node if n.op_type == "MatMulIntegerToFloat"]
        expected = sum(weight.numel() for weight in Packed.of(model).weights.values())
        assert sum(len(weight.raw_data) for weight in weights) == expected
    if target == "executorch":
        assert b"XnnpackBackend" in path.read_bytes()
    if target == "pt2":
        with zipfile.ZipFile(path) as archive:
            assert not any(
                b'"use_pickle": true' in archive.read(name) for name in archive.namelist()
            )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["Gemma 2", "GPT-2", "Qwen2", "Falcon"])
def test_other_families_in_onnxruntime(family, tmp_path):
    model = quantized(tiny(family))
    ids = tie_free_tokens(model, 2, 12)
    write_program(model, path := tmp_path / "model.onnx", "onnx", cache=True, max_length=64)
    got = run_elsewhere("onnx", path, ids.split([10, 1, 1], 1), empty_past(model, 2))
    assert_same_everywhere(got, logits(model, ids))


@pytest.mark.parametrize("target", ["onnx", slow("aoti"), slow("executorch"), slow("pt2")])
def test_an_exported_folder_generates_text(target, tokenizer, tmp_path):
    """From a bf16 checkpoint, as most are."""
    source, folder = tmp_path / "packed", tmp_path / "exported"
    model = quantized(tiny(num_hidden_layers=1, vocab_size=len(tokenizer)), data=tokens() % 100)
    model.bfloat16().save_pretrained(source)
    tokenizer.save_pretrained(source)
    command = ["export", str(source), "-o", str(folder), "--target", target, "--folder"]
    assert main([*command, "--max-length", "16"]) == 0
    assert main(command) != 0  # it is there already
    assert main([*command, "-o", str(source), "--overwrite"]) != 0
    model = coquant.load(source, dtype=torch.float32 if TARGETS[target].is_float32 else None)
    expected = model.generate(torch.tensor([tokenizer("abc").input_ids]), max_new_tokens=5)[0]
    text = python(folder / "generate.py", "abc", "--max-new-tokens", 5).stdout
    assert text == tokenizer.decode(expected, skip_special_tokens=True) + "\n"
    if target == "onnx":
        assert "room for 16" in python(folder / "generate.py", "abc", check=False).stderr


def test_a_lowered_program_is_core_aten():
    program = coquant.export(quantized(tiny(num_hidden_layers=1)), lowered=True)
    targets = {n.target for n in program.graph.nodes if isinstance(n.target, torch._ops.OpOverload)}
    assert {
        str(t) for t in targets if torch.Tag.core not in t.tags and "assert" not in str(t)
    } == set()
