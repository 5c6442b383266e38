import contextlib
import copy
import importlib
import re
from collections import defaultdict
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import triton

import coquant
from bench.gpu import check as gpu_report
from bench.gpu import launches, machine_code
from bench.gpu.disassembly import read
from coquant.kernels import operators
from coquant.kernels.triton import launching
from helpers import EIGHT_BITS, ROOT, distance, logits, python, quantized, tokens

CHECKS = (
    "-m",
    "pytest",
    "-q",
    "-p",
    "no:cacheprovider",
    Path(__file__).with_name("triton_checks.py"),
)
INDUCTOR = partial(
    python, Path(__file__).with_name("inductor_check.py"), PYTHONPATH=f"{ROOT}:{ROOT}/tests/support"
)
gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


def test_in_the_interpreter():
    python(*CHECKS, TRITON_INTERPRET=1)


def test_inductors_programs_agree_with_eager():
    INDUCTOR("--prompt-only")


@pytest.mark.slow
def test_inductors_programs_for_steps_agree_too_and_compile_for_a_gpu():
    INDUCTOR("--compile")


@pytest.mark.parametrize(
    "name, run, instruction",
    [
        ("sm_75", partial(launches.product, 512, 4, 8), r"IDP\.4A"),
        ("sm_80", partial(launches.product, 512, 4, 8), r"IMMA"),
        ("sm_90", partial(launches.attention, 1, False), r"HMMA"),
    ],
)
def test_machine_code(name, run, instruction):
    _tile, code = next(launches.compiled(name, run, False))
    listing = read(code)
    assert listing.spilled_bytes == 0 and listing.weight_loads == {16}
    assert any(re.match(instruction, step.name) for step in listing.instructions)


@pytest.mark.slow
@pytest.mark.parametrize("name", launches.GPUS)
def test_every_kernel_compiles_without_spills_and_loads_wide(name):
    rows = list(machine_code.rows(name, [(4, 8), (3, 5), (2, 6)], False))
    ours = [row for row in rows if row["kernel"] in ("product", "routed_product", "attention")]
    assert ours and [row for row in ours if row["spills, B"]] == []
    narrow = {row["kernel"] for row in ours if row["loads, B"] != "16"}
    assert narrow == ({"attention"} if name == "sm_75" else set())


def test_no_two_modules_define_one_name():
    """Inductor copies a kernel's functions and constants into one file, where the first wins."""
    files = Path(launching.__file__).parent.glob("*.py")
    found = defaultdict(set)
    for module in (importlib.import_module(f"{launching.__package__}.{f.stem}") for f in files):
        for name, value in vars(module).items():
            if isinstance(value, triton.language.constexpr | triton.JITFunction):
                found[name].add(id(value))
    assert found and [name for name, values in found.items() if len(values) > 1] == []


@pytest.mark.slow
def test_the_report_for_a_gpus_owner(float_folder, tmp_path, monkeypatch):
    """Its rehearsal on the CPU, after checks of which one fails."""
    for name, value in {"PROMPT": 8, "NEW": 2, "ROUNDS": 1}.items():
        monkeypatch.setattr(gpu_report, name, value)
    outcome = SimpleNamespace(
        returncode=1, stdout="a::test_b[1] PASSED\na::test_b[2] FAILED", stderr=""
    )
    monkeypatch.setattr(gpu_report, "subprocess", SimpleNamespace(run=lambda *_, **__: outcome))
    monkeypatch.setattr(
        torch, "randint", partial(lambda draw, *a, **k: draw(*a, **k) % 200, torch.randint)
    )
    only = "float, eager", "torchao int8, eager", "coquant, eager"
    options = "--model", str(float_folder), "--device", "cpu", "--only", *only
    assert gpu_report.main([str(tmp_path), *options]) == 1
    report = (tmp_path / "gpu.md").read_text(encoding="utf-8")
    assert "**FAILED**" in report and "| b | 1 | 1 |" in report
    assert all(re.search(rf"\| {name} \| \d+ \(", report) for name in only), report


def test_a_launch_is_on_its_tensors_device(monkeypatch):
    current, seen = ["cuda:0"], []

    @contextlib.contextmanager
    def device(index):
        current.append(str(index))
        yield
        current.pop()

    kernel = {(1,): lambda *_: seen.append(current[-1])}
    monkeypatch.setattr(torch.cuda, "device", device)
    monkeypatch.setattr(launching, "target_of", lambda _: launching.Architecture(True, True, 32))
    monkeypatch.setattr(launching, "tuned", lambda *_: kernel)
    monkeypatch.setattr(launching, "wrap_triton", lambda kernel: kernel)
    first, second = (mock.Mock(torch.Tensor, device=torch.device("cuda", n)) for n in (0, 1))
    launching.launch(None, (), (1,), second, None, 3)
    assert seen == ["cuda:1"]
    with pytest.raises(RuntimeError, match="on one device, not on cuda:0 and cuda:1"):
        launching.launch(None, (), (1,), first, second)


@pytest.mark.parametrize(
    "hip, major, warp, expected",
    [(None, 7, 32, (True, False)), (None, 9, 32, (True, True)), ("7.0", 9, 64, (False, True))],
)
def test_the_kind_of_gpu(monkeypatch, hip, major, warp, expected):
    properties = SimpleNamespace(major=major, warp_size=warp)
    monkeypatch.setattr(torch.version, "hip", hip)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: properties)
    assert launching.target_of(torch.device("cuda", 0)) == (*expected, warp)


def test_a_gpu_before_turing_gets_the_reference(monkeypatch):
    kernels_on = operators.gpu_kernels.__wrapped__
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda gpu: (7, 5 * gpu.index))
    assert kernels_on(torch.device("cuda", 1)) is operators.triton_kernels()
    with pytest.warns(UserWarning, match="reference on cuda:0, which is older than Turing"):
        assert kernels_on(torch.device("cuda", 0)) is None


@gpu
def test_on_a_gpu():
    python(*CHECKS, TRITON_INTERPRET=0)


@gpu
def test_a_model_on_a_gpu(llama):
    model, ids = quantized(copy.deepcopy(llama).cuda(), **EIGHT_BITS), tokens(2, 24)
    for variant in (model, coquant.compile(model)):
        assert distance(logits(variant, ids.cuda()).cpu(), logits(llama, ids)) < 0.06
