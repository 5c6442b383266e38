import json

import pytest
from cli.folders import run, tree

from coquant.cli import parser
from coquant.cli.arguments import parse
from coquant.quantize.job import workspace


@pytest.mark.parametrize(
    "words, model, key, values",
    [
        ("m --bits 3 4.5 5", "m", "bits", [3, 4.5, 5]),
        ("--bits 3 4 m", "m", "bits", [3, 4]),
        ("--bits 3 135", "135", "bits", [3]),
        ("--size 1GB 2GB 7b", "7b", "size", ["1GB", "2GB"]),
        ("--size 1GB 135M", "135M", "size", ["1GB"]),
    ],
)
def test_a_model_may_follow_the_sizes(words, model, key, values):
    options = parse(parser(), ["quantize", *words.split(), "-o", "out"])
    assert options.model == model and vars(options)[key] == values


def test_each_size_is_what_a_run_of_its_own_gives(quantize, source, tmp_path, capsys, monkeypatch):
    sizes, check = ("--recipe", "default", "--json", "--bits"), workspace.check_opens
    assert quantize(source, tmp_path / "all", *sizes, 6, 9) == 2
    with monkeypatch.context() as patch:
        patch.setattr(
            workspace, "check_opens", lambda f, m: 1 / ("7-" not in str(f)) and check(f, m)
        )
        assert quantize(source, tmp_path / "all", *sizes, 6, 7.0) == 2
    assert run("verify", tmp_path / "all/6-bits") == 0
    capsys.readouterr()
    assert quantize(source, tmp_path / "all", "--resume", *sizes, 6, 7) == 0
    small, large = json.loads(capsys.readouterr().out)["models"]
    assert small["bytes"] < large["bytes"]
    assert {path.name for path in (tmp_path / "all").iterdir()} == {"6-bits", "7-bits"}
    assert quantize(source, tmp_path / "one", *sizes, 7) == 0
    assert tree(tmp_path / "one") == tree(tmp_path / "all/7-bits")


def test_the_loss_on_the_models_own_text_says_so(source, tmp_path, capsys):
    command = "quantize", source, "--samples", 2, "--seq-len", 32, "--recipe", "rtn"
    kept = "--measurements", tmp_path / "kept"
    assert run(*command, *kept, "-o", tmp_path / "out") == 0
    said = capsys.readouterr()
    assert "tokens that the model wrote" in said.out and "wrote: prose 0." in said.out
    assert "3 stages follow" in said.err and tree(tmp_path / "kept")
    assert "the model's own text" in (tmp_path / "out/README.md").read_text()
    assert run(*command, *kept, "-o", tmp_path / "kept", "--overwrite") == 2
