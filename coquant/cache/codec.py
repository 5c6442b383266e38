"""One attention layer's key and value transforms, and the calls that use them."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from coquant.formats.cache_layout import row_bytes, unpack_rows
from coquant.kernels import ops

CODEC_TENSORS = ("key_mean", "key_basis", "value_mean", "value_basis")


class CacheFormat(NamedTuple):
    key_high: int
    value_high: int
    low_bits: int
    high_bits: int
    clip: float


class CacheCodec(nn.Module):
    """Means are float32 `[heads, width]`; bases are float16 `[heads, width, width]`.

    A `latent` codec's layer caches not keys and values, but two narrower tensors from which it
    computes them. So the layer gets its history back unpacked, and runs its own attention.
    """

    key_mean: Tensor
    key_basis: Tensor
    value_mean: Tensor
    value_basis: Tensor
    latent = False  # for pickles that lack it

    def __init__(self, form: CacheFormat, latent: bool = False, **tensors: Tensor) -> None:
        super().__init__()
        self.key_high, self.value_high, self.low_bits, self.high_bits, self.clip = form
        self.latent = latent
        for name in CODEC_TENSORS:
            self.register_buffer(name, tensors[name])

    @property
    def form(self) -> CacheFormat:
        return CacheFormat(self.key_high, self.value_high, self.low_bits, self.high_bits, self.clip)

    @property
    def operands(self) -> tuple[Tensor | int, ...]:
        """What tells an attention operator how the rows are packed."""
        transforms = self.key_mean, self.key_basis, self.value_mean, self.value_basis
        return *transforms, self.key_high, self.value_high, self.low_bits

    def row_bytes(self) -> tuple[int, int]:
        """Of one head's key, and of its value."""
        return (
            row_bytes(self.key_mean.shape[1], self.key_high, self.low_bits),
            row_bytes(self.value_mean.shape[1], self.value_high, self.low_bits),
        )

    def pack(self, keys: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """`[batch, heads, tokens, width]` -> uint8 `[batch, heads, tokens, row bytes]`."""
        pack, grid = ops.pack_cache.default, (self.low_bits, self.high_bits, self.clip)
        return (
            pack(keys, self.key_mean, self.key_basis, self.key_high, *grid),
            pack(values, self.value_mean, self.value_basis, self.value_high, *grid),
        )

    def unpack(self, keys: Tensor, values: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """What packed rows stand for, in the model's own basis."""
        unpack = unpack_rows if torch.compiler.is_exporting() else _unpack_rows

        def restore(rows: Tensor, mean: Tensor, basis: Tensor, high: int) -> Tensor:
            z = unpack(rows, mean.shape[1], high, self.low_bits)
            return (z @ basis.float().mT + mean[:, None]).to(dtype)

        return (
            restore(keys, self.key_mean, self.key_basis, self.key_high),
            restore(values, self.value_mean, self.value_basis, self.value_high),
        )

    def attend(
        self,
        query: Tensor,
        keys: Tensor,
        values: Tensor,
        mask: Tensor | None,
        scale: float,
        softcap: float,
        causal: bool,
        sinks: Tensor | None = None,
    ) -> Tensor:
        return ops.attention.default(
            query, keys, values, mask, *self.operands, scale, softcap, causal, sinks
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow the model to another device, but not to another dtype."""

        def move(tensor: Tensor) -> Tensor:
            applied = fn(tensor)
            return applied if applied.dtype == tensor.dtype else tensor.to(applied.device)

        return super()._apply(move, recurse)

    def extra_repr(self) -> str:
        return str(self.form)


# An operator, since a compiler takes minutes over this arithmetic on bytes.
@torch.library.custom_op("coquant_floats::unpack_rows", mutates_args=())
def _unpack_rows(rows: Tensor, width: int, high: int, low_bits: int) -> Tensor:
    return unpack_rows(rows, width, high, low_bits).contiguous()


@_unpack_rows.register_fake
def _(rows: Tensor, width: int, high: int, low_bits: int) -> Tensor:
    return rows.new_empty(*rows.shape[:-1], width, dtype=torch.float32)
