"""The operators on fixed buffers, against attention on just the rows that a query may see."""

import pytest
import torch
import torch.nn.functional as F

from cases import paged
from coquant.kernels import backend, cache_reference, ops, reference

HEADS, GROUP, WIDTH, CAPACITY = 2, 3, 20, 700
LENGTHS = torch.tensor([0, 45, 640])
NO_CODEC = None, None, None, None, 0, 0, 0
IMPLEMENTATIONS = pytest.mark.parametrize(
    "kernels", [ops, cache_reference], ids=["ops", "reference"]
)


def buffers(dtype):
    """Keys, values, and the arguments that say how their rows are stored."""
    keys, values = torch.randn(2, len(LENGTHS), HEADS, CAPACITY, WIDTH)
    if dtype != torch.uint8:
        return keys.to(dtype), values.to(dtype), NO_CODEC
    transform = (
        torch.randn(HEADS, WIDTH),
        torch.linalg.qr(torch.randn(HEADS, WIDTH, WIDTH)).Q.half(),
    )
    packed = (reference.pack_cache(x, *transform, 4, 4, 8, 0.95) for x in (keys, values))
    return *packed, (*transform, *transform, 4, 4, 4)


def alone(query, keys, values, form):
    if form is NO_CODEC:
        out = F.scaled_dot_product_attention(
            query, keys.float(), values.float(), scale=0.3, enable_gqa=True
        )
        return out.transpose(1, 2)
    return reference.attention(query, keys, values, None, *form, 0.3, 0.0, False)


@IMPLEMENTATIONS
@pytest.mark.parametrize("dtype", [torch.uint8, torch.bfloat16, torch.float16, torch.float32])
@pytest.mark.parametrize("queries, window", [(1, 0), (5, 0), (5, 37), (20, 0), (20, 3)])
def test_a_query_sees_its_window_of_the_rows_in_use(kernels, dtype, queries, window):
    keys, values, form = buffers(dtype)
    query = torch.randn(len(LENGTHS), HEADS * GROUP, queries, WIDTH)
    mask = torch.rand(len(LENGTHS), 1, 1, CAPACITY) < 0.8
    for row, length in enumerate(LENGTHS):
        mask[row, ..., length : length + queries] = True
    got = kernels.cache_attention(query, keys, values, mask, LENGTHS, window, *form, 0.3, 0.0)
    for row, length in enumerate(LENGTHS.tolist()):
        for i in range(queries):
            seen = torch.arange(length + i + 1)[-window:]
            seen = seen[mask[row, 0, 0, seen]]
            rows = (x[row, None][:, :, seen] for x in (keys, values))
            expected = alone(query[row, None, :, i, None], *rows, form)
            torch.testing.assert_close(got[row, i], expected[0, 0], atol=2e-5, rtol=1e-4)


def test_float_rows_with_a_cap_and_sinks():
    keys, values, form = buffers(torch.bfloat16)
    query, sinks = torch.randn(len(LENGTHS), HEADS * GROUP, 2, WIDTH), torch.randn(HEADS * GROUP)
    args = query, keys, values, torch.randn(2, CAPACITY), LENGTHS, 0, *form, 0.3, 1.5, sinks
    torch.testing.assert_close(ops.cache_attention(*args), cache_reference.cache_attention(*args))


@pytest.mark.skipif(backend() == "reference", reason="only the C++ kernels promise this")
@pytest.mark.parametrize("dtype", [torch.uint8, torch.bfloat16])
@pytest.mark.parametrize("window", [0, 600])
def test_a_querys_bits_depend_on_neither_padding_nor_its_neighbours(dtype, window):
    keys, values, form = buffers(dtype)
    query = torch.randn(len(LENGTHS), HEADS * GROUP, 16, WIDTH)
    mask = torch.arange(CAPACITY) >= 7
    got = ops.cache_attention(query, keys, values, mask, LENGTHS, window, *form, 0.3, 0.0)
    for i in range(16):
        rows = (x[2:, :, 7 : 641 + i][:, :, -window:] for x in (keys, values))
        expected = ops.cache_attention(query[2:, :, [i]], *rows, None, None, 0, *form, 0.3, 0.0)
        assert torch.equal(got[2, i], expected[0, 0])


@IMPLEMENTATIONS
@pytest.mark.parametrize("dtype", [torch.uint8, torch.bfloat16])
def test_rows_are_written_behind_those_in_use(kernels, dtype):
    buffer = buffers(dtype)[0]
    rows, expected = buffers(dtype)[0][:, :, 3:9:2], buffer.clone()
    for row, length in enumerate(LENGTHS):
        expected[row, :, length : length + 3] = rows[row]
    kernels.write_cache(buffer, rows, LENGTHS)
    assert torch.equal(buffer, expected)


@pytest.mark.skipif(backend() == "reference", reason="the reference leaves this to PyTorch")
@pytest.mark.parametrize("length", [-1, CAPACITY - 1, 2**63 - 1])
def test_lengths_are_checked(length):
    keys, values, form = buffers(torch.float32)
    lengths, query = torch.tensor([0, length, 0]), torch.randn(3, HEADS, 2, WIDTH)
    with pytest.raises(IndexError, match="cannot hold"):
        ops.write_cache(keys, query, lengths)
    with pytest.raises(IndexError, match="cannot hold"):
        ops.cache_attention(query, keys, values, None, lengths, 0, *form, 0.3, 0.0)


@IMPLEMENTATIONS
@pytest.mark.parametrize("dtype", [torch.uint8, torch.bfloat16])
@pytest.mark.parametrize("queries, window, size", [(1, 0, 50), (5, 37, 7), (20, 0, 100)])
def test_pages_hold_what_one_buffer_would(kernels, dtype, queries, window, size):
    *whole, form = buffers(dtype)
    new = [x[:, :, :queries] for x in buffers(dtype)[:2]]
    query = torch.randn(len(LENGTHS), HEADS * GROUP, queries, WIDTH)
    *pages, table = paged(*whole, LENGTHS, size, window)
    for buffer, own_pages, rows in zip(whole, pages, new, strict=True):
        kernels.write_cache(buffer, rows, LENGTHS)
        kernels.write_cache(own_pages, rows, LENGTHS, table)
    settings = None, LENGTHS, window, *form, 0.3, 0.0, None
    expected = kernels.cache_attention(query, *whole, *settings)
    assert torch.equal(kernels.cache_attention(query, *pages, *settings, table), expected)


@pytest.mark.skipif(backend() == "reference", reason="the reference leaves this to PyTorch")
@pytest.mark.parametrize("page", [-1, 42])
def test_pages_are_checked(page):
    keys, values, table = paged(*buffers(torch.float32)[:2], LENGTHS, 50)
    table[2, 12], query = page, torch.randn(3, HEADS, 2, WIDTH)
    with pytest.raises(IndexError, match=f"names page {page} of a cache that has 42"):
        ops.write_cache(keys, query, LENGTHS, table)
    with pytest.raises(IndexError, match="names page"):
        ops.cache_attention(query, keys, values, None, LENGTHS, 0, *NO_CODEC, 0.3, 0.0, None, table)


def test_opcheck():
    keys, values, form = buffers(torch.uint8)
    query = torch.randn(3, HEADS, 2, WIDTH)
    args = query, keys, values, None, LENGTHS, 0, *form, 0.3, 0.0
    torch.library.opcheck(ops.cache_attention.default, args)
    torch.library.opcheck(ops.write_cache.default, (keys, values[:, :, :2].clone(), LENGTHS))
