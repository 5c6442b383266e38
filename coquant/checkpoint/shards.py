"""Reads tensors from safetensors files, and says what is wrong with them."""

from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

from coquant.checkpoint.layout import CheckpointError
from coquant.tensor.memory import Arena


class Shards:
    def __init__(self, files: list[str]) -> None:
        self.files: dict[str, Any] = {}
        for file in files:
            if not Path(file).is_file():
                raise CheckpointError(f"The checkpoint's shard {file} is missing.")
            try:
                shard = safe_open(file, "pt", backend="pread")
            except (SafetensorError, OSError) as error:
                raise CheckpointError(f"{file} is truncated or damaged: {error}") from None
            self.files |= dict.fromkeys(shard.keys(), shard)
        self.arena = Arena(sum(Path(file).stat().st_size for file in files), len(self.files))

    def check(self, name: str, shape: tuple[int, ...]) -> None:
        if name not in self.files:
            raise CheckpointError(f"The tensor {name} is missing from the checkpoint.")
        found = tuple(self.files[name].get_slice(name).get_shape())
        if found != tuple(shape):
            raise CheckpointError(
                f"The tensor {name} has shape {list(found)}, but the config implies {list(shape)}."
            )

    def read(self, name: str, shape: tuple[int, ...], dtype: torch.dtype | None = None) -> Tensor:
        self.check(name, shape)
        with torch.device("cpu"):
            tensor = self.files[name].get_tensor(name)
        if dtype is not None and tensor.dtype != dtype:
            raise CheckpointError(f"The tensor {name} has dtype {tensor.dtype}, not {dtype}.")
        if tensor.is_floating_point() and not tensor.isfinite().all():
            raise CheckpointError(f"The tensor {name} holds NaN or infinity.")
        return self.arena.copy(tensor)
