"""`coquant doctor`, and the warnings that commands show."""

import json
import logging
from types import SimpleNamespace

import pytest
import torch

from coquant._compat.loggers import IDLE_WARNINGS
from coquant.cli import main
from coquant.kernels import backend, checking, ops
from coquant.kernels.cpu import build

OPERATORS = ["attention", "embedding", "pack_cache", "product", "project_quantize"]
kernels = pytest.mark.skipif(not build.native_targets(), reason="this CPU has no kernels")


def doctor(capsys):
    status = main(["doctor", "--json"])
    return status, json.loads(capsys.readouterr().out)


@kernels
def test_a_healthy_machine(capsys):
    state = torch.get_rng_state()
    status, result = doctor(capsys)
    assert (status, result["torch"], result["kernels"]) == (0, torch.__version__, backend())
    assert list(result["checks"]) == OPERATORS and torch.equal(state, torch.get_rng_state())
    assert main(["doctor"]) == 0 and capsys.readouterr().out.count(" ok: ") == len(OPERATORS)


@kernels
@pytest.mark.parametrize("faulty", OPERATORS)
def test_a_faulty_kernel_is_named(faulty, capsys, monkeypatch):
    def rolled(*operands):
        result = getattr(ops, faulty)(*operands)
        if faulty == "project_quantize":
            return result[0], result[1] * torch.nan
        return result.roll(1, -2)

    operators = {name: getattr(ops, name) for name in OPERATORS} | {faulty: rolled}
    monkeypatch.setattr(checking, "ops", SimpleNamespace(**operators))
    assert main(["doctor"]) == 1
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines if "FAILED" in line] == [faulty]


@kernels
@pytest.mark.parametrize(
    ("asked", "status", "runs", "why"),
    [
        ("", 0, "reference", "no C++ compiler was found (missing)"),
        ("reference", 0, "reference", "COQUANT_KERNELS"),
        ("abacus", 1, "none", "cannot run here"),
    ],
)
def test_it_says_why_no_kernels_run(asked, status, runs, why, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(build, "_load", build._load.__wrapped__)
    for name, value in {
        "COQUANT_KERNELS": asked,
        "COQUANT_CACHE": tmp_path,
        "CXX": "missing",
    }.items():
        monkeypatch.setenv(name, str(value))
    got, result = doctor(capsys)
    assert (got, result["kernels"], result["checks"]) == (status, runs, {})
    assert why in result["why"] and "missing" in result["compiler"]


def test_a_command_drops_idle_warnings_only_while_it_runs(float_folder, tmp_path, caplog):
    data = ["--data", str(float_folder.parent / "data.txt"), "--samples", "2", "--recipe", "rtn"]
    assert main(["quantize", str(float_folder), "-o", str(tmp_path), *data]) == 0
    assert [r.getMessage() for r in caplog.records if r.levelno >= logging.WARNING] == []
    assert not any(logging.getLogger(name).filters for name in IDLE_WARNINGS)
