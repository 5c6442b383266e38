"""What a message tells the user to do works when it is done."""

import re
import shlex

import pytest
from cli.folders import float_source, run

from coquant.evaluation.report import _Site
from coquant.recipes import make_recipe
from helpers import build

FLAG = r"--(?:bits|size) [\d.]*\d"


@pytest.mark.parametrize("mistake", ["--bits 1", "--bits 2.5", "--size 900", "--size 3GB"])
def test_the_nearest_size_can_be_made(mistake, quantize, source, tmp_path, capsys):
    command = source, tmp_path / "out", "--recipe", "default"
    assert quantize(*command, *mistake.split()) == 2
    said = capsys.readouterr().err
    assert ("900MB" in said) == (mistake == "--size 900")
    for _ in range(2):  # the range of the flag, and then the model's
        advice = re.search(f"nearest is ({FLAG})", said)[1]
        if (status := quantize(*command, *advice.split())) == 0:
            break
        said = capsys.readouterr().err
    assert status == 0


def test_a_keyword_is_given_as_its_flag(quantize, tokenizer, tmp_path, capsys):
    source = float_source(tmp_path / "source", tokenizer, build("bloom"))
    assert quantize(source, tmp_path / "out", "--kv-cache") == 2
    advice = re.search(r"Use (\S+)\.", capsys.readouterr().err)[1]
    assert quantize(source, tmp_path / "out", advice) == 0


def test_the_command_that_measures_the_loss_runs(
    quantize, source, float_folder, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("coquant.quantize.job.resuming.held_out_loss", lambda *_, **__: 1 / 0)
    assert quantize(source, tmp_path / "it's here") == 0
    command = re.search(r"coquant (eval .*) FILE", capsys.readouterr().out)[1]
    assert run(*shlex.split(command), float_folder.parent / "data.txt", "--samples", 1) == 0
    assert re.search(r"(?m)^kl +0\.\d", capsys.readouterr().out)


@pytest.mark.parametrize(
    "name, given",
    [("default", {}), ("default", {"bits": 4}), ("w4a8", {"size": 10**9}), ("paper", {})],
)
def test_the_reports_advice_can_be_added_to_the_recipe(name, given):
    larger = {"high_fraction": 0.25, "activation_bits": 8, "low_bits": 5, "bits": 5, "size": 2e9}
    for share, bits in (0.9, 4), (0.1, 4), (0.1, 8):
        site = _Site("site", 64, 8, bits, 0, 1, 1, "", share, share, predicted=1, measured=1)
        (key,) = set(re.findall(r"\w+", site.advice(vars(make_recipe(name, **given))))) & {*larger}
        make_recipe(name, **given | {key: larger[key]})
