import copy
from pathlib import Path

import pytest
import torch
from checkpoint.editing import contents, edit_config, edit_manifest, edit_tensors
from safetensors.torch import load_file
from tie_free import assert_same_everywhere, errors
from transformers import AutoModelForCausalLM, LlamaForCausalLM, pipeline

import coquant
from coquant.checkpoint import saving
from coquant.checkpoint.layout import FORMAT_VERSION, CheckpointError
from helpers import logits, quantized, tokens

RELEASED = Path(__file__).parent / "released"
SITE = "model.layers.0.mlp.down_proj"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_still_gives_its_logits(version):
    """Never regenerate these: the release that wrote each checkpoint computed them. No code is near
    a tie for their tokens, so every CPU must agree at every position."""
    expected = load_file(RELEASED / f"v{version}-tie-free.safetensors")
    got = logits(coquant.load(RELEASED / f"v{version}"), expected["input_ids"])
    assert_same_everywhere(got, expected["logits"])


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_stays_close_on_any_tokens(version):
    """Here another CPU may round a code the other way, which moves the logits from there on."""
    expected = load_file(RELEASED / f"v{version}-expected.safetensors")
    got = logits(coquant.load(RELEASED / f"v{version}"), expected["input_ids"])
    assert errors(got, expected["logits"]).max() < 0.2


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_tensor_keeps_its_bits(version, tmp_path):
    coquant.load(RELEASED / f"v{version}").save_pretrained(tmp_path)
    again = load_file(tmp_path / "model.safetensors")
    for name, tensor in load_file(RELEASED / f"v{version}/model.safetensors").items():
        if not name.startswith("coquant_manifest"):
            assert again[name].dtype == tensor.dtype and torch.equal(again[name], tensor), name


def test_every_way_of_loading_is_exact(packed_llama, folder):
    for model in (
        coquant.load(str(folder)),
        AutoModelForCausalLM.from_pretrained(folder),
        AutoModelForCausalLM.from_pretrained(folder, device_map="auto"),
        LlamaForCausalLM.from_pretrained(folder),
    ):
        assert torch.equal(logits(model), logits(packed_llama))
        assert model.lm_head.weight is model.model.embed_tokens.weight
        assert model.config.model_type == "llama"
    assert (
        logits(AutoModelForCausalLM.from_pretrained(folder, dtype=torch.bfloat16)).dtype
        == torch.bfloat16
    )


def test_a_pipeline(packed_llama, folder, tokenizer):
    tokenizer.save_pretrained(folder)
    options = {"max_new_tokens": 5, "do_sample": False}
    got = pipeline("text-generation", str(folder))("abc", return_tensors=True, **options)
    ids = tokenizer("abc", return_tensors="pt").input_ids
    assert got[0]["generated_token_ids"] == packed_llama.generate(ids, **options)[0].tolist()


def test_a_loaded_model_saves_the_same_files_over_its_own(folder):
    (folder / "notes.txt").write_text("mine")
    before = contents(folder)
    coquant.load(folder).save_pretrained(folder)
    assert contents(folder) == before and [p.name for p in folder.parent.iterdir()] == ["model"]


def test_sharded_and_cast(packed_llama, folder):
    model = copy.deepcopy(packed_llama).to(torch.bfloat16)
    model.save_pretrained(folder, max_shard_size=20_000)
    shards = sorted(folder.glob("*.safetensors"))
    assert len(shards) > 3 and not (folder / "model.safetensors").exists()
    assert torch.equal(logits(coquant.load(folder), tokens(1, 200)), logits(model, tokens(1, 200)))
    shards[1].unlink()
    with pytest.raises(CheckpointError, match=f"{shards[1].name} is missing"):
        coquant.load(folder)


def test_a_float_cache_and_head_stay_so(llama, tmp_path):
    (model := quantized(llama, kv_cache=False, head_bits=None)).save_pretrained(tmp_path)
    loaded = coquant.load(tmp_path)
    assert torch.equal(logits(loaded), logits(model))
    assert loaded.lm_head.weight is loaded.model.embed_tokens.weight


def test_a_full_disk_leaves_the_old_checkpoint_whole(packed_llama, folder, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    before = contents(folder)
    monkeypatch.setattr(saving, "write_shard", fail)
    with pytest.raises(OSError, match="No space"):
        copy.deepcopy(packed_llama).half().save_pretrained(folder)
    assert contents(folder) == before and len(list(folder.parent.iterdir())) == 1


@pytest.mark.parametrize(
    "edit, change, message",
    [
        (edit_tensors, lambda t: t.pop(f"{SITE}.high_codes"), "high_codes is missing"),
        (edit_tensors, lambda t: t.pop("model.norm.weight"), "model.norm.weight is missing"),
        (edit_tensors, lambda t: t[f"{SITE}.scales"].fill_(torch.nan), "NaN"),
        (edit_tensors, lambda t: t.update({f"{SITE}.scales": t[f"{SITE}.scales"].half()}), "dtype"),
        (edit_config, lambda c: c.update(intermediate_size=176), "config implies"),
        (edit_config, lambda c: c.update(num_hidden_layers=3), "is missing"),
        (edit_config, lambda c: c.update(num_hidden_layers=1), "does not fit"),
        (
            edit_config,
            lambda c: c["quantization_config"].update(format_version=99),
            "Upgrade coquant",
        ),
        (edit_manifest, lambda m: m.update(format_version=99), "Upgrade coquant"),
        (edit_manifest, lambda m: m["sites"][SITE].update(high=160), "outside the range"),
        (edit_manifest, lambda m: m.update(caches={}), "no place"),
        (edit_tensors, lambda t: t.pop("coquant_manifest"), "coquant_manifest is missing"),
        (edit_tensors, lambda t: t["model.norm.weight"].neg_(), "norm.weight does not match"),
        (edit_config, lambda c: c.update(num_hidden_layers=2**31), "more than the weights hold"),
    ],
)
def test_damage_is_named(folder, edit, change, message):
    edit(folder, change)
    with pytest.raises(CheckpointError, match=message):
        coquant.load(folder)


def test_an_index_out_of_range(llama, tmp_path):
    quantized(llama, "quik").save_pretrained(tmp_path)
    edit_tensors(tmp_path, lambda tensors: tensors[f"{SITE}.site.order"].add_(1))
    with pytest.raises(CheckpointError, match="index out of range"):
        coquant.load(tmp_path)


def test_a_truncated_file_and_the_wrong_folder(folder, float_folder):
    path = folder / "model.safetensors"
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(CheckpointError, match="truncated"):
        coquant.load(folder)
    with pytest.raises(ValueError, match="not a coquant checkpoint"):
        coquant.load(float_folder)
    with pytest.raises(FileNotFoundError, match="no model folder"):
        coquant.load(folder / "missing")
