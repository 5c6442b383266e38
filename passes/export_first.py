"""Quantizes the exported graph of a float model: an adapter around the core loop."""

import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.export import ExportedProgram
from torch.fx import GraphModule, Interpreter, Node

from coquant._compat.pytorch import children_of
from coquant.data.batches import example_inputs
from coquant.kernels import ops
from coquant.kernels.packed_linear import Operand
from coquant.models.install import Packed
from coquant.passes.editing import replace
from coquant.passes.linears import Linear, find_linears
from coquant.passes.programs import export_again
from coquant.quantize.calibration import Calibration
from coquant.quantize.capture.hidden import HiddenStates
from coquant.quantize.quantizer import Quantizer
from coquant.recipes import make_recipe
from coquant.structure.parts import Batch, Block, Site, Structure

_MOMENT_BYTES = 2**30  # gathered in one pass over the inputs


def quantize_graph(
    program: ExportedProgram,
    inputs: Iterable[object],
    recipe: str = "default",
    *,
    filter_fn: Callable[[str], bool] | None = None,
    **overrides: object,
) -> ExportedProgram:
    """A new program whose linear layers are packed; `program` is left as it is.

    Each of `inputs` is one call's tensor, tuple or keywords. `filter_fn` takes a layer's name.
    """
    if unserved := overrides.keys() & {"kv_cache", "head_bits", "size"}:
        raise TypeError(
            f"A graph has no cache, head or file that we can recognise: drop {unserved.pop()}."
        )
    settings, batches = make_recipe(recipe, **overrides), example_inputs(inputs, None)
    module = program.module(check_guards=False)
    linears = find_linears(module)
    shared = {each.name for each in linears if len(each.weight.users) > 1}
    wanted = filter_fn or (lambda _: True)
    linears = [each for each in linears if each.name not in shared and wanted(each.name)]
    if not linears:
        raise ValueError("The graph has no quantizable linear layer.")
    model = _GraphAsModel(
        module, linears, [program.call_spec.in_spec.flatten_up_to(tuple(b)) for b in batches]
    )
    floats = dict.fromkeys(sorted(shared), "its weight is used elsewhere too")
    calibration = Calibration(model, model.batches(), Structure(model.blocks(), floats=floats))
    quantizer = Quantizer(calibration, settings, linears[0].x.meta["val"].device)
    with tempfile.TemporaryDirectory(prefix="coquant-") as folder:
        store = HiddenStates(Path(folder))
        packed = quantizer.solve_all(quantizer.plan(store), store)
    _install(module, linears, packed)
    return export_again(module, program, batches[0])


class _GraphAsModel(nn.Module):
    """What the core loop expects: a module for each linear, which holds its weight and is called
    with its input. The graph itself runs as it is, on the inputs whose index a batch holds."""

    _graph: GraphModule
    _inputs: list[list[object]]

    def __init__(
        self, graph: GraphModule, linears: list[Linear], inputs: list[list[object]]
    ) -> None:
        super().__init__()
        vars(self).update(_graph=graph, _inputs=inputs)  # which the loop must neither copy nor cast
        self._linears = {linear.node: linear for linear in linears}
        for linear in linears:
            vars(self._layer(linear.name))["weight"] = linear.matrix(graph)

    def _layer(self, name: str) -> nn.Module:
        layer: nn.Module = self
        for part in name.split("."):
            if part not in children_of(layer):
                children_of(layer)[part] = nn.Identity()
            layer = layer.get_submodule(part)
        return layer

    def batches(self) -> list[Batch]:
        def tokens(first: object) -> dict[str, Tensor]:
            are_ids = isinstance(first, Tensor) and first.dtype == torch.long and first.dim() == 2
            return {"input_ids": first} if are_ids else {}  # type: ignore[dict-item]

        return [Batch((index,), tokens(flat[0])) for index, flat in enumerate(self._inputs)]

    def blocks(self) -> list[Block]:
        """Each is the whole graph, with as many sites as have room for their statistics."""
        sites: dict[Node, Site] = {}
        for linear in self._linears.values():
            outputs, width = vars(self._layer(linear.name))["weight"].shape
            empty = Site([], width, 0, linear.name, dtype=linear.x.meta["val"].dtype)
            site = sites.setdefault(linear.source, empty)
            site.linears.append(linear.name)
            site.outputs += outputs
            site.inner = site.outputs < width
        blocks: list[Block] = []
        for site in sites.values():
            if not blocks or sum(4 * s.width**2 for s in (*blocks[-1].sites, site)) > _MOMENT_BYTES:
                blocks.append(Block("", causal=True))
            blocks[-1].sites.append(site)
        return blocks

    def forward(self, index: int, **_: Tensor) -> None:
        model = self

        class Watcher(Interpreter):
            def run_node(self, node: Node) -> object:
                if linear := model._linears.get(node):
                    model.get_submodule(linear.name)(self.env[linear.x])
                return super().run_node(node)

        Watcher(self._graph).run(*self._inputs[index], enable_io_processing=False)


def _install(module: GraphModule, linears: list[Linear], packed: Packed) -> None:
    names: dict[int, str] = {}

    def constant(value: Operand) -> Node | Operand:
        if not isinstance(value, Tensor):
            return value
        name = names.setdefault(id(value), f"packed_{len(names)}")
        module.register_buffer(name, value)
        return module.graph.get_attr(name)

    weights = [packed.weights[each.name].to(each.x.meta["val"].device) for each in linears]
    for linear, weight in zip(linears, weights, strict=True):
        with module.graph.inserting_before(linear.node):
            args = (linear.x, linear.bias, *map(constant, weight._packed.operands))
            replace(linear.node, module.graph.call_function(ops.linear.default, args))
    module.graph.eliminate_dead_code()
