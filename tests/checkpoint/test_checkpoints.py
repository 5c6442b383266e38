import copy
import json
import random
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, LlamaForCausalLM, pipeline

import coquant
from coquant.checkpoint import saving
from coquant.checkpoint.layout import FORMAT_VERSION, CheckpointError
from helpers import logits, python, quantized, tokens

RELEASED = Path(__file__).parent / "released"
SITE = "model.layers.0.mlp.down_proj"


@pytest.fixture
def folder(packed_llama, tmp_path):
    packed_llama.save_pretrained(tmp_path / "model")
    return tmp_path / "model"


def edit_tensors(folder, change):
    tensors = {name: t.clone() for name, t in load_file(folder / "model.safetensors").items()}
    change(tensors)
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})


def edit_config(folder, change):
    config = json.loads((folder / "config.json").read_text())
    change(config)
    (folder / "config.json").write_text(json.dumps(config))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_still_gives_its_logits(version):
    """Never regenerate these. Another CPU may round a few codes the other way, hence the median."""
    expected = load_file(RELEASED / f"v{version}-expected.safetensors")
    got = logits(coquant.load(RELEASED / f"v{version}"), expected["input_ids"])
    assert (got - expected["logits"]).abs().amax(-1).median() < 1e-4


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


def test_without_coquant_loading_fails_and_points_to_it(folder):
    script = f"""
import transformers
for loader in (transformers.AutoModelForCausalLM, transformers.LlamaForCausalLM):
    try:
        loader.from_pretrained({str(folder)!r})
    except ValueError as error:
        print("coquant" in str(error))
"""
    assert python("-c", script).stdout.split() == ["True", "True"]


def test_a_full_disk_leaves_the_old_checkpoint_whole(packed_llama, folder, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    before = contents(folder)
    monkeypatch.setattr(saving, "write_configs", fail)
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
        (
            edit_config,
            lambda c: c["quantization_config"]["sites"][SITE].update(high=160),
            "outside the range",
        ),
        (edit_config, lambda c: c["quantization_config"].update(caches={}), "no place"),
        (edit_config, lambda c: c.pop("quantization_config"), "lost its quantization_config"),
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


def mutate_tensor(tensors):
    name = random.choice(sorted(tensors))
    tensor = tensors[name]
    noise = (
        torch.randint(256, (tensor.nbytes,), dtype=torch.uint8)
        .view(tensor.dtype)
        .view(tensor.shape)
    )
    tensors[name] = random.choice(
        [noise, noise, tensor[:-1], tensor.flatten(), tensor.long()]
    ).clone()


def mutate_manifest(config):
    entries = config["quantization_config"][random.choice(["sites", "caches"])]
    entry = entries[random.choice(sorted(entries))]
    entry[random.choice(sorted(entry))] = random.choice(
        [-1, 0, 1, 3, 7, 8, 15, 63, 2**31, None, "x", []]
    )


def test_a_mutated_checkpoint_is_refused_or_runs_in_bounds(llama, tmp_path):
    """`make test-all` also runs this under the address sanitizer."""
    quantized(llama, high_fraction=0.5).save_pretrained(folder := tmp_path / "model")
    outcomes = set()
    for _ in range(120):
        shutil.copytree(folder, mutant := tmp_path / "mutant", dirs_exist_ok=True)
        edit, change = random.choice(
            [(edit_tensors, mutate_tensor), (edit_config, mutate_manifest)]
        )
        edit(mutant, change)
        try:
            model = coquant.load(mutant)
        except CheckpointError:
            outcomes.add("refused")
        else:
            outcomes.add(logits(model).shape)
    assert outcomes == {"refused", (2, 24, 211)}
