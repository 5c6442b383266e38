"""Partitions a graph into ATen and marks for lowered operators, which each target writes in its
own way. The packed weights move into those operators, so that exporters have little to carry."""

from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

from coquant._compat.pytorch import Decompositions
from coquant.exports.editable import EditableProgram
from coquant.exports.portable.lowered import LoweredOperator, Matrix, Products
from coquant.exports.portable.lowered_cache import Attend, Pack, Rows
from coquant.formats.packing import high_stored_bits
from coquant.formats.transform import Transform
from coquant.kernels import ops, reference
from coquant.kernels.packed_linear import Grids
from coquant.passes.editing import add, arguments, calls, replace


@torch.library.custom_op("coquant_export::mark", mutates_args=())
def _mark(inputs: list[Tensor], number: int, width: int, dtype: torch.dtype) -> Tensor:
    raise NotImplementedError("This only marks a place in a graph.")


@_mark.register_fake
def _(inputs: list[Tensor], number: int, width: int, dtype: torch.dtype) -> Tensor:
    return inputs[0].new_empty((*inputs[0].shape[:-1], width), dtype=dtype)


MARK = torch.ops.coquant_export.mark.default


def partition(editable: EditableProgram, decompositions: Decompositions) -> list[LoweredOperator]:
    """Returns the lowered operators, by the numbers that their nodes hold."""
    partitioner = _Partitioner(editable, decompositions)
    for node in calls(editable.module, ops.project_quantize.default):
        partitioner.site(node)
    packs = calls(editable.module, ops.pack_cache.default)
    for keys, values in zip(packs[::2], packs[1::2], strict=True):
        partitioner.pack(keys, values)
    for node in calls(editable.module, ops.attention.default):
        with editable.graph.inserting_before(node):
            replace(node, partitioner.attention(arguments(node)))
    for node in calls(editable.module, ops.embedding.default):
        with editable.graph.inserting_before(node):
            replace(node, partitioner.inline(reference.embedding, *arguments(node).values()))
    editable.graph.eliminate_dead_code()
    return partitioner.operators


class _Partitioner:
    def __init__(self, editable: EditableProgram, decompositions: Decompositions) -> None:
        self.editable, self.decompositions = editable, decompositions
        self.operators: list[LoweredOperator] = []
        self._biases: dict[object, Node] = {}  # layers share their masks

    def site(self, quantizer: Node) -> None:
        given = arguments(quantizer)
        products = sorted({product for item in quantizer.users for product in item.users})
        lowered = self._site(given, [arguments(product) for product in products])
        with self.editable.graph.inserting_before(quantizer):
            inputs = self.inline(_site_inputs, given["x"], given["gate"], given["gain"])
            joined = self._mark(lowered, inputs, lowered.scales.shape[1], torch.float32)
        start = 0
        for product in products:
            each, stop = arguments(product), start + product.meta["val"].shape[-1]
            outputs = [scales.meta["val"].shape[1] for scales in each["scales"]]
            rest = start, stop, each["biases"], outputs, each["dtype"]
            with self.editable.graph.inserting_before(product):
                replace(product, self.inline(_site_outputs, joined, given["x"], *rest))
            start = stop

    def _site(self, given: dict[str, Any], products: list[dict[str, Any]]) -> Products:
        held, high = self.editable.tensors, given["high"]
        transform = Transform._make(
            held.get(given[name], given[name]) for name in Transform._fields
        )
        lows, highs, scales = [], [], []
        for each in products:
            for nodes in zip(each["low_codes"], each["high_codes"], each["scales"], strict=True):
                low_codes, high_codes, scale = (node and held[node] for node in nodes)
                scales.append(scale)
                outputs = scale.shape[1]
                lows.append(Matrix(low_codes, each["stored_bits"], outputs, transform.width - high))
                highs.append(Matrix(high_codes, high_stored_bits(high_codes, high), outputs, high))
        return Products(
            transform,
            Grids._make(given[name] for name in Grids._fields),
            is_gated=given["gate"] is not None,
            epsilon=None if given["gain"] is None else given["epsilon"],
            subspaces=[lows, highs] if high else [lows],
            scales=torch.cat(scales, 1),
        )

    def pack(self, *nodes: Node) -> None:
        """Keys and values of one format are packed together, as more heads."""
        given = [arguments(node) for node in nodes]
        forms = {(each["x"].meta["val"].shape[-1], each["high"]) for each in given}
        if len(forms) > 1:
            for node in nodes:
                self.pack(node)
            return
        mean, basis = (
            torch.cat([self.editable.tensors[each[name]] for each in given])
            for name in ("mean", "basis")
        )
        rows = Rows(mean, basis, given[0]["high"], given[0]["low_bits"])
        lowered = Pack(rows, given[0]["high_bits"], given[0]["clip"])
        with self.editable.graph.inserting_before(nodes[-1]):
            x = self.inline(_more_heads, [each["x"] for each in given])
            packed = self._mark(lowered, [x], nodes[0].meta["val"].shape[-1], torch.uint8)
            heads = nodes[0].meta["val"].shape[1]
            parts = self.inline(_apart, packed, heads) if len(nodes) > 1 else [packed]
        for node, part in zip(nodes, parts, strict=True):
            replace(node, part)

    def attention(self, given: dict[str, Any]) -> Node:
        held, query = self.editable.tensors, given["query"]
        keys, values = (
            Rows(held[given[f"{n}_mean"]], held[given[f"{n}_basis"]], given[f"{n}_high"], bits)
            for n, bits in (("key", given["low_bits"]), ("value", given["low_bits"]))
        )
        heads = len(keys.mean)
        inputs = [self.inline(_grouped, query, heads), given["keys"], given["values"]]
        sizes = (str(given[name].meta["val"].shape[:3]) for name in ("query", "keys"))
        if (key := (given["mask"], given["causal"], *sizes)) not in self._biases:
            self._biases[key] = self.inline(_bias, query, given["keys"], *key[:2])
        inputs.append(self._biases[key])
        if given["sinks"] is not None:
            inputs.append(self.inline(_sinks, given["sinks"], query, heads))
        lowered = Attend(keys, values, given["scale"], given["softcap"])
        out = self._mark(lowered, inputs, values.mean.shape[1], torch.float32)
        return self.inline(_ungrouped, out, query)

    def inline(self, function: Any, *args: object) -> Any:
        return self.editable.inline(function, *args, decompositions=self.decompositions)

    def _mark(
        self, lowered: LoweredOperator, inputs: list[Node], width: int, dtype: torch.dtype
    ) -> Node:
        self.operators.append(lowered)
        return add(self.editable.graph, MARK, list(inputs), len(self.operators) - 1, width, dtype)


def _site_inputs(x: Tensor, gate: Tensor | None, gain: Tensor | None) -> list[Tensor]:
    rows = [each.reshape(-1, x.shape[-1]).float() for each in (x, gate) if each is not None]
    return rows if gain is None else [*rows, gain.float()]


def _site_outputs(
    joined: Tensor,
    x: Tensor,
    start: int,
    stop: int,
    biases: list[Tensor | None],
    outputs: list[int],
    dtype: torch.dtype,
) -> Tensor:
    y = joined if stop - start == joined.shape[1] else joined[:, start:stop].clone()
    if any(bias is not None for bias in biases):
        pairs = zip(biases, outputs, strict=True)
        y = y + torch.cat([y.new_zeros(n) if bias is None else bias.float() for bias, n in pairs])
    return y.view(*x.shape[:-1], stop - start).to(dtype)


def _more_heads(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts, 1).float()


def _apart(packed: Tensor, heads: int) -> tuple[Tensor, Tensor]:
    return packed[:, :heads], packed[:, heads:]


def _grouped(query: Tensor, heads: int) -> Tensor:
    """The queries that share a head become the rows of one matrix, so no history is repeated."""
    batch, query_heads, queries, width = query.shape
    return query.float().reshape(batch, heads, query_heads // heads * queries, width)


def _ungrouped(out: Tensor, query: Tensor) -> Tensor:
    return out.view(*query.shape[:3], out.shape[3]).transpose(1, 2).contiguous().to(query.dtype)


def _bias(query: Tensor, keys: Tensor, mask: Tensor | None, causal: bool) -> Tensor:
    """What the mask adds to the scores of grouped queries."""
    heads, group = keys.shape[1], query.shape[1] // keys.shape[1]
    zeros = query.new_zeros((1, 1, query.shape[2], keys.shape[2]), dtype=torch.float32)
    bias = reference.masked(zeros, mask, causal)
    return bias.repeat(1, 1, group, 1) if bias.shape[1] == 1 else _grouped(bias, heads)


def _sinks(sinks: Tensor, query: Tensor, heads: int) -> Tensor:
    return _grouped(sinks[None, :, None, None].repeat(1, 1, query.shape[2], 1), heads)
