"""The transform that a site applies to its input before quantizing it."""

from typing import NamedTuple

import torch
from torch import Tensor

from coquant.formats.mixing import mix


class Transform(NamedTuple):
    """`z = mix(reflect(((x - mean) * scale)[order]))`; the last `high` values of `z` are the high
    subspace. A stage whose tensors are None is absent.

    The reflector is `I - 2 QᵀQ`. Row `j` of `Q` is its int8 codes times a scale, plus one large
    entry, its pivot, in column `j` of the high subspace; kept apart, it leaves the codes their
    whole range.
    """

    channels: Tensor  # float32 [2, width]: mean, scale
    order: Tensor | None  # int32 [width]
    reflector: Tensor | None  # int8 [rank, width]
    reflector_scales: Tensor | None  # float32 [2, rank]: scale, pivot
    signs: Tensor | None  # int8 [width]
    high: int

    @property
    def width(self) -> int:
        return self.channels.shape[1]

    @property
    def mean(self) -> Tensor:
        return self.channels[0]

    @property
    def scale(self) -> Tensor:
        return self.channels[1]

    def project(self, x: Tensor) -> Tensor:
        return self.linear_part(x - self.mean)

    def linear_part(self, x: Tensor) -> Tensor:
        """`x T`, for the matrix `T` of everything after the centring."""
        return self._mix(self._reflect(self._permute(x * self.scale)))

    def absorb(self, weight: Tensor) -> Tensor:
        """`weight T⁻ᵀ`: the rows that give the same outputs from `z`. The rounded reflector is not
        quite its own inverse, so this uses the exact one."""
        rows = self._permute(weight / self.scale)
        if (q := self._reflector_rows(rows.dtype)) is not None:
            core = q @ q.T - torch.eye(len(q), dtype=q.dtype, device=q.device) / 2
            rows = rows - (rows @ q.T) @ torch.linalg.solve(core, q)
        return self._mix(rows)

    def restore(self, rows: Tensor) -> Tensor:
        """`rows Tᵀ`: weights on `z` back in the basis of `x`."""
        rows = self._reflect(self._mix(rows, inverse=True))
        if self.order is not None:
            rows = torch.zeros_like(rows).scatter(-1, self.order.long().expand_as(rows), rows)
        return rows * self.scale

    def _permute(self, x: Tensor) -> Tensor:
        return x if self.order is None else x.index_select(-1, self.order.long())

    def _reflect(self, x: Tensor) -> Tensor:
        q = self._reflector_rows(x.dtype)
        return x if q is None else x - 2 * (x @ q.T) @ q

    def _reflector_rows(self, dtype: torch.dtype) -> Tensor | None:
        if self.reflector is None or self.reflector_scales is None:
            return None
        scale, pivot = self.reflector_scales.to(dtype)[:, :, None]
        column = torch.arange(self.width, device=scale.device) - (self.width - self.high)
        is_pivot = column == torch.arange(len(scale), device=scale.device)[:, None]
        return self.reflector.to(dtype) * scale + is_pivot.to(dtype) * pivot

    def _mix(self, x: Tensor, inverse: bool = False) -> Tensor:
        if self.signs is None:
            return x
        low = self.width - self.high
        parts = [slice(0, low), slice(low, None)] if self.high else [slice(None)]
        return torch.cat([mix(x[..., p], self.signs[p], inverse=inverse) for p in parts], -1)
