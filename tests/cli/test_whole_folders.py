"""An output holds all that makes its source work, and nothing of an earlier model."""

import copy
import json
import shutil
from types import SimpleNamespace

import pytest
import transformers
from cli.folders import OF_ANOTHER_MODEL, POOLING, USERS, edit_json, float_source, run, tree, write
from huggingface_hub import HfApi
from transformers import AutoConfig, AutoModel, AutoProcessor, AutoTokenizer

import coquant
from coquant.exports import folder as exported

SIZES = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1}
SIZES["num_attention_heads"] = 2


@pytest.mark.parametrize("subfolder", [{}, {"logs/config.json": "Mine."}], ids=["swap", "moves"])
def test_overwriting_leaves_the_users_files_and_nothing_else(quantize, source, tmp_path, subfolder):
    write(source, {"LICENSE": "Theirs."})
    write(output := tmp_path / "out", OF_ANOTHER_MODEL | USERS | subfolder)
    assert quantize(source, tmp_path / "fresh") == quantize(source, output, "--overwrite") == 0
    assert (tmp_path / "fresh/LICENSE").read_text() == "Theirs."
    write(tmp_path / "fresh", USERS | subfolder)
    assert tree(output) == tree(tmp_path / "fresh")
    assert {path.name for path in tmp_path.iterdir()} == {"source", "fresh", "out"}


def test_an_embedding_model_keeps_its_steps_and_loses_its_nominal_head(
    quantize, tokenizer, tmp_path, capsys
):
    model = AutoModel.from_config(AutoConfig.for_model("bert", vocab_size=211, **SIZES))
    source = float_source(tmp_path / "source", tokenizer, model)
    edit_json(source / "config.json", architectures=["BertForMaskedLM"])
    write(source, POOLING | {"sparse_linear.pt": "", "onnx/model.onnx": "", "README.md": ""})
    assert quantize(source, tmp_path / "out") == 0
    said = capsys.readouterr()
    assert "reads them: sparse_linear.pt." in said.err and "cosine" in said.out
    before, after = tree(source), tree(tmp_path / "out")
    assert all(after[name] == before[name] for name in (*POOLING, "tokenizer.json"))
    assert "onnx/model.onnx" not in after
    assert type(coquant.load(tmp_path / "out")).__name__ == "BertModel"


def test_a_vision_model_runs_offloaded_and_keeps_its_processor(quantize, tokenizer, tmp_path):
    """SmolVLM asks its first parameter for the model's device."""
    config = transformers.Idefics3Config(
        text_config=SIZES | {"model_type": "llama", "vocab_size": 211, "pad_token_id": 0},
        vision_config=SIZES | {"image_size": 16, "patch_size": 4},
        image_token_id=200,
        pad_token_id=0,
    )
    source = tmp_path / "source"
    transformers.Idefics3ForConditionalGeneration(config).save_pretrained(source)
    images = transformers.CLIPImageProcessorPil(size={"shortest_edge": 16}, crop_size=16)
    transformers.LlavaProcessor(images, copy.deepcopy(tokenizer), 4).save_pretrained(source)
    write(source, {"chat_template.json": {"chat_template": "{{ messages }}"}})
    assert quantize(source, tmp_path / "out") == 0
    processor = AutoProcessor.from_pretrained(tmp_path / "out")
    assert processor.patch_size == 4 and processor.image_processor.crop_size["height"] == 16
    assert processor.chat_template == "{{ messages }}"


def test_a_tokenizer_whose_class_followed_from_the_model_type_names_it(quantize, source, tmp_path):
    (source / "tokenizer_config.json").unlink()
    assert quantize(source, tmp_path / "out") == 0
    named = json.loads((tmp_path / "out/tokenizer_config.json").read_text())["tokenizer_class"]
    assert named == type(AutoTokenizer.from_pretrained(source)).__name__


def test_files_that_transformers_never_downloads_are_fetched(
    quantize, source, tmp_path, monkeypatch
):
    repository, commit = tmp_path / "hub/models--some--model", "a" * 40
    shutil.copytree(source, snapshot := repository / "snapshots" / commit)
    write(repository, {"refs/main": commit})
    write(source, POOLING | {"onnx/model.onnx": "large", "pytorch_model.bin": "large"})
    (source / "modules.json").write_text(json.dumps(POOLING["modules.json"][::2]))

    def download(_api, name, file, *, revision, cache_dir):
        assert (name, revision, cache_dir) == ("some/model", commit, tmp_path / "hub")
        (snapshot / file).parent.mkdir(parents=True, exist_ok=True)
        return shutil.copyfile(source / file, snapshot / file)

    listing = SimpleNamespace(siblings=[SimpleNamespace(rfilename=name) for name in tree(source)])
    monkeypatch.setattr(HfApi, "model_info", lambda *_, **__: listing)
    monkeypatch.setattr(HfApi, "hf_hub_download", download)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)  # for transformers
    monkeypatch.setattr("coquant.checkpoint.hub.is_offline_mode", lambda: False)
    assert quantize("some/model", tmp_path / "out") == 0
    assert POOLING.keys() - tree(tmp_path / "out").keys() == {"pool/config.json"}
    assert not {"onnx/model.onnx", "pytorch_model.bin"} & tree(snapshot).keys()


def test_an_export_replaces_an_earlier_one_whole(packed_llama, tokenizer, tmp_path, monkeypatch):
    def write_program(_model, path, target, **_):
        path.write_text(target)
        if target == "onnx":
            path.with_name("model.onnx.data").write_text("weights")
        if target == "executorch":
            raise OSError("No space left on device")

    monkeypatch.setattr(exported, "write_program", write_program)
    packed_llama.save_pretrained(tmp_path / "packed")
    tokenizer.save_pretrained(tmp_path / "packed")
    write(output := tmp_path / "out", {"notes.txt": "Mine."})
    export = "export", tmp_path / "packed", "-o", output, "--folder", "--overwrite", "--target"
    assert run(*export, "onnx") == 0
    before = tree(output)
    assert run(*export, "executorch") == 2 and tree(output) == before
    assert run(*export, "pt2") == 0
    assert before.keys() ^ tree(output).keys() == {"model.onnx", "model.onnx.data", "model.pt2"}
