"""Overrides, a model's own code, and the card, through the command line."""

import json
import shutil

import pytest
import torch
from torchao.quantization import quantize_
from transformers import AutoModelForCausalLM

import coquant
from coquant.cli import main
from coquant.recipes import OVERRIDES, SIZING
from helpers import logits

OWN_CODE = """
from pathlib import Path
from transformers import LlamaConfig, LlamaForCausalLM
Path({ran!r}).touch()

class OwnConfig(LlamaConfig):
    model_type = "own_in_a_command"

class OwnForCausalLM(LlamaForCausalLM):
    config_class = OwnConfig
"""


@pytest.fixture
def data(float_folder):
    return "--data", float_folder.parent / "data.txt", "--samples", 2, "--seq-len", 64


def run(*args):
    return main(list(map(str, args)))


def test_every_override_gives_what_python_gives(float_folder, data, text, tmp_path):
    overrides = {
        "low_bits": 3,
        "high_bits": 7,
        "high_fraction": 0.25,
        "objective": "weight",
        "kv_cache": False,
        "head_bits": None,
        "seed": 5,
        "activation_bits": 6,
    }
    assert overrides.keys() == OVERRIDES.keys() - {*SIZING}  # see test_sizes.py and test_plan.py
    flags = "--low-bits 3 --high-bits 7 --high-fraction .25 --objective weight --no-kv-cache"
    flags += " --head-bits none --seed 5 --activation-bits 6 --recipe paper"
    assert run("quantize", float_folder, "-o", tmp_path, *data, *flags.split()) == 0
    model = AutoModelForCausalLM.from_pretrained(float_folder)
    calibration = coquant.calibrate(model, text, samples=2, seq_len=64, seed=5)
    quantize_(model, coquant.coquant_config(calibration, "paper", **overrides))
    loaded = coquant.load(tmp_path)
    assert loaded.coquant_record["recipe"] == model.coquant_record["recipe"]
    assert torch.equal(logits(loaded), logits(model))


def test_a_bad_override_is_refused_before_the_model_is_opened(tmp_path, capsys):
    assert run("quantize", "./missing", "-o", tmp_path / "out", "--low-bits", 9) == 2
    assert "from 2 to 8" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_models_code_runs_only_with_the_flag(float_folder, data, tmp_path, capsys, monkeypatch):
    source, packed, ran = tmp_path / "own_code", tmp_path / "packed", tmp_path / "ran"
    shutil.copytree(float_folder, source)
    (source / "own.py").write_text(OWN_CODE.format(ran=str(ran)))
    config = json.loads((source / "config.json").read_text()) | {
        "model_type": "own_in_a_command",
        "architectures": ["OwnForCausalLM"],
        "auto_map": {"AutoConfig": "own.OwnConfig", "AutoModelForCausalLM": "own.OwnForCausalLM"},
    }
    (source / "config.json").write_text(json.dumps(config))
    monkeypatch.setattr("builtins.input", lambda _: "yes")  # nobody may be asked
    commands = [
        ("quantize", source, "-o", packed, *data, "--recipe", "rtn"),
        ("eval", float_folder, *data, "--against", source),
        ("generate", source, "abc", "--max-new-tokens", 2),
    ]
    for command in (*commands, ("chat", source), ("report", source, "-o", tmp_path / "page")):
        assert run(*command) == 2
        assert "pass --trust-remote-code" in capsys.readouterr().err and not ran.exists()
    for command in (*commands, ("generate", packed, "abc", "--max-new-tokens", 2)):
        assert run(*command, "--trust-remote-code") == 0
    assert ran.exists() and (packed / "own.py").exists()


def test_eval_writes_its_figures_into_our_card_alone(float_folder, data, tmp_path, capsys):
    readme = tmp_path / "README.md"
    quantize = "quantize", float_folder, "-o", tmp_path, *data, "--recipe", "rtn", "--json"
    evaluate = "eval", tmp_path, *data, "--against", float_folder, "--json"
    assert run(*quantize) == 0
    bits, before = json.loads(capsys.readouterr().out)["bits_per_weight"], readme.read_text()
    assert f"{bits:.2f} bits per weight" in before and "held out from calibration" in before
    assert run(*evaluate) == 0 and readme.read_text() == before
    assert run(*evaluate, "--card") == run(*evaluate, "--card") == 0
    kl, text = json.loads(capsys.readouterr().out.splitlines()[-1])["kl"], readme.read_text()
    assert text.count(f"`kl`: `{kl:.6g} ± ") == 1 and "name: `rtn`" in text
    assert "`data.txt`" in text and str(float_folder.parent) not in text
    readme.write_text("Mine.")
    assert run(*evaluate, "--card") == 2 and "was edited" in capsys.readouterr().err
    assert run(*quantize, "--overwrite") == 0 and readme.read_text() == "Mine."


def test_tasks_reach_the_card_with_their_method(packed_llama, tokenizer, tmp_path, monkeypatch):
    packed_llama.save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    (rows := tmp_path / "rows.jsonl").touch()
    scores = {"piqa": {"acc": 0.5, "acc_stderr": 0.25}}
    monkeypatch.setattr("coquant.cli.judging.run_tasks", lambda *_: scores)
    assert run("eval", tmp_path, "--tasks", f"piqa={rows}", "--limit", 4, "--card") == 0
    lines = "- `tasks`: `piqa=rows.jsonl`\n- `limit`: `4`\n- `piqa acc`: `0.5 ± 0.25`\n"
    assert lines in (tmp_path / "README.md").read_text(encoding="utf-8")
