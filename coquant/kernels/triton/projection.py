"""A site's transform and quantizer. A token lives in a row of scratch, so that no width has to fit
the registers. Without a reflector, one program takes it through every stage."""

from collections.abc import Iterator

import triton
import triton.language as tl

from coquant.kernels.triton.launching import Tile, at_most, blocks
from coquant.kernels.triton.mixing import mix
from coquant.kernels.triton.quantizing import BLOCK, quantize
from coquant.kernels.triton.reflecting import SIDE, along_rows, reflect

WHOLE, CENTRE, ALONG, REFLECT, FINISH = (tl.constexpr(stage) for stage in range(5))
BY_TOKEN = Tile(1, 0, 0, 256, 1)


def stages(width: int, rank: int, tokens: int) -> Iterator[tuple[int, Tile, int]]:
    """Each launch's stage and tile, and how many programs share a tile's tokens."""
    if rank == 0:
        yield WHOLE.value, BY_TOKEN, 1
        return
    tile = Tile(16, 0, 0, 128, 4) if at_most(tokens, 64) else Tile(64, 0, 0, 128, 2)
    yield CENTRE.value, BY_TOKEN, 1
    yield ALONG.value, tile, blocks(rank, SIDE.value)
    yield REFLECT.value, tile, blocks(width, SIDE.value)
    yield FINISH.value, BY_TOKEN, 1


@triton.jit
def _if_present(tensor_ptr: tl.tensor, size: tl.tensor) -> tl.tensor:
    return tl.where(tensor_ptr.to(tl.int64) != 0, size, 0)


@triton.jit
def centre(
    x_ptr: tl.tensor,
    gate_ptr: tl.tensor,
    gain_ptr: tl.tensor,
    channels_ptr: tl.tensor,
    order_ptr: tl.tensor,
    z_ptr: tl.tensor,
    row: tl.tensor,
    width: tl.tensor,
    epsilon: tl.tensor,
) -> None:
    """`row` is the token's offset in `x` and in the gate."""
    if gain_ptr is not None:
        squares = tl.zeros([BLOCK], tl.float32)
        for start in range(0, width, BLOCK):
            k = start + tl.arange(0, BLOCK)
            raw = tl.load(x_ptr + row + k, k < width, 0.0).to(tl.float32)
            squares += raw * raw
        norm = tl.rsqrt(tl.sum(squares) / width + epsilon).to(tl.float32)
    for start in range(0, width, BLOCK):
        k = start + tl.arange(0, BLOCK)
        channel = k
        if order_ptr is not None:
            channel = tl.load(order_ptr + k, k < _if_present(order_ptr, width), k)
        inside = (k < width) & (channel >= 0) & (channel < width)
        x = tl.load(x_ptr + row + channel, inside, 0.0).to(tl.float32)
        if gain_ptr is not None:
            x = x * norm * tl.load(gain_ptr + channel, inside, 0.0).to(tl.float32)
        if gate_ptr is not None:
            gate = tl.load(gate_ptr + row + channel, inside, 0.0).to(tl.float32)
            x *= gate / (1 + tl.exp(-gate))
        x -= tl.load(channels_ptr + channel, inside, 0.0)
        tl.store(z_ptr + k, x * tl.load(channels_ptr + width + channel, inside, 0.0), k < width)
    tl.debug_barrier()


@triton.jit
def finish(
    z_ptr: tl.tensor,
    signs_ptr: tl.tensor,
    codes_ptr: tl.tensor,
    steps_ptr: tl.tensor,
    width: tl.tensor,
    high: tl.tensor,
    low_bits: tl.tensor,
    high_bits: tl.tensor,
    clip: tl.tensor,
) -> None:
    """Mixes and quantizes each subspace."""
    for is_high in range(2):
        start, size = is_high * (width - high), tl.where(is_high == 1, high, width - high)
        if signs_ptr is not None:  # noqa: SIM102 - known when compiling
            if _if_present(signs_ptr, size) > 0:
                mix(z_ptr + start, z_ptr + width, signs_ptr + start, size)
        grid = tl.where(is_high == 1, 1.0, clip), tl.where(is_high == 1, high_bits, low_bits)
        quantize(z_ptr + start, codes_ptr + start, steps_ptr + is_high, size, *grid)


@triton.jit
def run_stage(
    x_ptr: tl.tensor,
    gate_ptr: tl.tensor,
    gain_ptr: tl.tensor,
    channels_ptr: tl.tensor,
    order_ptr: tl.tensor,
    reflector_ptr: tl.tensor,
    reflector_scales_ptr: tl.tensor,
    signs_ptr: tl.tensor,
    scratch_ptr: tl.tensor,
    codes_ptr: tl.tensor,
    steps_ptr: tl.tensor,
    token: tl.tensor,
    count: tl.tensor,
    width: tl.tensor,
    high: tl.tensor,
    rank: tl.tensor,
    low_bits: tl.tensor,
    high_bits: tl.tensor,
    clip: tl.tensor,
    epsilon: tl.tensor,
    STAGE: tl.constexpr,
    BF16: tl.constexpr,
    BLOCK_M: tl.constexpr,
) -> None:
    """For `count` tokens from `token` on. An absent tensor is None, or else at address 0."""
    row, z_ptr = token * width, scratch_ptr + 2 * token * width
    reflecting = z_ptr, reflector_ptr, reflector_scales_ptr, count, width, high, rank
    if STAGE <= CENTRE:
        centre(x_ptr, gate_ptr, gain_ptr, channels_ptr, order_ptr, z_ptr, row, width, epsilon)
    if STAGE == ALONG:
        along_rows(*reflecting, BF16, BLOCK_M)
    elif STAGE == REFLECT:
        reflect(*reflecting, BF16, BLOCK_M)
    elif STAGE != CENTRE:
        grids = low_bits, high_bits, clip
        finish(z_ptr, signs_ptr, codes_ptr + row, steps_ptr + 2 * token, width, high, *grids)


@triton.jit(do_not_specialize=["tokens", "high", "rank", "low_bits", "high_bits"])
def project_quantize_kernel(
    x_ptr: tl.tensor,
    gate_ptr: tl.tensor,
    gain_ptr: tl.tensor,
    channels_ptr: tl.tensor,
    order_ptr: tl.tensor,
    reflector_ptr: tl.tensor,
    reflector_scales_ptr: tl.tensor,
    signs_ptr: tl.tensor,
    scratch_ptr: tl.tensor,
    codes_ptr: tl.tensor,
    steps_ptr: tl.tensor,
    tokens: tl.tensor,
    width: tl.tensor,
    high: tl.tensor,
    rank: tl.tensor,
    low_bits: tl.tensor,
    high_bits: tl.tensor,
    clip: tl.tensor,
    epsilon: tl.tensor,
    STAGE: tl.constexpr,
    BF16: tl.constexpr,
    BLOCK_M: tl.constexpr,
) -> None:
    token = tl.program_id(0).to(tl.int64) * BLOCK_M
    run_stage(
        *(x_ptr, gate_ptr, gain_ptr, channels_ptr, order_ptr, reflector_ptr, reflector_scales_ptr),
        *(signs_ptr, scratch_ptr, codes_ptr, steps_ptr, token, tokens - token),
        *(tl.cast(width, tl.int32), tl.cast(high, tl.int32), tl.cast(rank, tl.int32)),
        *(low_bits, high_bits, tl.cast(clip, tl.float32), epsilon, STAGE, BF16, BLOCK_M),
    )
