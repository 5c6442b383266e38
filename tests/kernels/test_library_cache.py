"""The cache of built kernels mends itself. For speed, the compiler here only copies a library."""

import hashlib
import os
from types import SimpleNamespace

import pytest

from alone import IMPORT_BUILD
from coquant.kernels.cpu import build
from coquant.kernels.cpu.compiler import library_name
from helpers import python

pytestmark = pytest.mark.skipif(not build.native_targets(), reason="this CPU has no kernels")


@pytest.fixture
def library(tmp_path, monkeypatch):
    target = build.native_targets()[-1]
    compiler = tmp_path / "compiler"
    compiler.write_text(
        '#!/bin/sh\n[ "$1" = --version ] && exit\n'
        f'for last; do :; done\ncp "{build.build(target)}" "$last"\n'
    )
    compiler.chmod(0o755)
    monkeypatch.setenv("CXX", str(compiler))
    monkeypatch.setenv("COQUANT_CACHE", str(tmp_path / "cache"))
    return build.build(target)


@pytest.mark.parametrize("kept", [0, 5000, -1])
def test_a_library_that_was_cut_short_is_rebuilt(library, kept, capsys):
    whole = library.read_bytes()
    library.write_bytes(whole[:kept])
    capsys.readouterr()
    for _ in range(2):
        assert build.build(build.native_targets()[-1]).read_bytes() == whole
    assert capsys.readouterr().err.count("building") == 1


def test_a_whole_library_that_does_not_load_is_rebuilt(library):
    library.write_bytes(b"for another system")
    library.with_suffix(".sha256").write_text(hashlib.sha256(library.read_bytes()).hexdigest())
    script = IMPORT_BUILD + "print(build.backend())"
    assert python("-c", script, COQUANT_KERNELS="").stdout.strip() == build.native_targets()[-1]


def test_a_wheels_library_that_does_not_load_is_built_here(library, tmp_path):
    name = library_name(build.native_targets()[-1])
    (tmp_path / name).write_bytes(b"for another system")
    script = f"build.SOURCES = build.Path({str(tmp_path)!r}); print(build.choice().library)"
    assert python("-c", IMPORT_BUILD + script, COQUANT_KERNELS="").stdout.strip() == str(library)


def test_the_best_set_that_the_wheel_carries_is_chosen(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "SOURCES", tmp_path)
    monkeypatch.setattr(build, "_open", lambda library: library)
    monkeypatch.delenv("COQUANT_KERNELS", raising=False)
    for carried, runs, expected in (
        ("avx2", ["avx2", "avx_vnni"], "avx2"),
        ("avx_vnni", ["avx2", "avx_vnni"], "avx_vnni"),
        ("avx512_vnni", ["avx2"], "avx2"),
    ):
        (tmp_path / library_name(carried)).touch()
        monkeypatch.setattr(build, "native_targets", runs.copy)
        name, _reason, library = build._load.__wrapped__()
        assert (name, library) == (expected, tmp_path / library_name(expected))


def test_a_cache_that_may_not_hold_programs(library, tmp_path, monkeypatch):
    def statvfs(path):
        return SimpleNamespace(f_flag=os.ST_NOEXEC * path.is_relative_to(library.parent))

    monkeypatch.setattr(os, "statvfs", statvfs)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert build.build(build.native_targets()[-1]).parent == tmp_path / f"coquant-{os.getuid()}"
