"""Reads tensors from safetensors files, and says what is wrong with them."""

import json
import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from coquant.checkpoint.contents import INDEX, WEIGHTS
from coquant.checkpoint.layout import CheckpointError, check_version
from coquant.checkpoint.manifest import (
    MANIFEST,
    MANIFEST_CHECKSUM,
    Manifest,
    checksum,
    decode_manifest,
)
from coquant.tensor.memory import Arena

_FLOATS = {"F16": torch.float16, "BF16": torch.bfloat16, "F32": torch.float32, "F64": torch.float64}


class Shards:
    def __init__(self, files: Iterable[str | Path]) -> None:
        self.paths = [Path(file) for file in files]
        self._files: dict[str, Any] = {}  # by tensor name
        for path in self.paths:
            shard = _open(path)
            if repeated := self._files.keys() & shard.keys():
                raise CheckpointError(f"The tensor {min(repeated)} is stored in two shards.")
            self._files |= dict.fromkeys(shard.keys(), shard)
        self.size = sum(path.stat().st_size for path in self.paths)
        self._summed: dict[str, str] = {}  # checksums of what has been read
        self.manifest: Manifest | None = None  # version 1 keeps it in config.json
        self.bookkeeping: set[str] = set()
        if self._files.keys() & {MANIFEST, MANIFEST_CHECKSUM}:
            self.manifest = decode_manifest(self.fetch(MANIFEST), self.fetch(MANIFEST_CHECKSUM))
            self.bookkeeping = {MANIFEST, MANIFEST_CHECKSUM, *self.manifest["guards"]}
        self.names = self._files.keys() - self.bookkeeping  # the model's own tensors

    @classmethod
    def of_folder(cls, folder: str | Path) -> Self:
        """The files that transformers would read."""
        folder = Path(folder)
        if (folder / WEIGHTS).is_file() or not (folder / INDEX).is_file():
            return cls([folder / WEIGHTS])
        index = read_json(folder / INDEX)
        places = index.get("weight_map")
        if not (
            isinstance(index.get("metadata"), dict)
            and isinstance(places, dict)
            and all(isinstance(file, str) and Path(file).name == file for file in places.values())
        ):
            raise CheckpointError(f"{folder / INDEX} is not a valid index of shards.")
        return cls(folder / file for file in sorted(set(places.values())))

    def manifest_or(self, quantization_config: Mapping[str, Any]) -> Manifest:
        """The weights' own manifest or, for version 1, the config's."""
        if self.manifest is not None:
            return self.manifest
        check_version(quantization_config)
        if quantization_config["format_version"] > 1:
            raise CheckpointError(
                f"The tensor {MANIFEST} is missing from the checkpoint: it is damaged, or its "
                "config.json belongs to other weights. For float weights, remove its "
                "quantization_config and attn_implementation, and restore its model_type."
            )
        return dict(quantization_config)

    def check(self, name: str, shape: tuple[int, ...]) -> None:
        found = tuple(self._file(name).get_slice(name).get_shape())
        if found != tuple(shape):
            raise CheckpointError(
                f"The tensor {name} has shape {list(found)}, but the config implies {list(shape)}."
            )

    def fetch(self, name: str) -> Tensor:
        """A tensor as it is stored."""
        file = self._file(name)
        try:
            with torch.device("cpu"):
                return file.get_tensor(name)
        except (SafetensorError, RuntimeError) as error:
            raise CheckpointError(f"The tensor {name} cannot be read: {error}") from None

    def dtype(self, name: str) -> torch.dtype | None:
        """Of a tensor of floats."""
        return _FLOATS.get(self._file(name).get_slice(name).get_dtype())

    def read(self, name: str, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """One of the packed format's tensors, checked and placed for the kernels."""
        tensor = self._checked(name, shape, dtype)
        return self._arena.copy(tensor)

    def skim(self, name: str, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """As `read`, but codes, which are nearly all of the bytes, are not kept."""
        tensor = self._checked(name, shape, dtype)
        return tensor.to("meta") if name.endswith("_codes") else tensor

    def check_sums(self) -> None:
        """Compare every stored tensor with its checksum. Version 1 has none."""
        if self.manifest is None:
            return
        expected = self.manifest["checksums"]
        names = (self._files.keys() | expected.keys()) - {MANIFEST, MANIFEST_CHECKSUM}
        damaged = [
            name
            for name in sorted(names)
            if (self._summed.get(name) or checksum(self.fetch(name))) != expected.get(name)
        ]
        if damaged:
            more = f" (and {len(damaged) - 1} more)" if damaged[1:] else ""
            raise CheckpointError(
                f"The tensor {damaged[0]}{more} does not match its checksum: the checkpoint is "
                "damaged, or was edited. Copy, download or save it again."
            )

    def _checked(self, name: str, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        self.check(name, shape)
        tensor = self.fetch(name)
        if tensor.dtype != dtype:
            raise CheckpointError(f"The tensor {name} has dtype {tensor.dtype}, not {dtype}.")
        if tensor.is_floating_point() and not tensor.isfinite().all():
            raise CheckpointError(f"The tensor {name} holds NaN or infinity.")
        if self.manifest is not None:
            self._summed[name] = checksum(tensor)
        return tensor

    def _file(self, name: str) -> Any:
        if name not in self._files:
            raise CheckpointError(f"The tensor {name} is missing from the checkpoint.")
        return self._files[name]

    @cached_property
    def _arena(self) -> Arena:
        return Arena(self.size, len(self._files))


def _open(path: Path) -> Any:
    if not os.path.isfile(path):  # which, unlike Path's, takes any name
        raise CheckpointError(f"The checkpoint's shard {path} is missing.")
    try:
        return safe_open(path, "pt", backend="pread")
    except (SafetensorError, OSError) as error:
        raise CheckpointError(f"{path} is truncated or damaged: {error}") from None


def read_json(path: Path) -> dict[str, Any]:
    try:
        value = json.loads(path.read_text(encoding="utf-8"))
    except (ValueError, RecursionError) as error:
        raise CheckpointError(f"{path} is not valid JSON in UTF-8: {error}") from None
    if not isinstance(value, dict):
        raise CheckpointError(f"{path} does not hold a JSON object.")
    return value
