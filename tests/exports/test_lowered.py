"""Each lowered operator, in PyTorch and in onnxruntime, against the operators' reference."""

import onnx_ir as ir
import onnxruntime
import pytest
import torch
from tie_free import NOISE, assert_same_everywhere

from coquant.exports.portable.lowered import Matrix, Products, joined_levels
from coquant.exports.portable.lowered_cache import Attend, Pack, Rows
from coquant.exports.portable.onnx_file import OPSETS, Onnx
from coquant.exports.portable.onnx_symbols import Nodes, Symbol
from coquant.formats.cache_layout import unpack_rows
from coquant.formats.packing import pack
from coquant.kernels import reference
from coquant.kernels.packed_linear import Grids
from helpers import random_levels, random_transform


class Eager:
    def call(self, formula, *args):
        return formula(*args)

    def product(self, codes, spans, matrices, scales):
        return codes @ joined_levels(matrices).float().T * scales * spans


def in_pytorch(lowered, *inputs):
    return lowered.write(Eager(), *inputs)


def in_onnxruntime(lowered, *inputs):
    arrays = {f"x{index}": x.numpy() for index, x in enumerate(inputs)}
    values = [ir.val(name, ir.DataType.from_numpy(x.dtype), x.shape) for name, x in arrays.items()]
    nodes = Nodes(graph := ir.Graph(values, [], nodes=[], opset_imports=OPSETS, name="lowered"))
    symbols = (Symbol(nodes, value, x.dtype) for value, x in zip(values, inputs, strict=True))
    graph.outputs.append(lowered.write(Onnx(nodes), *symbols).value)
    graph.extend(nodes.written)
    model = ir.to_proto(ir.Model(graph, ir_version=10)).SerializeToString()
    return torch.tensor(onnxruntime.InferenceSession(model).run(None, arrays)[0])


runtimes = pytest.mark.parametrize("run", [in_pytorch, in_onnxruntime])


def tie_free(x, rounding):
    """Which rows of `x` have no code near a tie."""
    size = NOISE * x.square().mean(-1, keepdim=True).sqrt()
    trials = torch.stack([rounding(x + size * torch.randn_like(x)) for _ in range(16)])
    return (trials == rounding(x)).all(0).all(-1)


def check_site(run, transform, grids, levels, bits, x, gate=None, gain=None):
    low, high, outputs = transform.width - transform.high, transform.high, len(levels[0])
    packed, scales = list(map(pack, levels, bits)), torch.randn(3, outputs)
    matrices = [
        [Matrix(*each[:2], outputs, each[2])]
        for each in zip(packed, bits, (low, high), strict=False)
    ]

    def quantize(x):
        return reference.project_quantize(x, *transform, *grids, gate, gain, 1e-3)

    weight = [packed[0]], [packed[1] if high else None], [scales], [None]
    expected = reference.product(*quantize(x), *weight, high, bits[0], torch.float32)
    site = Products(
        transform, grids, gate is not None, None if gain is None else 1e-3, matrices, scales
    )
    got = run(site, *(each for each in (x, gate, gain) if each is not None))
    rows = tie_free(x, lambda x: quantize(x)[0])
    assert rows.sum() > len(x) // 3
    assert_same_everywhere(got[rows], expected[rows])


@runtimes
@pytest.mark.parametrize(
    "width, high, rank, bits, activation_bits, prologue",
    [
        (576, 72, 72, (4, 8), (4, 8), "gain"),  # two factored windows, and a dense matrix
        (1536, 512, 40, (3, 5), (5, 7), "gate"),  # one factored window each
        (576, 544, 0, (2, 6), (6, 6), None),
        (128, 24, 3, (5, 8), (7, 8), "gain"),  # two whole windows
        (64, 0, 0, (6,), (8, 8), "gate"),
        (23, 3, 2, (8, 8), (2, 4), None),
    ],
)
def test_a_site(run, width, high, rank, bits, activation_bits, prologue):
    transform = random_transform(width, high, rank)
    levels = [random_levels(21, n, b) for n, b in zip((width - high, high), bits, strict=False)]
    x = torch.randn(24, width)
    others = {"gain": {"gain": torch.randn(width)}, "gate": {"gate": torch.randn_like(x)}, None: {}}
    check_site(run, transform, Grids(*activation_bits, 0.9), levels, bits, x, **others[prologue])


@runtimes
@pytest.mark.parametrize("bits, level", [(8, 127), (8, -128), (8, -64), (6, -32)])
@pytest.mark.parametrize("activation_bits", [7, 8])
def test_the_largest_sums_and_a_token_of_zeros(run, bits, level, activation_bits):
    transform = random_transform(64, 0, 0, permutes=False, mixes=False)
    transform.channels.copy_(torch.tensor([[0.0], [1.0]]))
    levels = torch.full((16, 64), level, dtype=torch.int8)
    x = torch.tensor([[1.0], [-1.0], [0.0]]).repeat(1, 64)
    check_site(run, transform, Grids(activation_bits, 8, 1.0), [levels], (bits,), x)


def random_rows(width, high, low_bits, heads=2):
    basis = torch.linalg.qr(torch.randn(heads, width, width)).Q.half()
    return Rows(torch.randn(heads, width), basis, high, low_bits)


FORMS = pytest.mark.parametrize(
    "width, high, low_bits", [(64, 8, 4), (24, 3, 3), (16, 0, 4), (16, 2, 6), (16, 0, 8)]
)


@runtimes
@FORMS
def test_packing_keys(run, width, high, low_bits):
    rows = random_rows(width, high, low_bits)
    x = torch.randn(3, 2, 9, width) * 10 ** torch.linspace(-2, 6, 9)[:, None]
    x = x + rows.mean[:, None] * (torch.arange(9) > 2)[:, None]

    def packed(x):
        return reference.pack_cache(x, *rows, 8, 0.95)

    got, chosen = run(Pack(rows, 8, 0.95), x), tie_free(x, packed)
    assert chosen.sum() > chosen.numel() // 2
    # An offset of zero may be a negligible one instead.
    got, expected = (unpack_rows(each[chosen], width, high, low_bits) for each in (got, packed(x)))
    assert torch.allclose(got, expected, rtol=0, atol=1e-25)


@runtimes
@FORMS
@pytest.mark.parametrize("softcap, has_sinks", [(0.0, False), (2.0, False), (0.0, True)])
def test_attention(run, width, high, low_bits, softcap, has_sinks):
    forms = random_rows(width, high, low_bits), random_rows(32, 4, low_bits)
    history = [
        reference.pack_cache(torch.randn(3, 2, 11, rows.mean.shape[1]), *rows, 8, 1.0)
        for rows in forms
    ]
    query, mask = torch.randn(3, 2, 5, width), torch.ones(5, 11).tril(6).bool()
    sinks = torch.randn(2) if has_sinks else None
    rest = *forms[0][:2], *forms[1][:2], high, 4, low_bits, 0.3, softcap, False, sinks
    expected = reference.attention(query, *history, mask, *rest)
    inputs = [query, *history, mask.log(), *([sinks[:, None, None]] if has_sinks else [])]
    assert_same_everywhere(run(Attend(*forms, 0.3, softcap), *inputs).transpose(1, 2), expected)
