"""A stored run of a benchmark serves only the code that made it."""

import json
from argparse import Namespace

import pytest

from bench.accuracy import study
from bench.lib import provenance
from bench.lib.common import conditions
from bench.lib.provenance import ACCURACY_CODE, CODE, code_digest, outdated


def test_the_digest_follows_code_but_not_comments(tmp_path):
    def digest(name, text):
        (tmp_path / name).write_text(text)
        return code_digest(".", root=tmp_path)

    first = digest("a.py", "def f():\n    return 1\n")
    assert digest("a.py", '"""Says."""\ndef f():\n    """More."""\n    return (1)  # why') == first
    assert digest("notes.md", "Anything.") == first
    assert len({first, digest("a.py", "def f():\n    return 2\n"), digest("b.h", "int b;")}) == 3
    with pytest.raises(FileNotFoundError):
        code_digest("moved.py", root=tmp_path)
    assert f"code {CODE}" in conditions()


def test_other_code_or_libraries_store_elsewhere(tmp_path, monkeypatch):
    places = [provenance.stored(tmp_path, "row")]
    for name, other in (("version", lambda _: "0"), ("CODE", "0123abcd")):
        with monkeypatch.context() as patch:
            patch.setattr(provenance, name, other)
            places.append(provenance.stored(tmp_path, "row"))
    assert len(set(places)) == 3
    assert provenance.stored(tmp_path, "row") == places[0]


def test_results_of_other_code_or_of_none_are_outdated(tmp_path):
    current = {
        "speed.md": conditions(),
        "model/accuracy.md": conditions(code=ACCURACY_CODE),
        "record.json": json.dumps({"a": {"code": CODE}}),
        "plot.png": "",
    }
    old = {
        "model/old.md": conditions(code="0123abcd"),
        "unnamed.md": "| KL | 0.1 |",
        "partly.json": json.dumps({"a": {"code": CODE}, "b": {"code": "0123abcd"}}),
    }
    (tmp_path / "model").mkdir()
    for name, text in (current | old).items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    assert outdated(tmp_path) == sorted(tmp_path / name for name in old)


def test_a_study_repeats_the_runs_of_other_code(float_folder, tmp_path, monkeypatch):
    text, runs = str(float_folder.parent / "data.txt"), []
    sizes = {"samples": 1, "seq_len": 8, "windows": 1}
    options = Namespace(model=str(float_folder), name="m", calibration=text, test=text, **sizes)
    options.other = options.other_column = None
    monkeypatch.setattr(study, "RESULTS", tmp_path)
    monkeypatch.setattr(study.Study, "build", lambda *_, **__: (runs.append(1), {}))
    monkeypatch.setattr(study.Study, "_measure", lambda *_: {"kl": len(runs)})
    for code, expected in (("old", 1), ("old", 1), ("new", 2), ("new", 2)):
        monkeypatch.setattr(study, "ACCURACY_CODE", code)
        assert study.Study(options).score("rtn")["test"]["kl"] == expected
    lines = (tmp_path / "m/runs.jsonl").read_text().splitlines()
    assert [json.loads(line)["code"] for line in lines] == ["old", "new"]
