"""Keeps what depends only on the float model and the text, so that further sizes and recipes need
not measure it again: the model's own text, the sensitivities and the moments."""

import hashlib
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from shutil import disk_usage
from typing import TypeVar

import torch
from torch import Tensor, nn

from coquant._compat.pytorch import tree_leaves
from coquant.checkpoint.publishing import commit
from coquant.models.offload import stored
from coquant.quantize.budget.candidates import Sensitivities
from coquant.quantize.capture.hidden import save
from coquant.quantize.capture.moments import Moments
from coquant.quantize.capture.observer import BlockStatistics, SiteStatistics
from coquant.solver.costs import Profile, Remainder
from coquant.solver.curvature import Curvature
from coquant.solver.grouped_costs import GroupedCosts
from coquant.tensor.subspace_tensor import code_version

Value = TypeVar("Value")

# Besides tensors and plain data, a file can hold only these, so reading one runs no code.
_KINDS = (
    BlockStatistics,
    Curvature,
    GroupedCosts,
    Sensitivities,
    Moments,
    Profile,
    Remainder,
    SiteStatistics,
)


class Measurements:
    """A folder of files, each named by a digest of everything that it depends on. So one folder
    may serve several models and texts, and nothing stale is ever read."""

    def __init__(self, folder: Path, model: nn.Module, *inputs: object) -> None:
        self.folder = folder
        self._identity = digest(code_version(), model_digest(model), inputs)

    def path(self, name: str, *settings: object) -> Path:
        return self.folder / f"{name}-{digest(self._identity, settings)[:16]}.pt"

    def has_room(self, size: int, what: str) -> bool:
        """Half of the free space is left for the run's other files."""
        free = disk_usage(self.folder).free
        if size > free / 2:
            warnings.warn(
                f"The {what} are not kept: they take {size / 1e9:.1f} GB, and {self.folder} has "
                f"{free / 1e9:.1f} GB free. The next run will measure them again.",
                stacklevel=2,
            )
        return size <= free / 2


def open_folder(folder: str | os.PathLike[str]) -> Path:
    path = Path(folder).expanduser().resolve()
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"{path} is a file; measurements are kept in a folder.")
    path.mkdir(parents=True, exist_ok=True)
    return path


def remembered(path: Path | None, device: torch.device, measure: Callable[[], Value]) -> Value:
    """What `path` holds, or else a new measurement, which is then written there."""
    if path is not None and path.exists():
        return read(path, device)
    value = measure()
    if path is not None:
        write(path, value)
    return value


def write(path: Path, value: object) -> None:
    partial = path.with_suffix(f".{os.getpid()}.partial")
    try:
        save(value, partial)
        commit(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: Path, device: torch.device) -> Value:  # type: ignore[type-var]
    try:
        with torch.serialization.safe_globals(list(_KINDS)):
            return torch.load(path, device, weights_only=True)
    except Exception as error:  # each kind of damage has an error of its own
        raise ValueError(f"{path} is damaged; delete it to measure again. ({error})") from None


def model_digest(model: nn.Module) -> str:
    """Of the settings and every weight."""
    config = getattr(model, "config", None)
    hasher = hashlib.sha256(repr(config or model).encode())
    for module in model.modules():
        for name, _ in module.named_parameters(recurse=False):
            hasher.update(_bytes_of(stored(module, name)))
        for buffer in module.buffers(recurse=False):
            hasher.update(b"" if buffer.is_meta else _bytes_of(buffer))
    return hasher.hexdigest()


def digest(*values: object) -> str:
    """Of plain data and tensors, nested in any way."""
    hasher = hashlib.sha256()
    for leaf in tree_leaves(values):
        is_tensor = isinstance(leaf, Tensor)
        hasher.update(repr((leaf.shape, leaf.dtype) if is_tensor else (leaf,)).encode())
        hasher.update(_bytes_of(leaf) if is_tensor else b"")
    return hasher.hexdigest()


def _bytes_of(tensor: Tensor) -> memoryview:
    return tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data
