"""Chooses the files of a folder, which may be a downloaded data set with a card and splits."""

import re
from pathlib import Path

from coquant.data.pictures import IMAGE_SUFFIXES
from coquant.data.skipping import Skipped

_SPLITS = {
    "train": {"train", "training"},
    "validation": {"validation", "valid", "val", "dev"},
    "test": {"test", "testing", "eval", "evaluation"},
}
# None is for files that name no split.
_PREFERENCES = {
    "train": ("train", None, "validation", "test"),
    "test": ("test", "validation", None, "train"),
}
_PAPERS = re.compile(r"(?i)(readme|licen[cs]e)\b|readme_|(copying|notice|changelog|citation)(\.|$)")
_BOOKKEEPING = re.compile(r"dataset[_-](infos?|dict|metadata)\.json|cache-\w+\.arrow")


def data_files(
    folder: Path, split: str, suffixes: tuple[str, ...]
) -> tuple[list[Path], list[Skipped]]:
    """In name order, and a count of the others."""
    files = sorted(path for path in folder.rglob("*") if _is_content(path, folder))
    images = sum(kind(path) in IMAGE_SUFFIXES for path in files)
    papers = [path for path in files if _PAPERS.match(path.name)]
    data = [path for path in files if kind(path) in suffixes and not _PAPERS.match(path.name)]
    if images >= len(data):  # else they illustrate the documents
        data = sorted([*data, *(path for path in files if kind(path) in IMAGE_SUFFIXES)])
    if not data:
        raise ValueError(f"{folder} holds no images and no data files ({', '.join(suffixes)}).")
    splits = {path: _split_of(path.relative_to(folder)) for path in data}
    present = set(splits.values())
    best = next(name for name in _PREFERENCES[split] if name in present)
    is_data_set = len(present - {None}) > 1 or bool(papers)
    if is_data_set or best in ("test", "validation") and split == "train":
        chosen = [path for path in data if splits[path] == best]
    else:  # a folder of documents, where one may be called "train times" by chance
        chosen = [path for path in data if split == "test" or splits[path] != "test"]
    others = sorted(set(files) - set(chosen))
    examples = ", ".join(str(path.relative_to(folder)) for path in others[:3])
    return chosen, [Skipped(f"files that are not {split} data, such as {examples}", len(others))]


def kind(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _is_content(path: Path, folder: Path) -> bool:
    hidden = any(part.startswith((".", "__")) for part in path.relative_to(folder).parts)
    state = path.name == "state.json" and path.with_name("dataset_info.json").exists()
    return path.is_file() and not (hidden or state or _BOOKKEEPING.fullmatch(path.name))


def _split_of(path: Path) -> str | None:
    """By the first word of its path that names one."""
    words = re.findall(r"[a-z]+", str(path).lower())
    return next((name for word in words for name in _SPLITS if word in _SPLITS[name]), None)
