"""No command and no save replaces what it was made from, however the paths are spelled."""

import os
import shutil
from pathlib import Path

import pytest
from transformers import AutoModelForCausalLM

import coquant
from coquant.cli import main
from helpers import quantized


def tree(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@pytest.fixture
def home(float_folder, tmp_path, monkeypatch):
    """The current and the home folder. `model` is a float model, `link` a link to it, and `links`
    a folder of links to its files."""
    shutil.copytree(float_folder, tmp_path / "model")
    (tmp_path / "link").symlink_to("model")
    (tmp_path / "links").mkdir()
    for file in (tmp_path / "model").iterdir():
        (tmp_path / "links" / file.name).symlink_to(f"../link/{file.name}")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def assert_refused(home, capsys, command, message):
    before = tree(home)
    assert main([*command.split(), "--overwrite"]) == 2
    assert message in capsys.readouterr().err
    assert tree(home) == before


@pytest.mark.parametrize(
    "paths",
    [
        "model --output=~/model",
        "~/model -o model",
        "model -o link/",
        "link -o links/../model",
        "links -o model",
    ],
)
def test_quantize_keeps_its_source(home, capsys, paths):
    assert_refused(home, capsys, f"quantize {paths}", "to keep the original")


def test_quantize_keeps_a_source_in_the_hubs_cache(home, capsys, monkeypatch):
    repository, commit = home / "hub/models--some--model", "a" * 40
    shutil.copytree("model", repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(home / "hub"))
    command = f"quantize some/model -o {repository}/snapshots/{commit}"
    assert_refused(home, capsys, command, "own folder")


def test_quantize_keeps_its_data_and_what_is_in_the_place_of_its_work(home, capsys):
    os.mkdir("out")
    Path("out/vocab.txt").write_text("Words to calibrate on.")
    assert_refused(home, capsys, "quantize model -o out --data=~/out/vocab.txt", "vocab.txt")
    shutil.copytree("model", ".out.partial")
    assert_refused(home, capsys, "quantize model -o out", "holds something else")


@pytest.mark.parametrize("command", ["report", "export --target pt2"])
def test_a_file_never_replaces_one_of_the_models(home, capsys, command):
    for paths in ("model --output=~/link/model.safetensors", "links -o model/config.json"):
        assert_refused(home, capsys, f"{command} {paths}", "one of the inputs")


@pytest.mark.parametrize("source, target", [("model", "~/link"), ("links", "model")])
def test_a_save_keeps_the_float_model(home, source, target):
    model, before = quantized(AutoModelForCausalLM.from_pretrained(source), "rtn"), tree(home)
    with pytest.raises(ValueError, match="to keep the original"):
        model.save_pretrained(target)
    assert tree(home) == before
    model.save_pretrained("~/packed")
    coquant.load("~/packed").save_pretrained("packed")  # a checkpoint may replace itself
    assert not os.path.exists("~")
