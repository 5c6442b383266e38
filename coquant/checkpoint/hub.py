"""Lets a repository of the hub be read as a folder."""

import functools
import tempfile
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

from huggingface_hub import HfApi, is_offline_mode

Chooser = Callable[[Path], set[str]]  # picks names in a folder, and may read its small files
_PATIENCE = 10  # seconds


def mirror(folder: Path, files: Iterable[str], choose: Chooser, get: Callable[[str], str]) -> None:
    """Gives `folder` an empty file for each of a repository's `files`, and downloads with `get`
    those that are chosen. An index or a config names further files, so the choice is repeated."""
    waiting = set(files)
    for file in waiting:
        (folder / file).parent.mkdir(parents=True, exist_ok=True)
        (folder / file).touch()
    while wanted := _within(choose(folder), waiting):
        for file in sorted(wanted):
            downloaded = Path(get(file))
            if file.endswith((".json", ".py", ".md")):
                (folder / file).write_bytes(downloaded.read_bytes())
        waiting -= wanted


def _within(names: set[str], files: set[str]) -> set[str]:
    return {file for file in files if file.partition("/")[0] in names}


def complete_snapshot(name: str, snapshot: Path, choose: Chooser) -> None:
    """transformers downloads only what it reads itself. This adds the chosen files to the model's
    folder in the hub's cache, from the same commit."""
    cached = f"models--{name.replace('/', '--')}", "snapshots"
    if snapshot.parts[-3:-1] != cached or is_offline_mode():
        return
    commit, cache = snapshot.name, snapshot.parents[2]

    def get(file: str) -> str:
        return str(HfApi().hf_hub_download(name, file, revision=commit, cache_dir=cache))

    try:
        with tempfile.TemporaryDirectory() as folder:
            mirror(Path(folder), _listing(name, commit), choose, get)
    except Exception as error:  # the hub's client passes on the errors of its own libraries
        warnings.warn(
            f"Only the files of {name} that are downloaded already are used, since the hub did not "
            f"give the others ({type(error).__name__}).",
            stacklevel=1,
        )


@functools.cache
def _listing(name: str, commit: str) -> list[str]:
    files = HfApi().model_info(name, revision=commit, timeout=_PATIENCE).siblings
    return [file.rfilename for file in files or ()]
