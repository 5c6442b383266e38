"""Makes finished files appear all at once, so that a kill or a full disk loses nothing."""

import ctypes
import errno
import os
import re
import shutil
from pathlib import Path

from coquant.checkpoint.card import keep_users_readme

_WEIGHT_FILES = re.compile(r"(pytorch_)?model(-\d+-of-\d+)?\.(safetensors|bin)(\.index\.json)?")


def flush(path: Path) -> None:
    """To the disk. Windows syncs only what is open for writing, and no folder; some network file
    systems sync no folder either."""
    folder = path.is_dir()
    try:
        _sync(path, os.O_RDWR if not folder and os.access(path, os.W_OK) else os.O_RDONLY)
    except OSError as error:
        if not folder or error.errno not in (errno.EACCES, errno.EINVAL, errno.ENOTSUP):
            raise


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def commit(temporary: Path, final: Path) -> None:
    """One file."""
    flush(temporary)
    temporary.replace(final)
    flush(final.parent)


def publish(staged: Path, target: Path) -> None:
    """Put the checkpoint `staged` at `target`, on the same file system. Of what is there already,
    the old weights go, and files that the new checkpoint does not have stay, as does a
    README that a person wrote."""
    keep_users_readme(staged, target)
    for path in staged.iterdir():
        flush(path)
    if not target.exists():
        staged.rename(target)
        return
    old = [path for path in target.iterdir() if path != staged]
    kept = [
        p for p in old if not _WEIGHT_FILES.fullmatch(p.name) and not (staged / p.name).exists()
    ]
    # A folder that others may be using, or that holds subfolders, has to stay the same folder.
    in_use = Path.cwd().is_relative_to(target) or staged.parent == target
    if in_use or any(path.is_dir() for path in kept) or not _exchange(staged, target, kept):
        new = sorted(staged.iterdir(), key=lambda path: path.name == "config.json")
        for path in new:
            path.replace(target / path.name)
        for path in set(old) - set(kept) - {target / path.name for path in new}:
            path.unlink()
    shutil.rmtree(staged)


def _exchange(staged: Path, target: Path, kept: list[Path]) -> bool:
    """Swap two folders in one step, where Linux and the file system can."""
    try:
        for path in kept:
            os.link(path, staged / path.name, follow_symlinks=False)
        shutil.copymode(target, staged)
        here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
        return ctypes.CDLL(None).renameat2(here, bytes(staged), here, bytes(target), exchange) == 0
    except (OSError, AttributeError, TypeError, NotImplementedError):  # the last two on Windows
        return False
