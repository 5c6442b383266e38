"""Checks of one back end against the reference, shared by the C++ and the Triton tests."""

from itertools import cycle

import torch

from coquant.kernels import reference
from helpers import random_transform, random_weight


def to(device, args):
    return torch.utils._pytree.tree_map_only(torch.Tensor, lambda t: t.to(device), args)


def check_quantizer(backend, x, site, bits=(4, 8, 0.9), prologue=(), device="cpu"):
    """Float sums in another order may tip a value across a rounding boundary, but rarely."""
    args = (x, *random_transform(x.shape[-1], *site), *bits, *prologue)
    codes, scales = to("cpu", backend.project_quantize(*to(device, args)))
    expected_codes, expected_scales = reference.project_quantize(*args)
    torch.testing.assert_close(scales, expected_scales, rtol=1e-4, atol=1e-7)
    difference = (codes.int() - expected_codes.int()).abs()
    assert codes.shape == x.shape and (difference <= 1).all()
    assert difference.sum() <= 1 + difference.numel() / 1000


def check_product(
    backend,
    tokens,
    width,
    high,
    outputs,
    bits,
    reach=15,
    device="cpu",
    high_bits=(8,),
    trellis=False,
):
    """The weights take their high widths from `high_bits` in turn."""
    codes = torch.randint(-reach, reach + 1, (tokens, width), dtype=torch.int8)
    weights = [
        random_weight(n, width, high, bits, b, trellis) for n, b in zip(outputs, cycle(high_bits))
    ]
    biases = [torch.randn(count) if i % 2 else None for i, count in enumerate(outputs)]
    lists = map(list, zip(*weights, strict=True))
    args = (codes, torch.rand(tokens, 2), *lists, biases, high, bits, torch.float32)
    expected = reference.product(*args)
    tolerance = 1e-6 * float(expected.abs().max()) if tokens else 0
    got = backend.product(*to(device, args)).cpu()
    torch.testing.assert_close(got, expected, rtol=1e-5, atol=tolerance)


def head_transform(heads, width):
    return torch.randn(heads, width), torch.linalg.qr(torch.randn(heads, width, width)).Q.half()


def attention_arguments(
    queries,
    length,
    width=64,
    high=8,
    group=2,
    bits=4,
    mask=None,
    softcap=0.0,
    causal=False,
    sinks=False,
):
    batch, heads = 2, 2
    transforms = head_transform(heads, width), head_transform(heads, width)
    keys, values = (
        reference.pack_cache(
            torch.randn(batch, heads, length, width), *transform, high, bits, 8, 0.95
        )
        for transform in transforms
    )
    if mask is not None:
        allowed = torch.rand(batch, 1, queries, length) < 0.7
        allowed[0, :, :, : length // 2] = False  # left padding
        allowed[1, :, 0] = False  # a query that sees nothing
        mask = (
            allowed
            if mask == "bool"
            else torch.where(allowed, torch.randn(allowed.shape), -torch.inf)
        )
    query = torch.randn(batch, queries, heads * group, width).transpose(1, 2)
    return (
        query,
        keys,
        values,
        mask,
        *transforms[0],
        *transforms[1],
        high,
        high,
        bits,
        width**-0.5,
        softcap,
        causal,
        torch.randn(heads * group) + 2 if sinks else None,
    )


def check_attention(backend, *sizes, device="cpu", **options):
    args = attention_arguments(*sizes, **options)
    got = backend.attention(*to(device, args)).cpu()
    torch.testing.assert_close(got, reference.attention(*args), rtol=1e-4, atol=2e-5)


def paged(keys, values, lengths, size, window=0):
    """The same rows in shuffled pages, side by side as vLLM keeps them, and their block table.
    Rows that are not in use, or have left the window, are NaN."""
    both, positions = torch.cat([keys, values], 3), torch.arange(keys.shape[2])
    age = lengths[:, None] - positions
    unused = (age <= 0) | (age >= (window or len(positions)))
    both.masked_fill_(unused[:, None, :, None], 255 if both.dtype == torch.uint8 else torch.nan)
    pages = both.transpose(1, 2).unflatten(1, (-1, size)).flatten(0, 1)
    table = torch.randperm(len(pages))
    shuffled = pages[table.argsort()].transpose(1, 2)
    return *shuffled.split(keys.shape[3], 3), table.view(len(keys), -1).int()
