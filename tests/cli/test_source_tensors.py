"""Every tensor of a source is used, or named before the work."""

import json

import peft
import pytest
import torch
from cli.folders import edit_json, edit_weights, float_source, run, tree, write
from transformers import AutoModelForCausalLM
from transformers.integrations.mxfp4 import convert_moe_packed_tensors
from transformers.models.llama.modeling_llama import LlamaMLP

import coquant
from coquant.checkpoint.configs import read_config
from coquant.cli import calibrating
from coquant.cli.opening import open_model
from coquant.quantize.job.source import open_source
from helpers import build, distance, logits, quantized, tiny

UP = "model.layers.0.mlp.up_proj.weight"
E2M1 = [
    sign * (fraction / 2 if power == 0 else 2 ** (power - 1) * (1 + fraction / 2))
    for sign in (1, -1)
    for power in range(4)
    for fraction in range(2)
]


def as_fp8(weight, tile, spelling):
    """The stored tensors by their endings, and the weight that they stand for."""
    codes, exact = torch.empty_like(weight), torch.empty_like(weight)
    rows, columns = (side or size for side, size in zip(tile, weight.shape, strict=True))
    scales = torch.empty(-(-len(weight) // rows), -(-weight.shape[1] // columns))
    for i, j in torch.ones_like(scales).nonzero().tolist():
        part = slice(i * rows, (i + 1) * rows), slice(j * columns, (j + 1) * columns)
        scales[i, j] = weight[part].abs().max() / 448
        codes[part] = (weight[part] / scales[i, j]).to(torch.float8_e4m3fn).float()
        exact[part] = codes[part] * scales[i, j]
    stored = scales.squeeze() if tile == (None, None) else scales
    return {"weight": codes.to(torch.float8_e4m3fn), spelling: stored}, exact


def as_mxfp4(weight, spelling):
    codes = torch.randint(16, weight.shape)
    powers = torch.randint(-7, -4, (len(weight), weight.shape[1] // 32))
    exact = torch.tensor(E2M1)[codes] * 2.0 ** powers.repeat_interleave(32, 1)
    packed = (codes[:, ::2] + 16 * codes[:, 1::2]).to(torch.uint8)
    return {spelling: packed, "weight_scale": (powers + 127).to(torch.uint8)}, exact


FORMS = {
    "a scale a tensor": (lambda w: as_fp8(w, (None, None), "weight_scale"), None),
    "a scale a row": (
        lambda w: as_fp8(w, (1, None), "weight_scale"),
        {"quant_method": "compressed-tensors"},
    ),
    "tiles, the last cut short": (
        lambda w: as_fp8(w, (48, 48), "weight_scale_inv"),
        {"quant_method": "fp8", "weight_block_size": [48, 48]},
    ),
    "mxfp4": (lambda w: as_mxfp4(w, "weight_packed"), {"quant_method": "compressed-tensors"}),
}


def narrow(source, form):
    """Rewrites the folder in that form, and returns the exact model."""
    convert, settings = FORMS[form]
    exact = {}

    def to_exact(tensors):
        for name in [n for n, t in tensors.items() if ".layers." in n and t.dim() == 2]:
            if not name.endswith("gate.weight"):
                exact[name], tensors[name] = convert(tensors[name])

    def to_narrow(tensors):
        for name, parts in exact.items():
            del tensors[name]
            tensors |= {name.removesuffix("weight") + end: part for end, part in parts.items()}

    edit_weights(source, to_exact)
    model = AutoModelForCausalLM.from_pretrained(source, disable_mmap=True)
    edit_weights(source, to_narrow)
    if settings:
        edit_json(source / "config.json", quantization_config=settings)
    return model


@pytest.mark.parametrize("family", ["Llama 3", "Mixtral"])
@pytest.mark.parametrize("form", FORMS)
def test_narrow_weights_are_dequantized_exactly(form, family, tokenizer, tmp_path):
    source = float_source(tmp_path, tokenizer, tiny(family))
    expected = narrow(source, form).state_dict()
    got = open_model(str(source), "cpu", False).state_dict()
    assert got.keys() == expected.keys() and all(torch.equal(got[n], expected[n]) for n in got)


def test_the_experts_of_gpt_oss_as_transformers_reads_them(tokenizer, tmp_path):
    sizes = {"num_local_experts": 4, "intermediate_size": 96, "num_key_value_heads": 2}
    source, expected = float_source(tmp_path, tokenizer, build("gpt_oss", **sizes)), {}

    def change(tensors):
        for name in [name for name, tensor in tensors.items() if tensor.dim() == 3]:
            experts, inputs, outputs = tensors.pop(name).shape
            blocks = torch.randint(256, (experts, outputs, inputs // 32, 16), dtype=torch.uint8)
            scales = torch.randint(118, 124, blocks.shape[:-1], dtype=torch.uint8)
            tensors |= {f"{name}_blocks": blocks, f"{name}_scales": scales}
            expected[name] = convert_moe_packed_tensors(blocks, scales, dtype=torch.float32)

    edit_weights(source, change)
    edit_json(source / "config.json", quantization_config={"quant_method": "mxfp4"})
    got = open_model(str(source), "cpu", False).state_dict()
    assert len(expected) == 4 and all(torch.equal(got[n], expected[n]) for n in expected)


@pytest.mark.parametrize("form", ["a scale a tensor", "tiles, the last cut short"])
def test_a_narrow_source_gives_what_its_floats_give(form, quantize, source, tokenizer, tmp_path):
    floats = float_source(tmp_path / "floats", tokenizer, narrow(source, form))
    write(source, {"hf_quant_config.json": {"quantization": {"quant_algo": "FP8"}}})
    before = tree(source)
    assert quantize(source, tmp_path / "got") == quantize(floats, tmp_path / "expected") == 0
    got, expected = (coquant.load(tmp_path / name) for name in ("got", "expected"))
    assert torch.equal(logits(got), logits(expected)) and tree(source) == before
    assert tree(tmp_path / "got").keys() == tree(tmp_path / "expected").keys()


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda t: t.update({UP: t[UP].to(torch.int8)}), "holds integers"),
        (lambda t: t.update({f"{UP}_scale": torch.ones(1)}), "nothing applies"),
        (lambda t: t.update({f"{UP}_zero_point": torch.ones(1)}), "nothing applies"),
        (
            lambda t: t.update({UP: t[UP].to(torch.float8_e5m2), f"{UP}_scale": torch.ones(7, 3)}),
            "do not cover it",
        ),
    ],
)
def test_scales_that_cannot_be_applied_are_refused(
    change, message, quantize, source, tmp_path, capsys
):
    edit_weights(source, change)
    assert quantize(source, tmp_path / "out") == 2 and message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [source]


def test_python_refuses_a_model_that_was_loaded_without_its_scales(source):
    scaled = narrow(source, "a scale a tensor")
    with pytest.raises(ValueError, match="nothing applies"):
        quantized(AutoModelForCausalLM.from_pretrained(source), "rtn")
    with pytest.warns(UserWarning, match="weight_scale"):
        quantized(scaled, "rtn")


def test_unused_tensors_are_named_before_the_work(
    quantize, tokenizer, tmp_path, capsys, monkeypatch
):
    """This class tells transformers to pass over its multi-token prediction in silence."""
    sizes = {"moe_num_experts": 4, "moe_k": 2, "moe_intermediate_size": 32, "intermediate_size": 32}
    source = float_source(tmp_path / "source", tokenizer, build("ernie4_5_moe", **sizes))
    extra = ["model.mtp_block.0.a.weight", "model.layers.2.a", "v_head.weight", "a.inv_freq"]
    edit_weights(source, lambda tensors: tensors.update({name: torch.ones(5) for name in extra}))
    monkeypatch.setattr(calibrating, "prepare", lambda *_, **__: 1 / 0)
    assert quantize(source, tmp_path / "out") == 2
    said = capsys.readouterr().err
    assert "3 of the tensors in its files (15 values)" in said and "(MTP)" in said
    assert ": model.layers.2.*, model.mtp_block.*, v_head.*." in said


@pytest.mark.parametrize("targets", [["q_proj", "down_proj"], ["lm_head"]])
def test_an_adapter_in_the_source_is_merged(targets, quantize, source, tmp_path):
    bare = AutoModelForCausalLM.from_pretrained(source)
    without = logits(bare)
    lora = peft.LoraConfig(r=4, lora_alpha=16, target_modules=targets, init_lora_weights=False)
    (adapted := peft.get_peft_model(bare, lora)).save_pretrained(source)
    before = tree(source)
    merged = open_source(str(source), read_config(source), tmp_path / "scratch", False)
    assert (
        distance(logits(merged), logits(adapted)) < 1e-4 < 0.2 < distance(without, logits(merged))
    )
    wide = "--low-bits", 8, "--head-bits", 8
    assert quantize(source, tmp_path / "out", *wide) == 0 and tree(source) == before
    assert distance(logits(coquant.load(tmp_path / "out")), logits(adapted)) < 0.06
    assert not (tmp_path / "out/adapter_config.json").exists()


def test_an_adapter_alone_is_refused_by_name(tmp_path, capsys):
    write(tmp_path / "lora", {"adapter_config.json": json.dumps({})})
    assert run("quantize", tmp_path / "lora", "-o", tmp_path / "out") == 2
    assert "only an adapter" in capsys.readouterr().err


@pytest.mark.parametrize("odd", [False, True])
def test_a_model_that_reads_a_weight_outside_its_layer_gets_it(odd, source, tmp_path, monkeypatch):
    if odd:
        monkeypatch.setattr(LlamaMLP, "forward", lambda mlp, x: x @ mlp.up_proj.weight[:64].T)
    opened = open_source(str(source), read_config(source), tmp_path, False, offload=True)
    assert distance(logits(opened), logits(AutoModelForCausalLM.from_pretrained(source))) < 1e-5
    assert {parameter.is_meta for parameter in opened.parameters()} == {not odd}
    assert not odd or opened.lm_head.weight is opened.model.embed_tokens.weight
