"""Launches the Triton kernels, with the arguments of `kernels/reference.py`. Inductor can trace
these functions. None reads a value on the host, so each can be part of a CUDA graph."""

from collections.abc import Sequence

import torch
from torch import Tensor

from coquant._compat.pytorch import check_shape
from coquant.formats.packing import high_stored_bits, is_trellis, packed_dtype, packed_shape
from coquant.kernels.triton import launching
from coquant.kernels.triton.cache_operators import attention, cache_attention, pack_cache
from coquant.kernels.triton.launching import alignment, blocks, dense, launch
from coquant.kernels.triton.product import product_kernel, product_tiles
from coquant.kernels.triton.projection import project_quantize_kernel, stages
from coquant.kernels.triton.words import format_number

__all__ = ["attention", "cache_attention", "pack_cache", "product", "project_quantize"]


def project_quantize(
    x: Tensor,
    channels: Tensor,
    order: Tensor | None,
    reflector: Tensor | None,
    reflector_scales: Tensor | None,
    signs: Tensor | None,
    high: int,
    low_bits: int,
    high_bits: int,
    clip: float,
    gate: Tensor | None = None,
    gain: Tensor | None = None,
    epsilon: float = 0.0,
) -> tuple[Tensor, Tensor]:
    width, rank = x.shape[-1], 0 if reflector is None else reflector.shape[0]
    check_shape(rank <= high, lambda: "coquant: a reflector has at most `high` rows")
    check_shape(high < width, lambda: "coquant: high must be below the width")
    tokens, target = x.numel() // width, launching.target_of(x.device)
    codes = x.new_empty(x.shape, dtype=torch.int8)
    steps = x.new_empty((*x.shape[:-1], 2), dtype=torch.float32)
    tensors = (
        dense(x, "x", None, *x.shape),
        dense(gate, "gate", None, *x.shape),
        dense(gain, "gain", None, width),
        dense(channels, "channels", torch.float32, 2, width),
        dense(order, "order", torch.int32, width),
        dense(reflector, "reflector", torch.int8, rank, width),
        dense(reflector_scales, "reflector_scales", torch.float32, 2, rank),
        dense(signs, "signs", torch.int8, width),
        x.new_empty((tokens, 2, width), dtype=torch.float32),
    )
    for stage, tile, sharers in stages(width, rank, tokens):
        launch(
            project_quantize_kernel,
            (tile,),
            (blocks(tokens, tile.m), sharers),
            *(*tensors, codes, steps),
            *(tokens, width, high, rank, low_bits, high_bits, clip, epsilon),
            STAGE=stage,
            BF16=target.ptx and target.cores,
        )
    return codes, steps


def product(
    codes: Tensor,
    token_scales: Tensor,
    low_codes: Sequence[Tensor],
    high_codes: Sequence[Tensor | None],
    scales: Sequence[Tensor],
    biases: Sequence[Tensor | None],
    high: int,
    stored_bits: int,
    dtype: torch.dtype,
) -> Tensor:
    low, tokens = codes.shape[-1] - high, codes.numel() // codes.shape[-1]
    unit, target, column = alignment(low, high), launching.target_of(codes.device), 0
    quantized = (
        dense(codes, "codes", torch.int8, *codes.shape),
        dense(token_scales, "token_scales", torch.float32, *codes.shape[:-1], 2),
    )
    out = codes.new_empty((*codes.shape[:-1], sum(s.shape[1] for s in scales)), dtype=dtype)
    for low_part, high_part, scale, bias in zip(low_codes, high_codes, scales, biases, strict=True):
        check_shape(high_part is not None or high == 0, lambda: "coquant: high_codes are missing")
        outputs, high_bits = scale.shape[1], high_stored_bits(high_part, high)
        has_trellis = is_trellis(low_part, stored_bits) or is_trellis(high_part, high_bits)
        launch(
            product_kernel,
            product_tiles(tokens, {stored_bits, high_bits}, has_trellis, target),
            lambda tile, n=outputs: (blocks(tokens, tile["BLOCK_M"]), blocks(n, tile["BLOCK_N"])),  # type: ignore[misc]
            *quantized,
            _packed(low_part, "low_codes", outputs, low, stored_bits),
            _packed(high_part, "high_codes", outputs, high, high_bits),
            dense(scale, "scales", torch.float32, 3, outputs),
            dense(bias, "bias", None, outputs),
            *(out, tokens, low // unit, high // unit, outputs, column, out.shape[-1]),
            key=("outputs", "LOW_BITS", "HIGH_BITS", "ALIGN"),
            LOW_BITS=format_number(low_part, stored_bits),
            HIGH_BITS=format_number(high_part, high_bits),
            ALIGN=unit,
            PTX=target.ptx,
        )
        column += outputs
    return out


def _packed(codes: Tensor | None, name: str, outputs: int, inputs: int, bits: int) -> Tensor | None:
    dtype = packed_dtype(bits, is_trellis(codes, bits))
    return dense(codes, name, dtype, *packed_shape(outputs, inputs, bits))
