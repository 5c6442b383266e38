"""A quick comparison of the CPU kernels with the reference, on small random operands."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from coquant.formats import trellis
from coquant.formats.levels import STORED_WIDTHS, weight_levels
from coquant.formats.packing import pack, packed_shape
from coquant.kernels import reference
from coquant.kernels.operators import ops

_SUMS = 1e-4  # floats, added in another order
_ROUNDING = 1e-2  # which may also tip a rare code


class Check(NamedTuple):
    operator: str
    error: float  # the largest relative distance of one row
    allowed: float

    @property
    def passed(self) -> bool:
        return self.error <= self.allowed


def check_kernels() -> list[Check]:
    """Each operator's worst case, over decoding and prefill, and every format of codes."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        checks = [c for tokens in (1, 37) for c in (*_linears(tokens), *_cache(tokens))]
    worst_last = sorted(checks, key=lambda check: (check.operator, not check.passed, check.error))
    return list({check.operator: check for check in worst_last}.values())


def _linears(tokens: int) -> Iterator[Check]:
    width, high, rank, outputs = 256, 32, 16, 48
    transform = (
        torch.stack([torch.randn(width), torch.rand(width) + 0.5]),
        torch.randperm(width).int(),
        torch.randint(-127, 128, (rank, width), dtype=torch.int8),
        torch.rand(2, rank) / 1000,
        (torch.randint(2, (width,)) * 2 - 1).to(torch.int8),
        high,
    )
    quantizer = (torch.randn(tokens, width), *transform, 4, 8, 0.9)
    codes, token_scales = reference.project_quantize(*quantizer)
    own_codes, own_scales = ops.project_quantize(*quantizer)
    yield _compare("project_quantize", own_codes, codes, _ROUNDING)
    yield _compare("project_quantize", own_scales, token_scales, _ROUNDING)
    formats = [(bits, False) for bits in STORED_WIDTHS] + [(bits, True) for bits in trellis.WIDTHS]
    for (bits, is_trellis), high_format in zip(formats, reversed(formats), strict=True):
        low_codes = _codes(outputs, width - high, bits, is_trellis)
        high_codes = _codes(outputs, high, *high_format)
        scales = torch.randn(3, outputs)
        lists = [low_codes], [high_codes], [scales], [torch.randn(outputs)]
        yield _run("product", codes, token_scales, *lists, high, bits, torch.float32)
        rows = torch.randint(outputs, (tokens,))
        yield _run(
            "embedding", rows, *transform, low_codes, high_codes, scales, bits, torch.float32
        )


def _cache(queries: int) -> Iterator[Check]:
    heads, width, high, length = 2, 64, 8, 50
    transform = (
        torch.randn(heads, width),
        torch.linalg.qr(torch.randn(heads, width, width)).Q.half(),
    )
    packing = torch.randn(1, heads, length, width), *transform, high, 4, 8, 0.95
    query = torch.randn(1, 2 * heads, queries, width)
    rest = None, *transform, *transform, high, high, 4, width**-0.5, 0.0, True
    rows, own_rows = reference.pack_cache(*packing), ops.pack_cache(*packing)
    yield _run("attention", query, rows, rows, *rest)
    # A row's bytes mix codes and scales, so rows are compared by what attention reads in them.
    got, expected = (reference.attention(query, r, r, *rest).flatten() for r in (own_rows, rows))
    yield _compare("pack_cache", got, expected, _ROUNDING)


def _codes(outputs: int, inputs: int, bits: int, is_trellis: bool) -> Tensor:
    if is_trellis:  # any bytes are a path
        return torch.randint(-128, 128, packed_shape(outputs, inputs, bits), dtype=torch.int8)
    return pack(weight_levels(bits)[torch.randint(2**bits, (outputs, inputs))].to(torch.int8), bits)


def _run(operator: str, *operands: object) -> Check:
    got, expected = (getattr(backend, operator)(*operands) for backend in (ops, reference))
    return _compare(operator, got, expected, _SUMS)


def _compare(operator: str, got: Tensor, expected: Tensor, allowed: float) -> Check:
    errors = (got.float() - expected.float()).norm(dim=-1) / expected.float().norm(dim=-1)
    return Check(operator, float(errors.max()), allowed)
