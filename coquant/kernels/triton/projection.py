"""The fused transform and quantizer: one program takes a token through every stage.

The token lives in two scratch rows, so that no width has to fit the registers.
"""

import triton
import triton.language as tl

BLOCK = tl.constexpr(256)
TILE = tl.constexpr(32)
RANKS = tl.constexpr(16)


@triton.jit
def _round(x: tl.tensor) -> tl.tensor:
    return (x + 12582912.0) - 12582912.0  # to even; 1.5 × 2²³ leaves no bits for a fraction


@triton.jit
def _centre(
    x_ptr: tl.tensor,
    gate_ptr: tl.tensor,
    gain_ptr: tl.tensor,
    channels_ptr: tl.tensor,
    order_ptr: tl.tensor,
    z_ptr: tl.tensor,
    width: tl.tensor,
    epsilon: tl.tensor,
    GATED: tl.constexpr,
    NORMED: tl.constexpr,
    PERMUTED: tl.constexpr,
) -> None:
    if NORMED:
        squares = tl.zeros([BLOCK], tl.float32)
        for start in range(0, width, BLOCK):
            k = start + tl.arange(0, BLOCK)
            raw = tl.load(x_ptr + k, k < width, 0.0).to(tl.float32)
            squares += raw * raw
        norm = tl.rsqrt(tl.sum(squares) / width + epsilon).to(tl.float32)
    for start in range(0, width, BLOCK):
        k = start + tl.arange(0, BLOCK)
        channel = tl.load(order_ptr + k, k < width, 0) if PERMUTED else k
        inside = (k < width) & (channel >= 0) & (channel < width)
        x = tl.load(x_ptr + channel, inside, 0.0).to(tl.float32)
        if NORMED:
            x = x * norm * tl.load(gain_ptr + channel, inside, 0.0).to(tl.float32)
        if GATED:
            gate = tl.load(gate_ptr + channel, inside, 0.0).to(tl.float32)
            x *= gate / (1 + tl.exp(-gate))
        mean = tl.load(channels_ptr + channel, inside, 0.0)
        tl.store(
            z_ptr + k, (x - mean) * tl.load(channels_ptr + width + channel, inside, 0.0), k < width
        )
    tl.debug_barrier()


@triton.jit
def _reflector_tile(
    q_ptr: tl.tensor,
    scales_ptr: tl.tensor,
    j: tl.tensor,
    k: tl.tensor,
    rank: tl.tensor,
    width: tl.tensor,
    low: tl.tensor,
) -> tl.tensor:
    codes = tl.load(
        q_ptr + j[:, None] * width + k[None, :], (j < rank)[:, None] & (k < width)[None, :], 0
    )
    scale, pivot = (
        tl.load(scales_ptr + j, j < rank, 0.0),
        tl.load(scales_ptr + rank + j, j < rank, 0.0),
    )
    return codes.to(tl.float32) * scale[:, None] + tl.where(
        k[None, :] == low + j[:, None], pivot[:, None], 0.0
    )


@triton.jit
def _reflect(
    z_ptr: tl.tensor,
    t_ptr: tl.tensor,
    q_ptr: tl.tensor,
    scales_ptr: tl.tensor,
    rank: tl.tensor,
    width: tl.tensor,
    low: tl.tensor,
) -> None:
    for first in range(0, rank, RANKS):  # t = z Qᵀ
        j, along = first + tl.arange(0, RANKS), tl.zeros([RANKS], tl.float32)
        for start in range(0, width, BLOCK):
            k = start + tl.arange(0, BLOCK)
            q = _reflector_tile(q_ptr, scales_ptr, j, k, rank, width, low)
            along += tl.sum(q * tl.load(z_ptr + k, k < width, 0.0)[None, :], 1)
        tl.store(t_ptr + j, along, j < rank)
    tl.debug_barrier()
    for start in range(0, width, BLOCK):  # z -= 2 t Q
        k = start + tl.arange(0, BLOCK)
        z = tl.load(z_ptr + k, k < width, 0.0)
        for first in range(0, rank, RANKS):
            j = first + tl.arange(0, RANKS)
            q = _reflector_tile(q_ptr, scales_ptr, j, k, rank, width, low)
            z -= 2 * tl.sum(q * tl.load(t_ptr + j, j < rank, 0.0)[:, None], 0)
        tl.store(z_ptr + k, z, k < width)
    tl.debug_barrier()


@triton.jit
def _mixing_entries(i: tl.tensor, j: tl.tensor, m: tl.tensor, p: tl.tensor) -> tl.tensor:
    """Entries of Hartley(m) ⊗ Hadamard(p), not normalised."""
    common = (i % p) & (j % p)
    for shift in tl.static_range(4):
        common ^= common >> (8 >> shift)
    angle = ((i // p) * (j // p) % m).to(tl.float32) * (6.283185307179586 / m)
    return (tl.cos(angle) + tl.sin(angle)) * (1 - 2 * (common & 1))


@triton.jit
def _mix_axis(
    source_ptr: tl.tensor,
    target_ptr: tl.tensor,
    signs_ptr: tl.tensor,
    m: tl.tensor,
    p: tl.tensor,
    stride: tl.tensor,
    others: tl.tensor,
    other_stride: tl.tensor,
    SIGNED: tl.constexpr,
) -> None:
    """Multiplies one axis of a matrix, of length m × p, by its mixing matrix."""
    size = m * p
    for first_row in range(0, size, TILE):
        for first_other in range(0, others, TILE):
            i, n = (
                first_row + tl.arange(0, TILE)[:, None],
                first_other + tl.arange(0, TILE)[None, :],
            )
            total = tl.zeros([TILE, TILE], tl.float32)
            for start in range(0, size, TILE):
                k = start + tl.arange(0, TILE)
                place, inside = (
                    k[:, None] * stride + n * other_stride,
                    (k[:, None] < size) & (n < others),
                )
                x = tl.load(source_ptr + place, inside, 0.0)
                if SIGNED:
                    x *= tl.load(signs_ptr + place, inside, 0).to(tl.float32)
                total += tl.dot(_mixing_entries(i, k[None, :], m, p), x, input_precision="ieee")
            place = i * stride + n * other_stride
            tl.store(target_ptr + place, total * tl.rsqrt(size * 1.0), (i < size) & (n < others))
    tl.debug_barrier()


@triton.jit
def _mix(z_ptr: tl.tensor, spare_ptr: tl.tensor, signs_ptr: tl.tensor, width: tl.tensor) -> None:
    """The windows of formats/mixing.py, each as a matrix whose rows are up to 64 long."""
    p = tl.where(width < 16, 1, 16)
    while width // p > 21:
        p *= 2
    m = width // p
    while (p > 1) & (m % 2 == 0):
        m, p = m // 2, p * 2
    inner, rest, one = tl.minimum(p, 64), width - m * p, tl.full([], 1, tl.int32)
    for window in range(tl.where(rest > 0, 2, 1)):
        start = window * rest
        _mix_axis(
            z_ptr + start, spare_ptr, signs_ptr + start, one, inner, 1, m * p // inner, inner, True
        )
        _mix_axis(spare_ptr, z_ptr + start, signs_ptr, m, p // inner, inner, inner, 1, False)


@triton.jit
def _quantize(
    z_ptr: tl.tensor,
    codes_ptr: tl.tensor,
    step_ptr: tl.tensor,
    width: tl.tensor,
    clip: tl.tensor,
    BITS: tl.constexpr,
) -> None:
    lows, highs, poison = (
        tl.zeros([BLOCK], tl.float32),
        tl.zeros([BLOCK], tl.float32),
        tl.zeros([BLOCK], tl.float32),
    )
    for start in range(0, width, BLOCK):
        k = start + tl.arange(0, BLOCK)
        z = tl.load(z_ptr + k, k < width, 0.0)
        lows, highs, poison = tl.minimum(lows, z), tl.maximum(highs, z), poison + z * 0.0
    least, most = tl.min(lows), tl.max(highs)
    if BITS == 8:
        step, bottom, top = tl.maximum(most, -least) / 127, -127.0, 127.0
    else:
        step = ((most - least) * clip / (2**BITS - 1)).to(tl.float32)
        bottom = -_round(-least / tl.maximum(most - least, 1e-37) * (2**BITS - 1))
        top = bottom + (2**BITS - 1)
    step += tl.sum(poison)  # NaN if any value is not finite
    tl.store(step_ptr, step)
    for start in range(0, width, BLOCK):
        k = start + tl.arange(0, BLOCK)
        scaled = tl.load(z_ptr + k, k < width, 0.0) / tl.where(step > 0, step, 1.0)
        codes = tl.where(step > 0, _round(tl.minimum(tl.maximum(scaled, bottom), top)), 0.0)
        tl.store(codes_ptr + k, codes.to(tl.int8), k < width)


@triton.jit(do_not_specialize=["width", "high", "rank"])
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
    width: tl.tensor,
    high: tl.tensor,
    rank: tl.tensor,
    clip: tl.tensor,
    epsilon: tl.tensor,
    LOW_BITS: tl.constexpr,
    HIGH_BITS: tl.constexpr,
    GATED: tl.constexpr,
    NORMED: tl.constexpr,
    PERMUTED: tl.constexpr,
    REFLECTED: tl.constexpr,
    MIXED: tl.constexpr,
) -> None:
    token = tl.program_id(0).to(tl.int64)
    row, low = token * width, width - high
    z_ptr = scratch_ptr + 2 * row
    _centre(
        x_ptr + row,
        gate_ptr + row,
        gain_ptr,
        channels_ptr,
        order_ptr,
        z_ptr,
        width,
        epsilon,
        GATED,
        NORMED,
        PERMUTED,
    )
    if REFLECTED:
        _reflect(z_ptr, z_ptr + width, reflector_ptr, reflector_scales_ptr, rank, width, low)
    if MIXED:
        _mix(z_ptr, z_ptr + width, signs_ptr, low)
        if high > 0:
            _mix(z_ptr + low, z_ptr + width, signs_ptr + low, high)
    _quantize(z_ptr, codes_ptr + row, steps_ptr + 2 * token, low, clip, LOW_BITS)
    _quantize(z_ptr + low, codes_ptr + row + low, steps_ptr + 2 * token + 1, high, 1.0, HIGH_BITS)
