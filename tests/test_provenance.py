"""A result names what made it, and a stored run serves only that code."""

import subprocess
from argparse import Namespace

from bench.accuracy import study
from bench.lib import provenance
from bench.lib.common import conditions


def test_the_commit_is_marked_when_code_was_edited_since(tmp_path):
    def git(*words):
        identity = "-c", "user.name=test", "-c", "user.email=test@example.com"
        return subprocess.check_output(["git", *identity, *words], cwd=tmp_path, text=True)

    (tmp_path / "bench/results").mkdir(parents=True)
    code, table = tmp_path / "bench/a.py", tmp_path / "bench/results/a.md"
    code.touch()
    table.touch()
    git("init")
    git("add", ".")
    git("commit", "-m", "First")
    table.write_text("A new figure")
    names = [provenance.commit(tmp_path)]
    for text in ("a = 1", "a = 2"):
        code.write_text(text)
        names.append(provenance.commit(tmp_path))
    assert names[0] == git("rev-parse", "HEAD")[:7]
    assert len(set(names)) == 3


def test_a_table_names_its_commit_and_command_but_no_folder_of_the_machine(monkeypatch):
    monkeypatch.setattr("sys.argv", ["ladder.py", "/home/me/work", "--model", "org/name"])
    assert f"commit {provenance.COMMIT}" in conditions()
    assert " work --model org/name`" in conditions()


def test_other_code_or_libraries_store_elsewhere(tmp_path, monkeypatch):
    places = [provenance.stored(tmp_path, "row")]
    for name, other in (("version", lambda _: "0"), ("COMMIT", "0123abc")):
        with monkeypatch.context() as patch:
            patch.setattr(provenance, name, other)
            places.append(provenance.stored(tmp_path, "row"))
    assert len(set(places)) == 3
    assert provenance.stored(tmp_path, "row") == places[0]


def test_a_study_repeats_the_runs_of_other_code(float_folder, tmp_path, monkeypatch):
    text, runs = str(float_folder.parent / "data.txt"), []
    sizes = {"samples": 1, "seq_len": 8, "windows": 1}
    options = Namespace(model=str(float_folder), name="m", calibration=text, test=text, **sizes)
    options.other = options.other_column = None
    options.work = tmp_path
    monkeypatch.setattr(study.Study, "build", lambda *_, **__: (runs.append(1), {}))
    monkeypatch.setattr(study.Study, "_measure", lambda *_: {"kl": len(runs)})
    for commit, expected in (("old", 1), ("old", 1), ("new", 2), ("new", 2)):
        monkeypatch.setattr(provenance, "COMMIT", commit)
        assert study.Study(options).score("rtn")["test"]["kl"] == expected
