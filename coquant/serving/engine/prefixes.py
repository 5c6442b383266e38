"""The keys and values of recent sequences, for prompts that start as one of them did."""

import os

from coquant.serving.engine.caches import Rows

MOST_SEQUENCES = 64  # a prompt is compared with each


class PrefixCache:
    def __init__(self, most_bytes: int) -> None:
        self.most_bytes = most_bytes
        self.entries: dict[tuple[int, ...], Rows] = {}  # the least recently used comes first
        self.nbytes = 0

    def longest(self, tokens: list[int]) -> Rows | None:
        """The rows of the longest start that `tokens` share with any sequence."""
        wanted = tuple(tokens)
        shared = {known: len(os.path.commonprefix([known, wanted])) for known in self.entries}
        best = max(reversed(shared), key=shared.__getitem__, default=None)
        if best is None or not shared[best]:
            return None
        self.entries[best] = self.entries.pop(best)
        return self.entries[best].first(shared[best])

    def add(self, tokens: list[int], rows: Rows) -> None:
        new = tuple(tokens)
        if rows.nbytes > self.most_bytes or any(old[: len(new)] == new for old in self.entries):
            return
        for old in [old for old in self.entries if new[: len(old)] == old]:
            self._drop(old)
        self.entries[new] = rows
        self.nbytes += rows.nbytes
        while self.nbytes > self.most_bytes or len(self.entries) > MOST_SEQUENCES:
            self._drop(next(iter(self.entries)))

    def _drop(self, tokens: tuple[int, ...]) -> None:
        self.nbytes -= self.entries.pop(tokens).nbytes
