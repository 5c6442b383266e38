import copy
import re
from pathlib import Path

import pytest
import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

import coquant
from coquant.kernels.triton.attention import attention_kernel
from coquant.kernels.triton.product import product_kernel
from coquant.kernels.triton.projection import project_quantize_kernel
from helpers import EIGHT_BITS, ROOT, distance, logits, python, quantized, tokens

CHECKS = (
    "-m",
    "pytest",
    "-q",
    "-p",
    "no:cacheprovider",
    Path(__file__).with_name("triton_checks.py"),
)
POINTERS = {
    "*i8": "reflector signs codes high",
    "*u8": "low keys values",
    "*i32": "order",
    "*fp16": "x gate gain query out key_basis value_basis",
}
gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


def test_in_the_interpreter():
    python(*CHECKS, TRITON_INTERPRET=1)


def ptx(kernel, architecture, constants, **types):
    def kind(name):
        if name in constants:
            return "constexpr"
        if name.endswith("_ptr"):
            return next((t for t, names in POINTERS.items() if name[:-4] in names.split()), "*fp32")
        return "fp32" if name in ("clip", "epsilon", "scale", "softcap") else "i32"

    source = ASTSource(kernel, {name: kind(name) for name in kernel.arg_names} | types, constants)
    compiled = triton.compile(source, target=GPUTarget("cuda", architecture, 32))
    assert compiled.asm["cubin"]
    return compiled.asm["ptx"]


@pytest.mark.parametrize("architecture", [80, 90])
@pytest.mark.parametrize(
    "bits", [4, pytest.param(6, marks=pytest.mark.slow), pytest.param(8, marks=pytest.mark.slow)]
)
def test_the_product_uses_integer_tensor_cores(architecture, bits):
    constants = {"BITS": bits, "BIASED": True, "BLOCK_M": 64, "BLOCK_N": 64}
    code = ptx(product_kernel, architecture, constants, low_ptr="*i8" if bits == 8 else "*u8")
    instruction = "mma.sync" if architecture == 80 else "wgmma.mma_async"
    assert re.search(rf"{instruction}\S*s32\.s8\.s8", code)


@pytest.mark.parametrize("architecture", [80, 90])
def test_the_other_kernels_compile(architecture):
    stages = dict.fromkeys(("GATED", "NORMED", "PERMUTED", "REFLECTED", "MIXED"), True)
    options = dict.fromkeys(("NIBBLES", "MASKED", "CAPPED", "CAUSAL", "SINKS"), True)
    for kernel, constants in (
        (product_kernel, {"BITS": 4, "BIASED": False, "BLOCK_M": 1, "BLOCK_N": 32}),
        (project_quantize_kernel, stages | {"LOW_BITS": 4, "HIGH_BITS": 8}),
        (attention_kernel, options | {"WIDTH": 64}),
    ):
        assert f".target sm_{architecture}" in ptx(kernel, architecture, constants)


def test_inductor_schedules_the_kernels_among_its_own():
    python(Path(__file__).with_name("inductor_check.py"), PYTHONPATH=ROOT / "tests")


@gpu
def test_on_a_gpu():
    python(*CHECKS, TRITON_INTERPRET=0)


@gpu
def test_a_model_on_a_gpu(llama):
    model, ids = quantized(copy.deepcopy(llama).cuda(), **EIGHT_BITS), tokens(2, 24)
    for variant in (model, coquant.compile(model)):
        assert distance(logits(variant, ids.cuda()).cpu(), logits(llama, ids)) < 0.06
