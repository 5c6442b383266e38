"""`coquant doctor`: what a bug report needs."""

import os
import platform
from argparse import Namespace
from importlib import metadata

import torch

from coquant.cli.arguments import Commands, Result
from coquant.kernels.checking import check_kernels
from coquant.kernels.cpu import build
from coquant.kernels.cpu.compiler import BuildError, compiler_version
from coquant.system.free_memory import available_memory

_PACKAGES = ("coquant", "torch", "torchao", "transformers", "safetensors", "accelerate", "triton")


def declare(commands: Commands) -> None:
    commands.add("doctor", doctor, takes_model=False)


def doctor(_options: Namespace) -> Result:
    """Print the versions and the kernels in use, and check the kernels against the reference."""
    try:
        kernels, why, library = build.choice()
    except (BuildError, OSError, ValueError) as error:  # only if COQUANT_KERNELS insists
        kernels, why, library = "none", str(error), None
    facts = {name: _version(name) for name in _PACKAGES} | _machine()
    facts |= {"kernels": kernels, "why": why, "library": str(library or "none")}
    checks = [] if kernels in ("none", "reference") else check_kernels()
    lines = [f"{name:<18}{fact}" for name, fact in facts.items()]
    lines += [
        f"{check.operator:<18}{'ok' if check.passed else 'FAILED'}: {check.error:.1e} from the "
        f"reference, of {check.allowed:.0e} allowed"
        for check in checks
    ] or [f"{'check':<18}not run: there are no kernels to compare with the reference"]
    result = {
        "checks": {c.operator: {"error": c.error, "allowed": c.allowed} for c in checks},
        "failed": kernels == "none" or not all(check.passed for check in checks),
    }
    return facts | result, "\n".join(lines)


def _machine() -> dict[str, str]:
    gpus = map(torch.cuda.get_device_name, range(torch.cuda.device_count()))
    settings = [
        f"{name}={value}"
        for name, value in sorted(os.environ.items())
        if name.startswith("COQUANT_") or name in ("CXX", "OMP_NUM_THREADS")
    ]
    return {
        "python": platform.python_version(),
        "system": platform.platform(),
        "cpu": str(torch.cpu.get_capabilities().get("cpu_name") or platform.machine()),
        "instruction_sets": ", ".join(build.native_targets()) or "none that the kernels use",
        "threads": str(torch.get_num_threads()),
        "free_memory": f"{available_memory() / 1e9:.1f} GB",
        "gpus": ", ".join(gpus) or "none",
        "compiler": compiler_version(),
        "environment": " ".join(settings) or "nothing set",
    }


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
