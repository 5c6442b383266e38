"""Builds the C++ kernels for this CPU on first use, and caches the library."""

import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import warnings
from pathlib import Path
from typing import NamedTuple

import torch
from filelock import FileLock

SOURCES = Path(__file__).parent
_AVX2 = "-mavx2 -mfma -mf16c"
_AVX512 = "-DCOQUANT_AVX512 -DCOQUANT_VNNI"
TARGETS = {
    "avx2": _AVX2,
    "avx_vnni": f"{_AVX2} -DCOQUANT_VNNI -mavxvnni",
    "avx512_vnni": f"{_AVX2} {_AVX512} -mavx512f -mavx512bw -mavx512dq -mavx512vl -mavx512vnni",
    "arm_dot": "-march=armv8.2-a+dotprod",
    "avx_vnni_simde": f"{_AVX2} -DCOQUANT_VNNI -DCOQUANT_SIMDE",
    "avx512_vnni_simde": f"{_AVX2} {_AVX512} -DCOQUANT_SIMDE -Wno-psabi",
}
_NEEDS = {
    "avx2": ("avx2", "fma3", "f16c"),
    "avx_vnni": ("avx2", "avx_vnni"),
    "avx512_vnni": ("avx512_f", "avx512_bw", "avx512_dq", "avx512_vl", "avx512_vnni"),
    "arm_dot": ("neon", "dot"),
}
_LOADING = threading.Lock()


class BuildError(RuntimeError):
    """The kernels cannot be built here; the message says why."""


class Choice(NamedTuple):
    name: str  # a target, or "reference"
    reason: str


def native_targets() -> list[str]:
    """The instruction sets that this CPU runs, slowest first."""
    features = torch.cpu.get_capabilities()
    return [target for target, needs in _NEEDS.items() if all(map(features.get, needs))]


def backend() -> str:
    """Load the kernels if need be, and name what runs on the CPU: a target, or "reference"."""
    return choice().name


def choice() -> Choice:
    with _LOADING:
        return _load()


@functools.cache
def _load() -> Choice:
    native, asked = native_targets(), os.environ.get("COQUANT_KERNELS")
    emulated = [target for target in TARGETS if target.endswith("_simde") and "avx2" in native]
    choices = ["reference", *native, *emulated]
    if asked and asked not in choices:
        raise ValueError(f"COQUANT_KERNELS={asked} cannot run here; choose from {choices}.")
    if asked == "reference":
        return Choice(asked, "COQUANT_KERNELS asks for it")
    try:
        if not native:
            raise BuildError("they need Linux, and x86-64 with AVX2 or ARM with dot products")
        target = asked or native[-1]
        try:
            torch.ops.load_library(str(build(target)))
        except OSError:  # whole, but built against libraries that this system does not have
            torch.ops.load_library(str(build(target, afresh=True)))
    except (BuildError, OSError) as error:
        if asked:
            raise
        warnings.warn(
            f"coquant is running its slow PyTorch reference instead of the C++ kernels: {error}. "
            "Set COQUANT_KERNELS=reference to choose this without a warning.",
            stacklevel=2,
        )
        return Choice("reference", f"the C++ kernels do not run: {error}")
    return Choice(target, "COQUANT_KERNELS asks for it" if asked else "the fastest for this CPU")


def build(target: str, afresh: bool = False) -> Path:
    """The library for `target`, compiled unless the cache has it whole."""
    flags = _flags(target)
    # Machines that share a home folder may differ in their C library.
    digest = hashlib.sha256(f"{torch.__version__} {platform.libc_ver()} {flags}".encode())
    for source in sorted([*SOURCES.rglob("*.h"), *SOURCES.rglob("*.cpp")]):
        digest.update(source.read_bytes())
    digest.update((SOURCES.parent / "schemas.def").read_bytes())
    name = f"{target}-{digest.hexdigest()[:16]}.so"
    if not afresh and _is_whole(ready := _preferred_cache() / name) and _may_run(ready):
        return ready
    library = _writable_cache() / name
    # The system drops the lock with its process, and only a finished file takes the name, so
    # neither a race nor a kill can leave a broken library behind.
    with FileLock(f"{library}.lock"):
        if afresh or not _is_whole(library):
            partial = library.with_suffix(f".{os.getpid()}.partial")
            _compile(flags, partial)
            library.with_suffix(".sha256").write_bytes(_checksum(partial))
            partial.replace(library)
    return library


def _is_whole(library: Path) -> bool:
    """Loading a library that was cut short kills the process, so this is asked first."""
    try:
        return library.with_suffix(".sha256").read_bytes() == _checksum(library)
    except OSError:
        return False


def _checksum(library: Path) -> bytes:
    return hashlib.sha256(library.read_bytes()).hexdigest().encode()


def _may_run(path: Path) -> bool:
    return not (hasattr(os, "statvfs") and os.statvfs(path).f_flag & getattr(os, "ST_NOEXEC", 0))


def _flags(target: str) -> list[str]:
    abi = f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}"
    common = f"-std=c++20 -O3 -shared -fPIC -fopenmp -fno-math-errno -ffp-contract=fast {abi}"
    vendor = "-DCOQUANT_AMD" if "AMD" in torch.cpu.get_capabilities().get("cpu_name", "") else ""
    extra = os.environ.get("COQUANT_CXXFLAGS", "")
    return shlex.split(f"{common} {TARGETS[target]} {vendor} {extra}")


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CXX", "")) or ["g++"]


def compiler_version() -> str:
    command = [*_compiler(), "--version"]
    try:
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        return f"{command[0]} does not start: {error.strerror}"
    return (result.stdout or result.stderr).partition("\n")[0]


def _compile(flags: list[str], output: Path) -> None:
    compiler = _compiler()
    remedy = "install g++ 12 or newer, or point CXX at it"
    if not shutil.which(compiler[0]):
        raise BuildError(f"no C++ compiler was found ({compiler[0]}); {remedy}")
    print("coquant: building the CPU kernels, once (under a minute)", file=sys.stderr)
    root = Path(torch.__file__).parent
    paths = ["-isystem", root / "include", SOURCES / "library.cpp", "-L", root / "lib"]
    command = [*compiler, *flags, *map(str, paths), "-lc10", "-ltorch_cpu", "-o", str(output)]
    result = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if result.returncode:
        output.unlink(missing_ok=True)
        raise BuildError(f"the compiler failed; {remedy}. It said:\n{result.stderr[-2000:]}")


def _preferred_cache() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("COQUANT_CACHE") or Path(base) / "coquant")


def _writable_cache() -> Path:
    """The user's cache folder or, under a read-only or `noexec` home, a private temporary one."""
    folders = [_preferred_cache()]
    if hasattr(os, "getuid"):  # without it, a folder's owner cannot be told
        folders.append(Path(tempfile.gettempdir()) / f"coquant-{os.getuid()}")
    for folder in folders:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        # Never load code from a shared folder that somebody else prepared.
        trusted = folder == _preferred_cache() or folder.lstat().st_uid == os.getuid()
        if trusted and _may_run(folder):
            return folder
    raise BuildError("no folder for them can be written and run from; set COQUANT_CACHE to one")
