"""Reads layers' inputs, and the gradients at their outputs, without changing either."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from coquant.structure.watching import first_argument


class GradientHooks:
    """Adds a zero to each layer's output. The zero's gradient is the output's."""

    def __init__(self, layers: Mapping[str, nn.Module], keep_outputs: bool = False) -> None:
        self.layers, self.keep_outputs = layers, keep_outputs
        self.values: dict[str, list[Tensor]] = defaultdict(list)  # inputs, or else outputs
        self.gradients: dict[str, list[Tensor]] = defaultdict(list)
        self._open: dict[str, tuple[Tensor, Tensor]] = {}  # of the pass that is running

    @contextmanager
    def attached(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name, layer in self.layers.items():
                hook = partial(self._add_zero, name)
                stack.enter_context(layer.register_forward_hook(hook, with_kwargs=True))
            yield

    @property
    def zeros(self) -> list[Tensor]:
        return [zero for _, zero in self._open.values()]

    def keep(self, gradients: Sequence[Tensor], sequences: torch.Size | None) -> None:
        """Takes the gradients of `zeros`. Each of `sequences` loses its first token."""
        for (name, (value, _)), gradient in zip(self._open.items(), gradients, strict=True):
            self.values[name].append(rows_after_first_token(value, sequences))
            self.gradients[name].append(rows_after_first_token(gradient, sequences))
        self._open = {}

    def _add_zero(
        self,
        name: str,
        _layer: nn.Module,
        args: tuple[object, ...],
        kwargs: dict[str, object],
        output: object,
    ) -> Tensor | None:
        if name in self._open or not isinstance(output, Tensor):
            return None
        value = output if self.keep_outputs else first_argument(args, kwargs)
        zero = torch.zeros_like(output, requires_grad=True)
        self._open[name] = value.detach(), zero
        return output + zero


def rows_after_first_token(x: Tensor, sequences: torch.Size | None) -> Tensor:
    rows = x.reshape(-1, x.shape[-1])
    if sequences is not None and len(rows) == sequences.numel():
        rows = rows.view(*sequences, -1)[:, 1:].flatten(0, 1)
    return rows.float().nan_to_num(0, 0, 0)
