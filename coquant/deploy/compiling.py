"""`coquant.compile`: one compiled graph that every block of a stack runs, and on the CPU a tape
for each block's decoding step."""

import functools
import inspect
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch._dynamo import maybe_mark_dynamic
from torch.fx import Graph
from torch.utils._pytree import tree_leaves
from transformers import PreTrainedModel

import coquant.passes as passes
from coquant.attention.cache import packed_layer
from coquant.attention.interface import CACHE_KEYWORDS
from coquant.checkpoint.saving import mark_quantized
from coquant.deploy.plain import PlainLayer, plain_copy
from coquant.deploy.slots import LayerSlot, Slot
from coquant.deploy.steps import TapedSteps
from coquant.discovery.watching import first_argument
from coquant.kernels import backend
from coquant.models.copies import copy_tree
from coquant.models.install import Packed
from coquant.tensor.subspace_tensor import code_version


def compile(model: nn.Module, **options: Any) -> nn.Module:
    """A compiled twin that shares the model's tensors; `generate` on it runs the compiled graphs.

    `options` go to `torch.compile`. Move or cast the model first: the twin does not follow.
    """
    packed = Packed.of(model)
    if not packed.weights:
        raise ValueError("coquant.compile takes a quantized model; use torch.compile for others.")
    # Asking loads the C++ kernels, so that the graphs call them directly.
    native = next(iter(packed.weights.values())).is_cpu and backend() != "reference"
    taped = native and options.get("backend", "inductor") == "inductor"
    taped = taped and not options.get("disable")
    run = torch.compile(_run, **_with_our_passes(options))
    twin, record = copy_tree(model), vars(model).get("coquant_record")
    float_cache = record is not None and record["recipe"].get("kv_cache") is False
    stacks = _stacks(twin)
    for stack in stacks:
        if type(stack) is nn.ModuleList:
            stack.__class__ = _Stack
    for index, block in enumerate([block for stack in stacks for block in stack] or [twin]):
        vars(block)["forward"] = _CompiledBlock(block, run, index == 0, float_cache, taped)
    if record is not None:
        mark_quantized(twin, record)
    return twin


def _run(block: nn.Module, args: Any, kwargs: Any) -> Any:
    return block.forward(*args, **kwargs)


def _stacks(model: nn.Module) -> list[nn.ModuleList]:
    """The outermost quantized stacks of a transformers model."""
    stacks = {
        name: stack
        for name, stack in model.named_modules()
        if isinstance(stack, nn.ModuleList) and Packed.of(stack).weights
    }
    outermost = [
        s for name, s in stacks.items() if not any(name.startswith(f"{n}.") for n in stacks)
    ]
    return outermost if isinstance(model, PreTrainedModel) else []


class _Stack(nn.ModuleList):
    def __getitem__(self, index: Any) -> Any:
        """Models slice their whole stack at every step, and a new list costs as much as a block."""
        whole = isinstance(index, slice) and index.indices(len(self)) == (0, len(self), 1)
        return self if whole else super().__getitem__(index)


class _CompiledBlock:
    """A block's forward pass. What differs between blocks, or needs Python, is dealt with here, so
    that the graph sees only tensors."""

    def __init__(
        self, block: nn.Module, run: Any, leads: bool, float_cache: bool, taped: bool
    ) -> None:
        self.plain, self.run, self.leads = plain_copy(block), run, leads
        self.steps = TapedSteps(block) if taped else None
        parameters = inspect.signature(block.forward).parameters.values()
        self.names = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        marker = "is_causal" if float_cache else "kv_codec"
        owners: list[Any] = [
            m for m in block.modules() if hasattr(m, marker) and hasattr(m, "layer_idx")
        ]
        self.attention = owners[0] if len(owners) == 1 else None
        _free_high_widths(self.plain)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if len(args) > 1 and self.attention:  # GPT-2 passes its cache by position
            args, kwargs = self._by_keyword(args, kwargs)
        for keyword in CACHE_KEYWORDS if self.attention else ():
            if kwargs.get(keyword) is not None:
                slot = kwargs[keyword] = self._slot(kwargs[keyword], first_argument(args, kwargs))
                if type(slot) is Slot:
                    if self.steps and (output := self.steps.run(args, kwargs)) is not None:
                        return output
                    # Dynamo would guard on the buffers that these are views of.
                    kwargs[keyword] = Slot(slot.keys.detach(), slot.values.detach())
        if self.leads:  # it is the one that triggers compilation
            _free_lengths((args, kwargs))
        with torch.no_grad():
            return self.run(self.plain, args, kwargs)

    def _by_keyword(self, args: Any, kwargs: Any) -> tuple[Any, Any]:
        if len(args) > len(self.names):
            return args, kwargs
        return args[:1], dict(zip(self.names[1:], args[1:], strict=False), **kwargs)

    def _slot(self, cache: Any, hidden: Tensor) -> Any:
        """Makes room for the new tokens in this block's layer of the cache."""
        assert self.attention is not None
        index, codec = self.attention.layer_idx, getattr(self.attention, "kv_codec", None)
        if codec is None:
            return LayerSlot(cache.layers[index]) if index < len(cache.layers) else cache
        layer, (batch, tokens, _) = packed_layer(cache, index), hidden.shape
        shapes = [(batch, len(codec.key_mean), tokens, size) for size in codec.row_bytes()]
        blank = [hidden.new_zeros(shape, dtype=torch.uint8) for shape in shapes]
        if layer is None or not layer.is_compileable:
            return Slot(*cache.update(*blank, index))
        if not layer.is_initialized:
            layer.lazy_initialization(*blank)
        return LayerSlot(layer)


def _free_lengths(inputs: Any) -> None:
    """Ask for one graph for all batch sizes and lengths, without waiting to see them change."""
    for leaf in tree_leaves(inputs):
        if type(leaf) is Slot:
            for rows in (leaf.keys, leaf.values):
                maybe_mark_dynamic(rows, [0, 2])
        elif isinstance(leaf, Tensor):
            has_features = leaf.is_floating_point() and leaf.dim() < 4
            maybe_mark_dynamic(leaf, list(range(leaf.dim() - has_features)))


def _free_high_widths(block: nn.Module) -> None:
    """Blocks differ in their high widths. That changes the sizes below, and whether a site has an
    order. Dynamo fixes the sizes of buffers, so these become attributes."""
    varying = {"low_codes": 1, "high_codes": 1, "reflector": 0, "reflector_scales": 1}
    aliases: dict[int, Tensor] = {}
    for layer in block.modules():
        if isinstance(layer, PlainLayer) and layer.fixed_high is None:
            tensors: Any = layer._buffers
            if tensors["order"] is None:
                channels = tensors["channels"]
                identity = torch.arange(
                    channels.shape[1], dtype=torch.int32, device=channels.device
                )
                tensors["order"] = aliases.setdefault(id(channels), identity)
            for name, dim in varying.items():
                if (tensor := tensors[name]) is not None:
                    del tensors[name]
                    vars(layer)[name] = aliases.setdefault(id(tensor), tensor.detach())
                    maybe_mark_dynamic(vars(layer)[name], dim)


def _with_our_passes(options: dict[str, Any]) -> dict[str, Any]:
    options = {"recompile_limit": 64, "isolate_recompiles": True} | options
    if options.get("backend", "inductor") == "inductor":
        from torch._inductor import list_mode_options

        preset = list_mode_options(options.pop("mode", None) or "default")
        ours = {"post_grad_custom_post_pass": _inductor_pass(), "size_asserts": False}
        options["options"] = preset | ours | (options.get("options") or {})
    return options


@functools.cache
def _inductor_pass() -> Any:
    from torch._inductor.custom_graph_pass import CustomGraphPass, get_hash_for_files

    class OurPasses(CustomGraphPass):
        def __call__(self, graph: Graph) -> None:
            module: Any = graph.owning_module
            passes.optimize(module)
            passes.lower_to_triton(module)

        def uuid(self) -> bytes:
            sources = sorted(map(str, Path(passes.__file__).parent.glob("*.py")))
            return get_hash_for_files(tuple(sources), extra=code_version())

    return OurPasses()
