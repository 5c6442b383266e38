"""Keeps what is written apart from what is read, however the two are spelled or linked."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from huggingface_hub import try_to_load_from_cache
from huggingface_hub.errors import HFValidationError

from coquant.checkpoint.contents import model_files, names_in

_MOST_LINKS = 40  # as Linux follows


def resolved(path: str | os.PathLike[str]) -> Path:
    """The one spelling of a folder that is both checked and written to."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def is_same(first: Path, second: Path) -> bool:
    """By identity, which sees through mounts and through a file system that ignores case."""
    return first.exists() and second.exists() and first.samefile(second)


def model_folder(name: str) -> Path | None:
    """Where a model's files are on this machine: its folder, or its place in the hub's cache."""
    if os.path.isdir(name):
        return resolved(name)
    if not name:
        return None
    try:
        config = try_to_load_from_cache(name, "config.json")
    except HFValidationError:
        return None
    return Path(config).parent if isinstance(config, str) else None


def files_of_model(name: str) -> list[Path]:
    """Those that opening the model may read, with its code and its modules' folders."""
    if (folder := model_folder(name)) is None:
        return []
    code = {file for file in names_in(folder) if file.endswith(".py")}
    entries = [folder / file for file in model_files(folder) | code]
    return [*entries, *(inner for entry in entries if entry.is_dir() for inner in entry.rglob("*"))]


def check_apart(replaced: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse if replacing those files or folders would take an input away."""
    doomed = {_entry(path) for path in replaced if os.path.lexists(path)}
    for path in inputs:
        for step in _steps(path):
            if _entry(step) in doomed:
                raise ValueError(
                    f"The output would replace {step}, which is one of the inputs. Choose another "
                    "output, to keep the original."
                )


def check_not_the_source(output: Path, source: str) -> None:
    """Refuse an output folder that holds the model `source`, or what its links point to."""
    if (folder := model_folder(source)) is not None and is_same(folder, output):
        raise ValueError(
            f"{output} is the float model's own folder; choose another, to keep the original."
        )
    check_apart((output / name for name in model_files(output)), files_of_model(source))


def _entry(path: Path) -> tuple[int, int, int]:
    """Names one entry of one folder. A link to the file, hard or soft, is another entry."""
    folder = path.parent.stat()
    return folder.st_dev, folder.st_ino, path.lstat().st_ino


def _steps(path: Path) -> Iterator[Path]:
    """Every link and folder that the way to a file leads through."""
    path = path.absolute()
    for _ in range(_MOST_LINKS):
        if not os.path.lexists(path):
            return
        yield from (path, *path.parents, *resolved(path.parent).parents, resolved(path.parent))
        if not path.is_symlink():
            return
        path = path.parent / path.readlink()
