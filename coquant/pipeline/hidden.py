"""The hidden states between one block and the next."""

from pathlib import Path

from safetensors.torch import load_file, save_file
from torch import Tensor

MEMORY_LIMIT = 2**27  # bytes; the rest goes to disk, so memory does not grow with the samples


class HiddenStates:
    """One tensor per depth and batch. A durable store keeps all of them on disk, for resuming."""

    def __init__(self, folder: Path, durable: bool = False) -> None:
        self.folder = folder
        self.limit = 0 if durable else MEMORY_LIMIT
        self.held: dict[tuple[int, int], Tensor] = {}

    def put(self, depth: int, batch: int, hidden: Tensor) -> None:
        if sum(tensor.nbytes for tensor in (hidden, *self.held.values())) <= self.limit:
            self.held[depth, batch] = hidden
        else:
            save_file({"hidden": hidden.contiguous()}, self._path(depth, batch))

    def get(self, depth: int, batch: int) -> Tensor | None:
        """None at depth 0, where the model's embedding provides it."""
        if depth == 0 or (depth, batch) in self.held:
            return self.held.get((depth, batch))
        return load_file(self._path(depth, batch))["hidden"]

    def drop(self, depth: int) -> None:
        self.held = {key: tensor for key, tensor in self.held.items() if key[0] != depth}
        for path in self.folder.glob(f"hidden-{depth}-*"):
            path.unlink(missing_ok=True)

    def _path(self, depth: int, batch: int) -> Path:
        return self.folder / f"hidden-{depth}-{batch}"
