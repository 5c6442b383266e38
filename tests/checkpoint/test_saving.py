"""A save that succeeds opens again as the same model; one that cannot changes nothing."""

import copy
import json
import shutil

import peft
import pytest
import torch
from checkpoint.editing import contents, edit_config
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    CompileConfig,
    LlamaConfig,
    LlamaForCausalLM,
)

import coquant
from coquant.checkpoint.layout import CheckpointError
from coquant.checkpoint.verifying import verify
from helpers import ROOT, build, logits, python, quantized, tiny, tokens


@pytest.fixture
def model(packed_llama):
    return copy.deepcopy(packed_llama)


def assert_reopens(model, folder, **options):
    ids = tokens(1, 200)
    assert torch.equal(logits(coquant.load(folder, **options), ids), logits(model, ids))
    automatic = AutoModelForCausalLM.from_pretrained(folder, **options)
    assert torch.equal(logits(automatic, ids), logits(model, ids))


def assert_refused(model, folder, message):
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        model.save_pretrained(folder)
    assert contents(folder) == before and list(folder.parent.iterdir()) == [folder]


CONFIG_ROUTES = {
    "the model's": lambda model, folder: model.config.save_pretrained(folder),
    "a loaded model's": lambda _, folder: coquant.load(folder).config.save_pretrained(folder),
    "to_json_file": lambda model, folder: model.config.to_json_file(folder / "config.json", False),
    "AutoConfig": lambda _, folder: AutoConfig.from_pretrained(folder).save_pretrained(folder),
    "own class": lambda _, folder: LlamaConfig.from_pretrained(folder).save_pretrained(folder),
    "by hand": lambda _, folder: edit_config(folder, lambda c: c.pop("quantization_config")),
}


@pytest.mark.parametrize("route", CONFIG_ROUTES)
def test_the_config_is_saved_again(model, tmp_path, route):
    model.bfloat16().save_pretrained(tmp_path)
    CONFIG_ROUTES[route](model, tmp_path)
    assert_reopens(model, tmp_path)


def test_the_float_models_config_is_copied_over(llama, model, folder):
    llama.config.save_pretrained(folder)
    assert torch.equal(logits(coquant.load(folder)), logits(model))
    with pytest.raises(RuntimeError, match="mismatched"):  # not random weights
        AutoModelForCausalLM.from_pretrained(folder)


def test_without_coquant_no_config_lets_the_weights_load(llama, model, tmp_path):
    for name, route in CONFIG_ROUTES.items():
        model.save_pretrained(tmp_path / name)
        route(model, tmp_path / name)
    model.save_pretrained(tmp_path / "untouched")
    quantized(float_experts := tiny("Mixtral")).save_pretrained(tmp_path / "float")
    float_experts.config.save_pretrained(tmp_path / "float")
    script = f"""
import pathlib, transformers
for folder in pathlib.Path({str(tmp_path)!r}).iterdir():
    own = "MixtralForCausalLM" if folder.name == "float" else "LlamaForCausalLM"
    for loader in ("AutoModelForCausalLM", "AutoModel", own):
        for options in {{}}, {{"attn_implementation": "eager"}}:
            try:
                getattr(transformers, loader).from_pretrained(folder, **options)
            except (ValueError, RuntimeError) as error:
                named = "coquant" in str(error)
                assert named or options or folder.name in ("float", "own class"), (folder, error)
            else:
                raise SystemExit(f"{{folder}} loaded")
"""
    assert "coquant_manifest" in python("-c", script).stderr  # in transformers' report


def test_a_version_1_config_is_saved_again(tmp_path):
    shutil.copytree(ROOT / "tests/checkpoint/released/v1", folder := tmp_path / "old")
    model = coquant.load(folder)
    model.save_pretrained(tmp_path / "new")
    for place in (folder, tmp_path / "new"):
        model.config.save_pretrained(place)
        assert torch.equal(logits(coquant.load(place), tokens() % 32), logits(model, tokens() % 32))
    assert [verify(place).format_version for place in (folder, tmp_path / "new")] == [1, 3]


def test_an_edit_of_the_config_takes_effect(model, tmp_path):
    model.half().save_pretrained(tmp_path)
    edit_config(tmp_path, lambda config: config["rope_parameters"].update(rope_theta=100.0))
    frequencies = coquant.load(tmp_path).model.rotary_emb.inv_freq
    torch.testing.assert_close(frequencies, 100 ** -(torch.arange(8) / 8))


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.bfloat16().float(),
        lambda model: model.half().bfloat16(),
        lambda model: model.model.layers[1].input_layernorm.bfloat16(),
        lambda model: setattr(
            model.model.norm, "weight", model.model.layers[0].input_layernorm.weight
        ),
        lambda model: setattr(model.config, "transformers_weights", "other.safetensors"),
        lambda model: setattr(model.config, "auto_map", {"AutoConfig": "gone.Config"}),
        lambda model: setattr(
            model.model.layers[0].mlp,
            "up_proj",
            quantized(tiny(seed=1)).model.layers[0].mlp.up_proj,
        ),
        lambda model: model.set_input_embeddings(torch.nn.Embedding(211, 64)),
    ],
)
def test_a_changed_model_comes_back_exactly(model, tmp_path, change):
    change(model)
    model.save_pretrained(tmp_path)
    assert_reopens(model, tmp_path, trust_remote_code=True)


def test_the_generation_config(model, tmp_path):
    model.generation_config.update(compile_config=CompileConfig(), max_new_tokens=7)
    model.save_pretrained(tmp_path)
    assert coquant.load(tmp_path).generation_config.max_new_tokens == 7
    assert model.generation_config.compile_config is not None


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.model.layers.pop(1),
        lambda model: setattr(model.config, "vocab_size", 300),
        lambda model: setattr(model.config, "hidden_act", "unheard of"),
        lambda model: setattr(model.generation_config, "max_new_tokens", -1),
        lambda model: model.add_module("value_head", torch.nn.Linear(64, 1)),
    ],
)
def test_what_would_not_open_replaces_nothing(model, folder, change):
    change(model)
    assert_refused(model, folder, "would not open again")


def lora(**options):
    targets = ["q_proj", "down_proj"]
    return peft.LoraConfig(r=8, target_modules=targets, init_lora_weights=False, **options)


@pytest.mark.parametrize("options", [{}, {"modules_to_save": ["input_layernorm"]}])
def test_an_adapter_is_saved_beside_the_checkpoint(model, packed_llama, folder, options):
    before = contents(folder)
    model.add_adapter(lora(**options))
    assert not torch.equal(logits(model), logits(packed_llama))
    model.save_pretrained(folder)
    assert_reopens(model, folder)
    assert contents(folder)["model.safetensors"] == before["model.safetensors"]
    assert_refused(packed_llama, folder, "holds an adapter")


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda model: model.add_adapter(lora(), "second"), "several"),
        (lambda model: model.disable_adapters(), "disabled"),
    ],
)
def test_adapters_that_would_come_back_otherwise(model, folder, change, message):
    model.add_adapter(lora())
    change(model)
    assert_refused(model, folder, message)


def test_a_deleted_adapter_leaves_nothing(model, packed_llama, folder):
    model.add_adapter(lora())
    model.delete_adapter("default")
    model.save_pretrained(folder)
    assert_reopens(packed_llama, folder)


def test_a_config_that_holds_infinity(tmp_path):
    mamba = quantized(build("mamba2", num_heads=8, head_dim=16, n_groups=1, chunk_size=16))
    assert mamba.config.time_step_limit[1] == float("inf")
    mamba.save_pretrained(tmp_path)
    assert_reopens(mamba, tmp_path)


def test_the_base_of_a_peft_model(model, packed_llama, folder):
    wrapped = peft.get_peft_model(model, lora())
    assert_refused(model, folder, "PeftModel")
    wrapped.unload().save_pretrained(folder)
    assert_reopens(packed_llama, folder)


OWN_CODE = """
from transformers import LlamaConfig, LlamaForCausalLM
from .gain import GAIN

class OwnConfig(LlamaConfig):
    model_type = "own"

class OwnForCausalLM(LlamaForCausalLM):
    config_class = {config}

    def forward(self, *args, **kwargs):
        output = super().forward(*args, **kwargs)
        output.logits = output.logits * GAIN
        return output
"""


@pytest.mark.parametrize("config", ["OwnConfig", "LlamaConfig"])
def test_a_model_with_its_own_code(llama, tmp_path, config):
    source, folder = tmp_path / f"source_{config}", tmp_path / f"packed_{config}"
    llama.save_pretrained(source)
    (source / "own.py").write_text(OWN_CODE.format(config=config))
    (source / "gain.py").write_text("GAIN = 3")
    settings = {"auto_map": {"AutoModelForCausalLM": "own.OwnForCausalLM"}}
    if config == "OwnConfig":
        settings["model_type"] = "own"
        settings["auto_map"]["AutoConfig"] = "own.OwnConfig"
    edit_config(source, lambda config: config.update(settings))
    model = quantized(AutoModelForCausalLM.from_pretrained(source, trust_remote_code=True))
    model.save_pretrained(folder)
    shutil.rmtree(source)
    assert {"own.py", "gain.py"} < contents(folder).keys()
    assert verify(folder).checksums_checked
    with pytest.raises(CheckpointError, match="trust_remote_code=True"):
        LlamaForCausalLM.from_pretrained(folder)
    assert_reopens(model, folder, trust_remote_code=True)
    coquant.load(folder, trust_remote_code=True).save_pretrained(again := tmp_path / "again")
    assert contents(again) == contents(folder)
    model.config.save_pretrained(folder)
    assert_reopens(model, folder, trust_remote_code=True)


class Subclass(LlamaForCausalLM):
    pass


def test_a_subclass_never_comes_back_as_the_stock_class(llama, tmp_path):
    model = quantized(Subclass(copy.deepcopy(llama.config)).eval())
    model.save_pretrained(tmp_path)
    assert json.loads((tmp_path / "config.json").read_text())["architectures"] == ["Subclass"]
    assert torch.equal(logits(Subclass.from_pretrained(tmp_path)), logits(model))
    with pytest.raises(CheckpointError, match="Subclass.from_pretrained"):
        coquant.load(tmp_path)
