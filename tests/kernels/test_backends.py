"""Building the kernels, and running the operator tests on every build."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from alone import IMPORT_BUILD
from coquant.kernels.cpu import build
from coquant.kernels.cpu.compiler import SOURCES, TARGETS
from helpers import ROOT, distance, python

OPERATOR_TESTS = (
    "-m",
    "pytest",
    "-qx",
    "-p",
    "no:cacheprovider",
    Path(__file__).with_name("test_operators.py"),
)
QUANTIZE = """
import torch, coquant
from torchao.quantization import quantize_
model, x = torch.nn.Sequential(torch.nn.Linear(32, 32)), torch.randn(200, 32)
expected = model(x)
quantize_(model, coquant.coquant_config(coquant.calibrate(model, x)))
assert (model(x) - expected).norm() < 0.2 * expected.norm()
print(coquant.kernels.backend())
"""
ARM_COMPILER = "aarch64-linux-gnu-g++"
x86 = pytest.mark.skipif("avx2" not in build.native_targets(), reason="needs x86-64 with AVX2")
STANDALONE = Path(__file__).with_name("standalone")
STANDALONE_PROGRAM = "-pthread", "-I", SOURCES, *STANDALONE.glob("*.cpp")


def compile(compiler, target, *arguments):
    subprocess.run([compiler, "-std=c++20", *TARGETS[target].split(), *arguments], check=True)


def test_our_declarations_are_those_of_torchs_headers(tmp_path):
    names = re.findall(r"^COQUANT_IMPORT\((\w+)", (SOURCES / "stable/abi.h").read_text(), re.M)
    lines = [
        "#define TORCH_TARGET_VERSION 0x020d000000000000",
        "#include <torch/csrc/stable/c/shim.h>",
        "#include <torch/csrc/inductor/aoti_torch/generated/c_shim_cpu.h>",
        '#include "stable/abi.h"',
        "static_assert(coquant::stable::kVersion == TORCH_TARGET_VERSION);",
        *(f"static_assert(sizeof(&{name} == coquant::stable::{name}));" for name in names),
    ]
    (source := tmp_path / "check.cpp").write_text("\n".join(lines))
    headers = Path(torch.__file__).with_name("include")
    command = ["g++", "-std=c++20", "-fsyntax-only", "-isystem", headers, "-I", SOURCES, source]
    assert len(names) > 30 and subprocess.run(command).returncode == 0


@x86
def test_the_library_declares_its_operators_by_itself():
    """As a program needs that runs an AOTInductor package without coquant's Python."""
    script = f"""
import torch
torch.ops.load_library({str(build.choice().library)!r})
x, basis = torch.full((1, 1, 1, 8), 255.0), torch.eye(8).half()[None]
print(torch.ops.coquant.pack_cache(x, torch.zeros(1, 8), basis, 0, 8, 8, 1.0)[0, 0, 0, :8].tolist())
"""
    result = python("-c", script)
    assert result.stdout.strip() == str([255] * 8) and not result.stderr


@pytest.mark.slow
def test_clang(tmp_path):
    """Needs apt install clang."""
    replay = f"{ROOT}/tests/runtime/test_replay.py::test_a_plan_gives_the_eager_bits[GPT-2]"
    python(*OPERATOR_TESTS, replay, CXX="clang++", COQUANT_CACHE=tmp_path)
    assert [b"clang" in file.read_bytes() for file in tmp_path.glob("*.so")] == [True]


@pytest.mark.parametrize("sanitizers", ["address,undefined", "thread"])
def test_the_kernels_alone_under_the_sanitizers(sanitizers, tmp_path):
    flags = "-O1", f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all"
    compile("g++", build.native_targets()[-1], *flags, *STANDALONE_PROGRAM, "-o", tmp_path / "run")
    # The sanitizers of g++ 12 cannot place their memory where addresses are widely randomized.
    command = ["setarch", "--addr-no-randomize", tmp_path / "run"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and not result.stderr, result.stderr[:4000]


@x86
@pytest.mark.parametrize("target", build.native_targets()[:-1])
def test_the_other_instruction_sets_of_this_cpu(target):
    python(*OPERATOR_TESTS, COQUANT_KERNELS=target)


@x86
@pytest.mark.slow
@pytest.mark.parametrize("target", ["avx_vnni", "avx512_vnni"])
def test_vnni_through_portable_intrinsics(target):
    """Needs SIMDe's headers: apt install libsimde-dev."""
    python(*OPERATOR_TESTS, COQUANT_KERNELS=f"{target}_simde")


@x86
@pytest.mark.slow
def test_arm_in_an_emulator_agrees_with_this_cpu(tmp_path):
    """Needs apt install qemu-user g++-aarch64-linux-gnu."""

    def results(compiler, target, *emulator):
        compile(compiler, target, "-O3", "-static", *STANDALONE_PROGRAM, "-o", tmp_path / target)
        lines = subprocess.check_output([*emulator, tmp_path / target], text=True).splitlines()
        return [(line.split()[0], torch.tensor([*map(float, line.split()[1:])])) for line in lines]

    here, there = results("g++", "avx2"), results(ARM_COMPILER, "arm_dot", "qemu-aarch64")
    assert len(here) == 72 * 4 + 5 * 2
    for (kind, expected), (_, got) in zip(here, there, strict=True):
        if kind == "codes":  # a rare one may round the other way
            assert (got != expected).float().mean() < 0.002
        else:
            assert distance(got, expected) < 1e-5
    compile(ARM_COMPILER, "arm_dot", "-fsyntax-only", SOURCES / "library.cpp")


@pytest.mark.slow
@pytest.mark.parametrize("target", build.native_targets())
def test_clean_under_the_sanitizers(target, monkeypatch):
    monkeypatch.setenv(
        "COQUANT_CXXFLAGS", "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all"
    )
    build.build(target)
    mutations = "test_fuzzed_checkpoints.py::test_damaged_checkpoints[quick]"
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    python(
        *OPERATOR_TESTS,
        f"{ROOT}/tests/checkpoint/{mutations}",
        f"{ROOT}/tests/runtime/test_replay.py::test_modes_copies_and_threads_change_nothing",
        "-s",
        COQUANT_KERNELS=target,
        LD_PRELOAD=" ".join(runtimes),
        ASAN_OPTIONS="detect_leaks=0",
    )


def test_import_is_silent_and_changes_and_builds_nothing(tmp_path):
    script = """
import logging, sys, torch
sys.modules["triton"] = None
state = lambda: (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled(),
                 torch.get_rng_state().tolist(), logging.root.manager.disable)
before = state()
import coquant
assert state() == before
"""
    result = python("-c", script, COQUANT_CACHE=tmp_path, CXX="missing")
    assert result.stdout + result.stderr == "" and not list(tmp_path.iterdir())


@x86
def test_without_a_compiler_the_reference_runs_with_one_warning(tmp_path):
    result = python("-c", QUANTIZE, COQUANT_CACHE=tmp_path, CXX="missing", COQUANT_KERNELS="")
    assert result.stdout.strip() == "reference"
    assert result.stderr.count("no C++ compiler was found (missing); install g++") == 1


@pytest.fixture
def slow_compiler(tmp_path):
    """Writes half of its output, waits for a file named `go`, then finishes."""
    script = tmp_path / "compiler"
    script.write_text(
        '#!/bin/sh\n[ "$1" = --version ] && exit\nfor last; do :; done\n'
        f'echo run >> "{tmp_path}/runs"\nprintf half > "$last"\n'
        f'while [ ! -e "{tmp_path}/go" ]; do sleep 0.1; done\nprintf whole > "$last"\n'
    )
    script.chmod(0o755)
    return script


def test_a_killed_build_and_a_race_leave_one_whole_library(tmp_path, slow_compiler):
    def start():
        script = IMPORT_BUILD + "print(build.build('avx2').read_text())"
        environment = os.environ | {
            "CXX": str(slow_compiler),
            "COQUANT_CACHE": str(tmp_path / "cache"),
        }
        return subprocess.Popen(
            [sys.executable, "-c", script],
            env=environment,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )

    def wait_for_runs(count, process):
        while not (runs := tmp_path / "runs").exists() or len(runs.read_text().split()) < count:
            assert process.poll() is None
            time.sleep(0.1)

    wait_for_runs(1, victim := start())
    os.killpg(victim.pid, signal.SIGKILL)
    racers = [start(), start()]
    wait_for_runs(2, racers[0])
    (tmp_path / "go").touch()
    assert [racer.communicate()[0] for racer in racers] == [b"whole\n"] * 2
    assert len((tmp_path / "runs").read_text().split()) == 2


def test_a_home_that_cannot_be_written(tmp_path, slow_compiler, monkeypatch):
    (tmp_path / "go").touch()
    for name in ("COQUANT_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(ROOT / "LICENSE"))  # a file, which stops root too
    monkeypatch.setenv("CXX", str(slow_compiler))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    library = build.build("avx2")
    assert library.is_relative_to(tmp_path) and library.read_text() == "whole"
