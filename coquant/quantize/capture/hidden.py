"""The states between one block and the next, and the curvatures of each block."""

from collections.abc import Iterable
from pathlib import Path

import torch

from coquant.quantize.capture.states import State, tensors_of
from coquant.solver.curvature import Curvature

MEMORY_LIMIT = 2**27  # bytes; the rest goes to disk, so memory does not grow with the samples


def save(value: object, path: Path) -> None:
    """As `torch.save`, but a full disk is the system's error rather than one about positions."""
    try:
        with path.open("wb") as file:
            torch.save(value, file)
    except RuntimeError as error:
        if isinstance(cause := error.__context__, OSError):
            raise OSError(cause.errno, cause.strerror, str(path)) from None
        raise


class HiddenStates:
    """One state per depth and batch. A durable store keeps all of them on disk, for resuming."""

    def __init__(self, folder: Path, durable: bool = False) -> None:
        self.folder = folder
        self.limit = 0 if durable else MEMORY_LIMIT
        self.held: dict[tuple[int, int], State] = {}

    def put(self, depth: int, batch: int, state: State) -> None:
        tensors = [tensor for held in (state, *self.held.values()) for tensor in tensors_of(held)]
        if sum(tensor.nbytes for tensor in tensors) <= self.limit:
            self.held[depth, batch] = state
        else:
            save(state, self._path(depth, batch))

    def get(self, depths: Iterable[int], batch: int) -> dict[int, State]:
        """Files are read onto the CPU, since a run may resume without the device that it had."""
        return {
            depth: self.held.get((depth, batch))
            or torch.load(self._path(depth, batch), "cpu", weights_only=True)
            for depth in depths
        }

    def drop(self, depth: int) -> None:
        self.held = {key: state for key, state in self.held.items() if key[0] != depth}
        for path in self.folder.glob(f"hidden-{depth}-*"):
            path.unlink(missing_ok=True)

    def keep_curvatures(self, depth: int, curvatures: dict[str, Curvature]) -> None:
        parts = {name: tuple(curvature) for name, curvature in curvatures.items()}
        save(parts, self.folder / f"curvatures-{depth}")

    def curvatures(self, depth: int, device: torch.device) -> dict[str, Curvature]:
        """By linear, for those that were measured."""
        path = self.folder / f"curvatures-{depth}"
        kept = torch.load(path, device, weights_only=True) if path.exists() else {}
        return {name: Curvature(*parts) for name, parts in kept.items()}

    def _path(self, depth: int, batch: int) -> Path:
        return self.folder / f"hidden-{depth}-{batch}"
