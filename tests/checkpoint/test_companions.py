"""A save from Python keeps the user's tokenizer, drops another model's, and fills the gaps."""

import copy
import os
import shutil

import pytest
from cli.folders import POOLING, float_source, tree, write
from transformers import AutoModelForCausalLM, AutoTokenizer

import coquant
from coquant.checkpoint.card import record_loss
from helpers import quantized, tiny


@pytest.fixture(scope="module")
def source(tokenizer, tmp_path_factory):
    folder = float_source(tmp_path_factory.mktemp("source"), tokenizer)
    write(folder, POOLING | {"special_tokens_map.json": {"pad_token": "a"}})
    return folder


@pytest.fixture(scope="module")
def model(source):
    return quantized(AutoModelForCausalLM.from_pretrained(source), "rtn")


def save_edited(tokenizer, folder):
    edited = copy.deepcopy(tokenizer)
    edited.pad_token = "b"
    edited.save_pretrained(folder)


def pad_token(folder):
    return AutoTokenizer.from_pretrained(folder).pad_token


def another_model(tokenizer, folder):
    """As an earlier program left it."""
    float_source(folder, tokenizer, tiny(seed=1))
    write(folder, {"chat_template.jinja": "old", "preprocessor_config.json": {}})
    for path in folder.iterdir():
        os.utime(path, (1e9, 1e9))


def test_the_source_fills_the_gaps_of_every_later_copy(model, source, tmp_path, monkeypatch):
    model.save_pretrained(tmp_path / "first")
    monkeypatch.chdir(tmp_path)
    loaded = coquant.load("first")
    monkeypatch.chdir(source)
    loaded.save_pretrained(tmp_path / "second")
    assert tree(tmp_path / "first") == tree(tmp_path / "second")
    assert POOLING.keys() < tree(tmp_path / "second").keys()
    assert pad_token(tmp_path / "second") == "a"


@pytest.mark.filterwarnings("ignore:The target held another model")
@pytest.mark.parametrize("used", [False, True])
@pytest.mark.parametrize("order", ["TM", "MT", "MTM", "TMM"])
def test_the_users_tokenizer_wins_in_any_order(order, used, model, tokenizer, tmp_path):
    if used:
        another_model(tokenizer, tmp_path)
    for step in order:
        save_edited(tokenizer, tmp_path) if step == "T" else model.save_pretrained(tmp_path)
    assert pad_token(tmp_path) == "b"
    assert not {"chat_template.jinja", "preprocessor_config.json"} & tree(tmp_path).keys()


def test_another_size_of_the_same_model_keeps_the_folders_edits(model, source, tmp_path):
    model.save_pretrained(tmp_path)
    write(tmp_path, {"chat_template.jinja": "Mine."})
    again = quantized(AutoModelForCausalLM.from_pretrained(source), "rtn", low_bits=6)
    again.save_pretrained(tmp_path)
    assert (tmp_path / "chat_template.jinja").read_text() == "Mine."


def test_a_sibling_takes_nothing_over(model, tmp_path):
    model.save_pretrained(tmp_path)
    with pytest.warns(UserWarning, match="another model, whose .*tokenizer.json"):
        quantized(tiny(seed=1, num_hidden_layers=1), "rtn").save_pretrained(tmp_path)
    assert not {"tokenizer.json", "modules.json", "pool/config.json"} & tree(tmp_path).keys()


def test_a_source_that_is_damaged_or_gone_does_not_stop_a_save(tokenizer, tmp_path):
    source = float_source(tmp_path / "source", tokenizer)
    model = quantized(AutoModelForCausalLM.from_pretrained(source), "rtn")
    (source / "LICENSE").symlink_to("nowhere")
    with pytest.warns(UserWarning, match="LICENSE cannot be read"):
        model.save_pretrained(tmp_path / "first")
    shutil.rmtree(source)
    model.save_pretrained(tmp_path / "second")
    assert "tokenizer.json" in tree(tmp_path / "first").keys() - tree(tmp_path / "second").keys()


def test_a_resized_model_does_not_get_the_old_tokenizer(source, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(source)
    model.resize_token_embeddings(224, mean_resizing=False)
    quantized(model, "rtn").save_pretrained(tmp_path)
    assert "tokenizer.json" not in tree(tmp_path)


def test_a_measured_loss_follows_only_the_same_checkpoint(model, tmp_path):
    model.save_pretrained(tmp_path / "first")
    record_loss(tmp_path / "first", {}, {"kl": "0.125"})
    for bits in (None, 8):
        coquant.load(tmp_path / "first", activation_bits=bits).save_pretrained(tmp_path / "copy")
        assert ("0.125" in (tmp_path / "copy/README.md").read_text()) == (bits is None)
