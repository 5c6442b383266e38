"""Finds text that occurs twice, at any offset: within the data, or in it and in held-out text."""

from collections.abc import Sequence

import torch
from torch import Tensor

# About a short sentence, which is more than two texts share by chance.
_SPAN_OF_WORDS, _SPAN_OF_CHARACTERS = 12, 24  # tokens
_MOST_CHARACTERS = 1024  # ids that are all below this are taken for bytes or characters


class SeenText:
    """The runs of tokens in some windows."""

    def __init__(self, windows: Sequence[Tensor]) -> None:
        has_words = any(window.max() >= _MOST_CHARACTERS for window in windows)
        self._span = _SPAN_OF_WORDS if has_words else _SPAN_OF_CHARACTERS
        runs = [run for window in windows for run in self._runs(window)]
        self._known = set(runs)
        self.repeated_share = 1 - len(self._known) / len(runs) if runs else 0.0

    def marks(self, window: Tensor) -> Tensor:
        """True for each token of another window that lies in a run that was seen."""
        seen = torch.zeros(len(window), dtype=torch.bool)
        for start, run in enumerate(self._runs(window)):
            if run in self._known:
                seen[start : start + self._span] = True
        return seen

    def newest(self, windows: Sequence[Tensor]) -> list[Tensor]:
        """Those of which nothing was seen. Chats share their template and system prompt, so failing
        that, those of which most was not."""
        counts = [(window, int(self.marks(window).sum())) for window in windows if len(window) > 1]
        unseen = [window for window, seen in counts if not seen]
        return unseen or [window for window, seen in counts if 2 * seen < len(window) - 1]

    def _runs(self, window: Tensor) -> list[int]:
        """A hash for each run, or one for a window that is shorter."""
        ids, span = window.tolist(), self._span
        return [hash(tuple(ids[i : i + span])) for i in range(max(len(ids) - span, 0) + 1)]
