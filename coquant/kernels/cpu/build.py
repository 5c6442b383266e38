"""Loads the C++ kernels for this CPU: the wheel's own, or else ones built on first use and kept."""

import ctypes
import functools
import hashlib
import os
import platform
import tempfile
import threading
import warnings
from pathlib import Path
from typing import NamedTuple

import torch
from filelock import FileLock

from coquant.kernels.cpu.compiler import (
    SOURCES,
    TARGETS,
    BuildError,
    compile_library,
    library_name,
    platform_targets,
)

_NEEDS = {
    "avx2": ("avx2", "fma3", "f16c"),
    "avx_vnni": ("avx2", "avx_vnni"),
    "avx512_vnni": ("avx512_f", "avx512_bw", "avx512_dq", "avx512_vl", "avx512_vnni"),
    "arm_dot": ("neon", "dot"),
}
_LOADING = threading.Lock()


class Choice(NamedTuple):
    name: str  # a target, or "reference"
    reason: str
    library: Path | None = None


def native_targets() -> list[str]:
    """The instruction sets that this CPU runs, slowest first."""
    features = torch.cpu.get_capabilities()
    return [target for target in platform_targets() if all(map(features.get, _NEEDS[target]))]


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
            raise BuildError("they need Linux or macOS, and AVX2 or ARM's dot products")
        target = asked or (list(filter(_shipped, native)) or native)[-1]
        library = _open_any(target)
    except (BuildError, OSError) as error:
        if asked:
            raise
        warnings.warn(
            f"coquant is running its slow PyTorch reference instead of the C++ kernels: {error}. "
            "Set COQUANT_KERNELS=reference to choose this without a warning.",
            stacklevel=2,
        )
        return Choice("reference", f"the C++ kernels do not run: {error}")
    if asked:
        return Choice(target, "COQUANT_KERNELS asks for it", library)
    among = "for this CPU" if target == native[-1] else "that this installation carries"
    return Choice(target, f"the fastest {among}", library)


def _shipped(target: str) -> Path | None:
    library = SOURCES / library_name(target)
    return library if library.exists() else None


def _open_any(target: str) -> Path:
    try:
        return _open(_shipped(target) or build(target))
    except OSError as error:  # whole, but built against libraries that this system does not have
        try:
            return _open(build(target, afresh=not _shipped(target)))
        except BuildError as second:
            raise BuildError(f"{error}, and {second}") from second


def _open(library: Path) -> Path:
    """Loading a library registers its operators."""
    failure = ctypes.CDLL(str(library)).coquant_failure
    failure.restype = ctypes.c_char_p
    if message := failure():
        raise BuildError(message.decode(errors="replace"))
    return library


def build(target: str, afresh: bool = False) -> Path:
    """The library for `target`, compiled unless the cache has it whole."""
    # Machines that share a home folder may differ in their C library.
    name = library_name(target, system=f"{platform.system()} {platform.libc_ver()}")
    if not afresh and _is_whole(ready := _preferred_cache() / name) and _may_run(ready):
        return ready
    library = _writable_cache() / name
    # The system drops the lock with its process, and only a finished file takes the name, so
    # neither a race nor a kill can leave a broken library behind.
    with FileLock(f"{library}.lock"):
        if afresh or not _is_whole(library):
            partial = library.with_suffix(f".{os.getpid()}.partial")
            compile_library(target, partial)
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
