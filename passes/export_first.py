"""Quantizes the exported graph of a float model, with the solver that `quantize_` uses."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.export import Dim, ExportedProgram
from torch.fx import GraphModule, Interpreter, Node
from torch.utils._pytree import tree_leaves

from coquant.calibration.batches import example_inputs
from coquant.discovery.structure import Batch
from coquant.kernels import ops
from coquant.models.footprint import describe_reasons
from coquant.passes.editing import arguments, is_call, replace
from coquant.pipeline.observer import SiteStatistics, check_finite
from coquant.pipeline.sites import SiteProblem, SiteSolver, even_site_high
from coquant.recipes import make_recipe

aten = torch.ops.aten
_MOMENT_BYTES = 2**30  # gathered in one pass over the inputs


@dataclass
class _Linear:
    node: Node
    x: Node
    weight: Node
    bias: Node | None
    transposed: bool  # the stored weight is [inputs, outputs]

    @property
    def name(self) -> str:
        return str(self.weight.target).removesuffix(".weight")


def quantize_graph(
    program: ExportedProgram,
    inputs: Any,
    recipe: str = "default",
    *,
    filter_fn: Callable[[str], bool] | None = None,
    **overrides: Any,
) -> ExportedProgram:
    """A new program whose linear layers are packed; `program` is left as it is.

    Each of `inputs` is one call's tensor, tuple or keywords. `filter_fn` takes a layer's name.
    """
    if unserved := overrides.keys() & {"kv_cache", "head_bits"}:
        raise TypeError(
            f"A graph has no cache or head that we can recognise: drop {unserved.pop()}."
        )
    settings, batches = make_recipe(recipe, **overrides), example_inputs(inputs, None)
    module: Any = program.module(check_guards=False)
    sites = _find_sites(module, filter_fn or (lambda _: True))
    solved = []
    for group in _affordable(sites):
        statistics = _observe(module, group, batches, settings.weigh_sink)
        for linears, seen in zip(group, statistics, strict=True):
            weights = {linear.name: _weight(module, linear) for linear in linears}
            width, outputs = len(seen.moments.mean), sum(map(len, weights.values()))
            high = even_site_high(width, outputs < width, settings)
            solver = SiteSolver(SiteProblem(weights, seen, high, outputs < width), settings)
            packed = solver.pack(linears[0].x.meta["val"].dtype)
            solved += [(linear, packed.weights[linear.name]) for linear in linears]
            if solver.warning:
                warnings.warn(f"{solver.name} had {solver.warning}.", stacklevel=2)
    _install(module, solved)
    module.graph.eliminate_dead_code()
    return export_again(module, program, batches[0])


def export_again(module: GraphModule, original: ExportedProgram, example: Batch) -> ExportedProgram:
    """An edited `original.module()` as a program with the same dynamic dimensions, holding only
    the tensors that it still reads."""
    args, kwargs = original.example_inputs or example
    shapes = torch.export.ShapesCollection()
    placeholders = module.graph.find_nodes(op="placeholder")
    for tensor, node in zip(tree_leaves((args, kwargs)), placeholders, strict=True):
        if isinstance(tensor, Tensor):
            sizes = node.meta["val"].shape
            shapes[tensor] = {
                i: _dimension(s, original) for i, s in enumerate(sizes) if not isinstance(s, int)
            }
    lean = GraphModule(module, module.graph)
    return torch.export.export(
        lean, args, kwargs, dynamic_shapes=shapes.dynamic_shapes(lean, args, kwargs)
    )


def _dimension(size: Any, program: ExportedProgram) -> Any:
    bounds = program.range_constraints.get(size.node.expr)
    bounded = bounds is not None and bounds.upper.is_Integer
    return Dim.AUTO(max=int(bounds.upper)) if bounded else Dim.AUTO  # type: ignore[union-attr]


def _match(node: Node) -> _Linear | None:
    """A product with a stored matrix, as `export` and its decompositions write one."""
    if is_call(node, aten.linear.default):
        x, weight, bias = arguments(node).values()
        transposed = False
    elif is_call(node, aten.addmm.default) and not node.kwargs:
        (bias, x, weight), transposed = node.args, True
    elif is_call(node, aten.mm.default, aten.matmul.default):
        (x, weight), bias, transposed = node.args, None, True
    else:
        return None
    if is_call(weight, aten.t.default, aten.numpy_T.default) or (
        is_call(weight, aten.permute.default) and list(weight.args[1]) == [1, 0]
    ):
        weight, transposed = weight.args[0], not transposed
    fits = bias is None or bias.meta["val"].shape == node.meta["val"].shape[-1:]
    is_matrix = weight.op == "get_attr" and weight.meta["val"].dim() == 2
    return _Linear(node, x, weight, bias, transposed) if is_matrix and fits else None


def _find_sites(module: GraphModule, wanted: Callable[[str], bool]) -> list[list[_Linear]]:
    """Linears that read one node, perhaps through different views of it, share a site."""
    sites: dict[Node, list[_Linear]] = {}
    floats = {}
    for linear in filter(None, map(_match, module.graph.nodes)):
        if len(linear.weight.users) > 1:
            floats[linear.name] = "its weight is used elsewhere too"
        elif wanted(linear.name):
            source: Any = linear.x
            while is_call(source, aten.view.default) and _width(source.args[0]) == _width(source):
                source = source.args[0]
            sites.setdefault(source, []).append(linear)
    if not sites:
        raise ValueError("The graph has no quantizable linear layer.")
    if floats:
        warnings.warn(f"Left in float: {describe_reasons(floats)}", stacklevel=3)
    return list(sites.values())


def _width(node: Node) -> int:
    return node.meta["val"].shape[-1]


def _weight(module: GraphModule, linear: _Linear) -> Tensor:
    weight = attrgetter(str(linear.weight.target))(module).detach()
    if not weight.isfinite().all():
        raise ValueError(f"{linear.weight.target} holds NaN or infinity; repair the weights.")
    return weight.T if linear.transposed else weight


def _affordable(sites: list[list[_Linear]]) -> Iterator[list[list[_Linear]]]:
    group: list[list[_Linear]] = []
    for site in sites:
        if group and sum(4 * _width(s[0].x) ** 2 for s in (*group, site)) > _MOMENT_BYTES:
            yield group
            group = []
        group.append(site)
    yield group


@torch.no_grad()
def _observe(
    module: GraphModule, sites: list[list[_Linear]], batches: list[Batch], weigh_sink: bool
) -> list[SiteStatistics]:
    seen = {s[0].node: SiteStatistics(_width(s[0].x), s[0].x.meta["val"].device) for s in sites}
    inputs = {site[0].node: site[0].x for site in sites}

    class Watcher(Interpreter):
        sequences: torch.Size | None = None

        def run_node(self, node: Node) -> Any:
            if node in seen:
                seen[node].add(self.env[inputs[node]], self.sequences)
            return super().run_node(node)

    for batch in batches:
        flat = module.graph._codegen.pytree_info.in_spec.flatten_up_to(tuple(batch))  # type: ignore[attr-defined]
        watcher = Watcher(module)
        reads_tokens = (
            isinstance(flat[0], Tensor) and flat[0].dtype == torch.long and flat[0].dim() == 2
        )
        watcher.sequences = flat[0].shape if weigh_sink and reads_tokens else None
        watcher.run(*flat, enable_io_processing=False)
    for site in sites:
        check_finite(seen[site[0].node].moments, f"input of {site[0].name}")
    return list(seen.values())


def _install(module: GraphModule, solved: list[tuple[_Linear, Any]]) -> None:
    names: dict[int, str] = {}

    def constant(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        name = names.setdefault(id(value), f"packed_{len(names)}")
        module.register_buffer(name, value)
        return module.graph.get_attr(name)

    for linear, weight in solved:
        with module.graph.inserting_before(linear.node):
            args = (linear.x, linear.bias, *map(constant, weight._packed.operands))
            replace(linear.node, module.graph.call_function(ops.linear.default, args))
