"""Keeps a command from paying the system for every large temporary tensor."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # from glibc's malloc.h
_REUSING = {_MMAP_MAX: 0, _TRIM_THRESHOLD: 2**30}
# glibc cannot report its settings. These are where it takes them by itself, under large tensors.
_USUAL = {_MMAP_MAX: 2**16, _MMAP_THRESHOLD: 2**25, _TRIM_THRESHOLD: 2**26}


@contextmanager
def reusing_memory() -> Iterator[None]:
    """glibc maps new pages for each block of 32 MB or more, and their first touch takes longer than
    most operators. Here freed blocks are used again. It sets the whole process, so only the command
    line uses it."""
    if not _is_glibc():
        yield
        return
    libc = ctypes.CDLL(None)
    for setting in _REUSING.items():
        libc.mallopt(*setting)
    try:
        yield
    finally:
        for setting in _USUAL.items():
            libc.mallopt(*setting)
        return_free_memory()


def return_free_memory() -> None:
    """Small blocks that last pin the freed ones between them, so a long run would only grow."""
    if _is_glibc():
        ctypes.CDLL(None).malloc_trim(0)


def _is_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"
