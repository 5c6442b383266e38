"""Compiles the kernels. It imports only the standard library, since setup.py runs it too."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

SOURCES = Path(__file__).parent
_AVX2 = "-mavx2 -mfma -mf16c"
_AVX512 = "-DCOQUANT_AVX512 -DCOQUANT_VNNI"
_SIMDE = "-DCOQUANT_SIMDE -Og"  # It serves only tests, and fully optimized takes minutes to build.
TARGETS = {
    "avx2": _AVX2,
    "avx_vnni": f"{_AVX2} -DCOQUANT_VNNI -mavxvnni",
    "avx512_vnni": f"{_AVX2} {_AVX512} -mavx512f -mavx512bw -mavx512dq -mavx512vl -mavx512vnni",
    "arm_dot": "-march=armv8.2-a+dotprod",
    "avx_vnni_simde": f"{_AVX2} -DCOQUANT_VNNI {_SIMDE}",
    "avx512_vnni_simde": f"{_AVX2} {_AVX512} {_SIMDE} -Wno-psabi",
}
_MACHINES = {
    "x86_64": ["avx2", "avx_vnni", "avx512_vnni"],
    "aarch64": ["arm_dot"],
    "arm64": ["arm_dot"],
}
_COMMON = "-std=c++20 -O3 -shared -fPIC -pthread -fvisibility=hidden -fno-math-errno"
_REMEDY = "install g++ 12 or clang 14 or newer, or point CXX at one"


class BuildError(RuntimeError):
    """The kernels cannot be built here; the message says why."""


def platform_targets() -> list[str]:
    """The instruction sets that a wheel for this platform carries."""
    return _MACHINES.get(platform.machine(), []) if os.name == "posix" else []


def library_name(target: str, system: str = "") -> str:
    """It changes with the sources and the flags, so a library is never taken for newer code's."""
    digest = hashlib.sha256(f"{system} {_flags(target)}".encode())
    for source in sorted([*SOURCES.rglob("*.h"), *SOURCES.rglob("*.cpp")]):
        digest.update(source.read_bytes())
    digest.update((SOURCES.parent / "schemas.def").read_bytes())
    return f"{target}-{digest.hexdigest()[:16]}.so"


def compile_library(target: str, output: Path) -> None:
    compiler = _compiler()
    if not shutil.which(compiler[0]):
        raise BuildError(f"no C++ compiler was found ({compiler[0]}); {_REMEDY}")
    sys.stderr.write(f"coquant: building the {target} kernels, once (under a minute)\n")
    # Under `fast`, clang fuses one sum differently for one token and for many. g++ 12 has no `on`.
    fusing = f"-ffp-contract={'on' if 'clang' in compiler_version() else 'fast'}"
    files = [str(SOURCES / "library.cpp"), "-ldl", "-o", str(output)]
    command = [*compiler, fusing, *_flags(target), *files]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if result.returncode:
        output.unlink(missing_ok=True)
        raise BuildError(f"the compiler failed; {_REMEDY}. It said:\n{result.stderr[-2000:]}")


def compiler_version() -> str:
    command = [*_compiler(), "--version"]
    try:
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        return f"{command[0]} does not start: {error.strerror}"
    return (result.stdout or result.stderr).partition("\n")[0]


def _compiler() -> list[str]:
    installed = next(filter(shutil.which, ("g++", "clang++")), "g++")
    return shlex.split(os.environ.get("CXX", "")) or [installed]


def _flags(target: str) -> list[str]:
    return shlex.split(f"{_COMMON} {TARGETS[target]} {os.environ.get('COQUANT_CXXFLAGS', '')}")
