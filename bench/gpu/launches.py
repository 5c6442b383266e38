"""Compiles the Triton kernels for a GPU that is not there. The operators run on meta tensors of
Llama-3-8B's shapes, and each launch that they ask for is compiled as it would be on that GPU."""

from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest import mock

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.backends.compiler import GPUTarget

from coquant.formats.cache_layout import row_bytes
from coquant.formats.packing import packed_dtype, packed_shape
from coquant.formats.trellis import WIDTHS as TRELLIS_WIDTHS
from coquant.kernels.triton import experts, launching, operators
from coquant.kernels.triton.launching import Architecture, Tile, launch

GPUS = {
    **{f"sm_{n}": GPUTarget("cuda", n, 32) for n in (75, 80, 90, 100)},
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
WIDTH, HIGH, INNER, RANK = 4096, 512, 14336, 512
HEADS, GROUP, HEAD_WIDTH, HEAD_HIGH = 8, 4, 128, 16


def compiled(gpu: str, run: Callable[[], object], every: bool) -> Iterator[tuple[Tile, Any]]:
    """Each launch that `run` makes, with `every` tile or only its first."""
    place, launches = GPUS[gpu], []
    target = Architecture(place.backend == "cuda", gpu != "sm_75", place.warp_size)

    def recorder(kernel: Any, tiles: tuple[Tile, ...], *rest: Any) -> Any:
        each = list(zip(tiles, tuned(kernel, tiles, *rest).configs, strict=True))
        stand_in = mock.MagicMock()
        stand_in.__getitem__.return_value = lambda *a, **k: launches.append((kernel, each, a, k))
        return stand_in

    tuned = launching.tuned
    with mock.patch.multiple(launching, tuned=recorder, target_of=lambda _: target):
        run()
    for kernel, each, operands, constants in launches:
        for tile, config in each if every else each[:1]:
            with pretending(gpu):
                code = kernel.warmup(*operands, grid=(1,), **constants, **config.all_kwargs())
            yield tile, code


def pretending(gpu: str) -> Any:
    """Triton asks its driver what to compile for."""
    driver = SimpleNamespace(
        get_current_target=lambda: GPUS[gpu],
        get_current_device=lambda: gpu,
        get_current_stream=lambda _: 0,
    )
    return mock.patch.object(type(triton.runtime.driver), "active", driver)


def _meta(dtype: torch.dtype, *shape: int) -> Tensor:
    return torch.empty(shape, dtype=dtype, device="meta")


_floats, _halves, _bytes = (partial(_meta, t) for t in (torch.float32, torch.bfloat16, torch.int8))


def product(tokens: int, bits: int, high_bits: int, trellis: bool = False) -> None:
    low, high = (
        _meta(packed_dtype(b, trellis and b in TRELLIS_WIDTHS), *packed_shape(INNER, inputs, b))
        for inputs, b in ((WIDTH - HIGH, bits), (HIGH, high_bits))
    )
    weight = [low], [high], [_floats(3, INNER)], [None]
    operators.product(
        _bytes(tokens, WIDTH), _floats(tokens, 2), *weight, HIGH, bits, torch.bfloat16
    )


def _head_transform() -> tuple[Tensor, Tensor]:
    return _floats(HEADS, HEAD_WIDTH), _meta(torch.float16, HEADS, HEAD_WIDTH, HEAD_WIDTH)


def attention(queries: int, masked: bool, length: int = 2001) -> None:
    query = _halves(1, queries, HEADS * GROUP, HEAD_WIDTH).transpose(1, 2)
    rows = _meta(torch.uint8, 1, HEADS, length, row_bytes(HEAD_WIDTH, HEAD_HIGH, 4))
    mask = _meta(torch.bool, 1, 1, queries, length) if masked else None
    settings = HEAD_HIGH, HEAD_HIGH, 4, 0.1, 0.0, queries > 1 and not masked
    operators.attention(query, rows, rows, mask, *2 * _head_transform(), *settings)


def pack_cache() -> None:
    operators.pack_cache(
        _halves(1, HEADS, 1, HEAD_WIDTH), *_head_transform(), HEAD_HIGH, 4, 8, 0.95
    )


def quantizer(tokens: int, reflects: bool) -> None:
    reflector = (_bytes(RANK, WIDTH), _floats(2, RANK)) if reflects else (None, None)
    transform = _floats(2, WIDTH), _meta(torch.int32, WIDTH), *reflector, _bytes(WIDTH), HIGH
    operators.project_quantize(_halves(tokens, WIDTH), *transform, 4, 8, 0.9, None, _halves(WIDTH))


def routed(reflects: bool) -> None:
    routing = _meta(torch.int64, 2), _meta(torch.int64, 8, experts.FIELDS.value)
    experts.launch_routed(_halves(2, WIDTH), *routing, 2 * INNER, reflects, 4)


@triton.jit
def _load_weights(weight_ptr):
    return tl.load(weight_ptr)


@triton.jit
def half_product_kernel(
    x_ptr,
    weight_ptr,
    out_ptr,
    tokens,
    width,
    outputs,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
):
    """The textbook's product, to compare with."""
    m = tl.program_id(0) * BLOCK_M + tl.arange(0, BLOCK_M)[:, None]
    n = tl.program_id(1) * BLOCK_N + tl.arange(0, BLOCK_N)[None, :]
    total = tl.zeros([BLOCK_M, BLOCK_N], tl.float32)
    for start in range(0, width, BLOCK_K):
        k = start + tl.arange(0, BLOCK_K)
        x = tl.load(x_ptr + m % tokens * width + k[None, :])
        weights = _load_weights(weight_ptr + n * width + k[:, None])
        total = tl.dot(x, weights, total)
    tl.store(out_ptr + m * outputs + n, total, m < tokens)


def half_product(tokens: int) -> None:
    tile = Tile(16, 64, 128, 128, 3) if tokens == 1 else Tile(128, 128, 32, 256, 3)
    tensors = (_meta(torch.float16, 1) for _ in range(3))
    launch(half_product_kernel, (tile,), (1,), *tensors, max(tokens, 2), WIDTH, INNER)
