"""Makes finished files appear all at once, so that a kill or a full disk loses nothing."""

import ctypes
import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from coquant.checkpoint.contents import CONFIG, names_in


def staging_folder(target: Path, tag: str) -> Path:
    """Beside the target if a rename can get from there to it, and otherwise inside."""
    beside = not target.is_dir() or (
        os.access(target.parent, os.W_OK) and not os.path.ismount(target)
    )
    return (target.parent if beside else target) / f".{target.name}.{tag}"


@contextmanager
def staging(target: Path) -> Iterator[Path]:
    """An empty folder from which to publish to `target`."""
    staged = staging_folder(target, uuid.uuid4().hex[:8])
    staged.mkdir(parents=True)
    try:
        yield staged
    finally:
        shutil.rmtree(staged, ignore_errors=True)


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


def write_whole(path: Path, content: bytes) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".coquant-") as folder:
        staged = Path(folder, path.name)
        staged.write_bytes(content)
        commit(staged, path)


def publish(staged: Path, target: Path, stale: Container[str]) -> None:
    """Put the finished files of `staged` at `target`, on the same file system. Of what is there
    already, the `stale` names go. The rest stays. After a failure the target is as it was, and
    `staged` is whole."""
    for path in (*staged.rglob("*"), staged):
        flush(path)
    if not target.exists():
        staged.rename(target)
        return
    new = names_in(staged)
    old = [path for path in target.iterdir() if path != staged]
    going = [path for path in old if path.name in new or path.name in stale]
    kept = [path for path in old if path not in going]
    # A folder that others may be using, or that holds subfolders, has to stay the same folder.
    in_use = Path.cwd().is_relative_to(target) or staged.parent == target
    if in_use or any(path.is_dir() for path in kept) or not _exchange(staged, target, kept):
        _move_in(staged, target, going)
    shutil.rmtree(staged, ignore_errors=True)


def _exchange(staged: Path, target: Path, kept: list[Path]) -> bool:
    """Swap two folders in one step, where Linux and the file system can."""
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    with ExitStack() as undo:
        try:
            for path in kept:
                os.link(path, staged / path.name, follow_symlinks=False)
                undo.callback((staged / path.name).unlink)
            shutil.copymode(target, staged)
            if ctypes.CDLL(None).renameat2(here, bytes(staged), here, bytes(target), exchange):
                return False
        except (OSError, AttributeError, TypeError, NotImplementedError):  # the last two on Windows
            return False
        undo.pop_all()
    return True


def _move_in(staged: Path, target: Path, going: list[Path]) -> None:
    """One name at a time. The config leaves first and comes last, so that even after a kill no
    loader finds a mixture of two models."""
    aside = Path(tempfile.mkdtemp(prefix=f"{staged.name}.old-", dir=staged.parent))
    moves = [(path, aside) for path in sorted(going, key=lambda path: path.name != CONFIG)]
    moves += [(path, target) for path in sorted(staged.iterdir(), key=lambda p: p.name == CONFIG)]
    with ExitStack() as undo:
        undo.callback(aside.rmdir)
        for path, folder in moves:
            path.replace(folder / path.name)
            undo.callback((folder / path.name).replace, path)
        undo.pop_all()
    shutil.rmtree(aside, ignore_errors=True)


def clear(folder: Path, keeping: Callable[[str], object]) -> None:
    """Removes every file and subfolder whose name is not kept."""
    for path in [path for path in folder.iterdir() if not keeping(path.name)]:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
