"""formats/mixing.py for one token: butterflies within runs of up to 1,024 values, and then a small
matrix across the runs."""

import triton
import triton.language as tl

from coquant.formats import mixing

LARGEST_HARTLEY = tl.constexpr(mixing.LARGEST_HARTLEY)
STAGES, LONGEST_RUN = tl.constexpr(10), tl.constexpr(2**10)
SPAN = tl.constexpr(2048)  # values in the registers at once
RUNS, COLUMNS = tl.constexpr(16), tl.constexpr(128)


@triton.jit
def _within_runs(
    source_ptr: tl.tensor,
    signs_ptr: tl.tensor,
    target_ptr: tl.tensor,
    size: tl.tensor,
    run: tl.tensor,
) -> None:
    sign = 1.0 - 2.0 * tl.arange(0, 2)[None, :, None]
    for start in range(0, size, SPAN):
        k = start + tl.arange(0, SPAN)
        x = tl.load(source_ptr + k, k < size, 0.0) * tl.load(signs_ptr + k, k < size, 0)
        for stage in tl.static_range(STAGES):
            pairs = x.reshape(SPAN // 2 ** (stage + 1), 2, 2**stage)
            bits = pairs.to(tl.uint32, bitcast=True)  # whose sums are exact
            other = (tl.sum(bits, 1, keep_dims=True) - bits).to(tl.float32, bitcast=True)
            x = tl.where(2**stage < run, (other + pairs * sign).reshape(SPAN), x)
        tl.store(target_ptr + k, x, k < size)
    tl.debug_barrier()


@triton.jit
def _entries(i: tl.tensor, j: tl.tensor, m: tl.tensor, p: tl.tensor) -> tl.tensor:
    """Of Hartley(m) ⊗ Hadamard(p), not normalised."""
    common = (i % p) & (j % p)
    for shift in tl.static_range(4):
        common ^= common >> (8 >> shift)
    angle = ((i // p) * (j // p) % m).to(tl.float32) * (6.283185307179586 / m)
    return 2**0.5 * tl.sin(angle + 0.7853981633974483) * (1 - 2 * (common & 1))  # cos + sin


@triton.jit
def _across_runs(
    source_ptr: tl.tensor, target_ptr: tl.tensor, m: tl.tensor, p: tl.tensor, run: tl.tensor
) -> None:
    """Each of the `m × p` runs is a row."""
    rows = m * p
    for first_row in range(0, rows, RUNS):
        for first_column in range(0, run, COLUMNS):
            i, n = first_row + tl.arange(0, RUNS)[:, None], first_column + tl.arange(0, COLUMNS)
            total = tl.zeros([RUNS, COLUMNS], tl.float32)
            for start in range(0, rows, RUNS):
                j = start + tl.arange(0, RUNS)
                inside = (j < rows)[:, None] & (n < run)[None, :]
                x = tl.load(source_ptr + j[:, None] * run + n[None, :], inside, 0.0)
                total = tl.dot(_entries(i, j[None, :], m, p), x, total, "ieee")
            total *= tl.rsqrt(rows * run * 1.0)
            tl.store(target_ptr + i * run + n[None, :], total, (i < rows) & (n < run)[None, :])
    tl.debug_barrier()


@triton.jit
def mix(z_ptr: tl.tensor, spare_ptr: tl.tensor, signs_ptr: tl.tensor, width: tl.tensor) -> None:
    """In place. The width is at least 1."""
    p = tl.where(width < 16, 1, 16)
    while width // p > LARGEST_HARTLEY:
        p *= 2
    m = width // p
    while (p > 1) & (m % 2 == 0):
        m, p = m // 2, p * 2
    run, rest = tl.minimum(p, LONGEST_RUN), width - m * p
    for window in range(tl.where(rest > 0, 2, 1)):
        start = window * rest
        _within_runs(z_ptr + start, signs_ptr + start, spare_ptr, m * p, run)
        _across_runs(spare_ptr, z_ptr + start, m, p // run, run)
