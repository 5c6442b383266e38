"""What is predicted before a run, against what the run then gives."""

import json
import re
from html.parser import HTMLParser

import pytest
import torch
from cli.folders import float_source, run, tree
from transformers import AutoModel, AutoModelForCausalLM, BertConfig

import coquant
from coquant.quantize.capture.runner import BlockRunner
from helpers import quantized, tiny

TEXT = "--samples", 16, "--seq-len", 128


@pytest.fixture(scope="module")
def folder(tmp_path_factory, tokenizer):
    """Holds a float model that is wide enough for a range of sizes, and its measurements."""
    folder = tmp_path_factory.mktemp("plan")
    model = tiny(hidden_size=128, intermediate_size=384, initializer_range=0.04)
    float_source(folder / "float", tokenizer, model)
    return folder


@pytest.fixture
def command(folder, capsys):
    def run_json(name, *more):
        kept = "--measurements", folder / "kept"
        capsys.readouterr()
        assert run(name, folder / "float", *TEXT, *kept, "--json", *more) == 0
        return json.loads(capsys.readouterr().out)

    return run_json


def test_the_plan_is_what_the_runs_give(command, folder, tmp_path, monkeypatch):
    before = tree(folder / "float")
    plan = command("plan", "--context", 100)
    assert tree(folder / "float") == before and plan["seconds"] > 0 < plan["memory_bytes"]
    rows = {row["bits"]: row for row in plan["sizes"]}
    monkeypatch.setattr("coquant.quantize.reuse.measure_sensitivities", None)
    for bits in 4, 6:
        made, row = command("quantize", "--bits", bits, "-o", tmp_path / str(bits)), rows[bits]
        assert made["bytes"] == pytest.approx(row["bytes"], rel=0.04)
        assert made["held_out"]["kl"] == pytest.approx(row["kl"], rel=0.4)
        footprint = coquant.footprint(coquant.load(tmp_path / str(bits)))
        assert 100 * footprint.cache_bytes_per_token == row["cache_bytes"]


def test_kl_picks_the_smallest_size_that_is_predicted_to_meet_it(command, tmp_path):
    rows = {row["bits"]: row for row in command("plan")["sizes"]}
    command("quantize", "--kl", (rows[4.5]["kl"] * rows[4.75]["kl"]) ** 0.5, "-o", tmp_path)
    assert 4.5 < coquant.footprint(coquant.load(tmp_path)).block_bits_per_weight < 4.75


def test_a_run_says_what_lies_ahead_before_it_samples(folder, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("coquant.data.sampling.continue_prompts", None)
    assert run("quantize", folder / "float", "-o", tmp_path) == 2
    assert re.search(r"4 stages follow: sampling text \(.* In all about", capsys.readouterr().err)


def test_too_little_text_is_named_once_and_before_the_solving(folder, tmp_path, capsys):
    assert run("quantize", folder / "float", "-o", tmp_path, "--samples", 1, "--recipe", "rtn") == 0
    before, _, after = capsys.readouterr().err.partition("Quantizing into")
    assert "fewer calibration tokens (256)" in before and "fewer" not in after


def test_a_loss_out_of_reach_names_the_nearest(llama, monkeypatch):
    monkeypatch.setattr("coquant.quantize.quantizer.SiteSolver", None)
    with pytest.raises(ValueError, match="the nearest is kl=") as refusal:
        quantized(llama, kl=1e-12)
    monkeypatch.undo()
    assert quantized(llama, kl=float(re.search(r"nearest is kl=([^,]+)", str(refusal.value))[1]))
    with pytest.raises(ValueError, match="bits and kl each decide the size"):
        quantized(llama, kl=0.1, bits=5)


def test_an_encoder_has_no_kl_to_predict(tokenizer, float_folder, tmp_path, capsys, monkeypatch):
    sizes = {"hidden_size": 32, "num_attention_heads": 2, "intermediate_size": 64}
    encoder = AutoModel.from_config(BertConfig(vocab_size=211, num_hidden_layers=1, **sizes))
    source = float_source(tmp_path / "encoder", tokenizer, encoder)
    monkeypatch.setattr(BlockRunner, "block", None)
    data = "--data", float_folder.parent / "data.txt"
    for words in ["plan"], ["quantize", "--kl", 0.1, "-o", tmp_path / "out"]:
        assert run(*words, source, *data) == 2
        assert "no KL to predict" in capsys.readouterr().err


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.images, self.texts = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        assert tag != "script"
        self.images += [dict(attributes)["alt"]] if tag == "img" else []

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_opens_with_the_loss_the_curve_and_the_replies(
    command, folder, tokenizer, tmp_path, monkeypatch
):
    packed, source = tmp_path / "packed", folder / "float"
    loss = command("quantize", "--bits", 3.5, "-o", packed)["held_out"]
    coquant.load(packed).save_pretrained(packed)  # which must keep the curve and the card's loss
    assert run("report", packed, "-o", tmp_path / "plain.html") == 0
    page = Page(tmp_path / "plain.html")
    assert f"code {loss['kl on code']:.4f}" in page.images[0] and "Predicted KL" in page.images[1]
    assert f"{loss['kl']:.4f} nats" in page.texts
    exact = AutoModelForCausalLM.from_pretrained(source)
    assert f"model's {4 * exact.num_parameters() / 1e6:.1f} MB" in "".join(page.texts)

    prompt = tokenizer("<script>a & b").input_ids
    monkeypatch.setattr("coquant.evaluation.evidence.held_out_prompts", lambda *_: {"": [prompt]})
    assert run("report", packed, "-o", tmp_path / "both.html", "--against", source) == 0
    replies = [
        tokenizer.decode(
            model.generate(torch.tensor([prompt]), max_new_tokens=48)[0, len(prompt) :],
            skip_special_tokens=True,
        )
        for model in (exact, coquant.load(packed))
    ]
    texts = Page(tmp_path / "both.html").texts
    start = texts.index("<script>a & b") + 1
    assert texts[start : start + 2] == replies and replies[0] != replies[1]
