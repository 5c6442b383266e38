"""Running means and covariances."""

from collections.abc import Callable

import torch
from torch import Tensor

from coquant.kernels.int8_rows import Int8Rows, Int8Weight, int8_pays

_PANEL = 384
_MOST_TOKENS = 8192  # of one product, whose integer sums must not overflow
SINK_SHARE = 1 / 12
VALUE_SINK_SHARE = 1 / 3  # its value makes up much of every output, not just one score


class Moments:
    """Of vectors `[..., tokens, width]`, kept apart along the leading dimensions.

    Each batch is centred before it is squared, so that neither a large mean nor fp16's range
    costs precision.
    """

    def __init__(self, shape: tuple[int, ...], device: torch.device) -> None:
        self.tokens = torch.zeros((), dtype=torch.long, device=device)
        self.weight = torch.zeros((*shape[:-1], 1), device=device)
        self.mean = torch.zeros(shape, device=device)
        self._scatter = torch.zeros((*shape, shape[-1]), device=device)  # upper panels only

    def add(self, x: Tensor, weights: Tensor | None = None) -> None:
        if x.shape[-2] == 0:
            return
        x = x.float()
        weights = x.new_ones(x.shape[:-1]) if weights is None else weights
        added = weights.sum(-1, keepdim=True)
        mean = (weights.unsqueeze(-2) @ x).squeeze(-2) / added
        total, shift = self.weight + added, mean - self.mean
        # About this point, the batch's scatter also holds that between the old mean and its own.
        centre = mean - shift * (self.weight / total).sqrt()
        rows = (x - centre.unsqueeze(-2)).mul_(weights.sqrt().unsqueeze(-1))
        for part in rows.split(_MOST_TOKENS, -2):
            self._add_scatter(part)
        self.mean, self.weight = self.mean + shift * (added / total), total
        self.tokens += x.shape[-2]

    def merge(self, sum_over_processes: Callable[[Tensor], Tensor]) -> None:
        """Become the moments of all the processes' data."""
        total = sum_over_processes(self.weight.clone())
        mean = sum_over_processes(self.mean * self.weight) / total.clamp(min=1e-30)
        self._add_scatter(((self.mean - mean) * self.weight.sqrt()).unsqueeze(-2))
        self.mean, self.weight = mean, total
        sum_over_processes(self._scatter)
        sum_over_processes(self.tokens)

    def about(self, origin: Tensor) -> Tensor:
        """The mean of `(x - origin)ᵀ (x - origin)`."""
        moment = self._scatter / self.weight.clamp(min=1e-30).unsqueeze(-1)
        shift = self.mean - origin
        for start in range(0, moment.shape[-1], _PANEL):
            panel = slice(start, start + _PANEL)
            moment[..., panel, :start] = moment[..., :start, panel].mT
        return moment.addcmul_(shift.unsqueeze(-1), shift.unsqueeze(-2))

    def is_finite(self) -> bool:
        return bool(self._scatter.diagonal(dim1=-2, dim2=-1).sum(-1).isfinite().all())

    def _add_scatter(self, rows: Tensor) -> None:
        """By symmetry, only the upper panels are needed."""
        panels = [slice(start, start + _PANEL) for start in range(0, rows.shape[-1], _PANEL)]
        if rows.dim() == 2 and int8_pays(rows.device, *rows.shape):
            left = Int8Rows.of(rows.T.contiguous())  # each channel gets a scale of its own
            right = Int8Weight.of(left)
            products = (right.starting_at(panel.start)(left.part(panel)) for panel in panels)
        else:
            products = (rows[..., panel].mT @ rows[..., panel.start :] for panel in panels)
        for panel, product in zip(panels, products, strict=True):
            self._scatter[..., panel, panel.start :] += product


def sink_weights(x: Tensor, share: float = SINK_SHARE) -> Tensor:
    """A weight for each token of `[..., sequences, length, width]`.

    Every later token attends to the first, so an error there costs far more than a later one.
    It counts as `share` of its sequence, and less where its activations are massive, which
    would otherwise drown all the others.
    """
    energy = x.float().square().sum(-1)
    weights = torch.ones_like(energy)
    if x.shape[-2] > 1:
        typical = energy[..., 1:].mean(-1)
        damping = (typical / energy[..., 0]).nan_to_num(1.0).clamp(1e-12, 1)
        weights[..., 0] = max(1.0, x.shape[-2] * share) * damping
    return weights
