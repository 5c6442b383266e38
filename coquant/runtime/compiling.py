"""`coquant.compile`: the same model, whose blocks run through `torch.compile`."""

import copy
import threading
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.fx import Graph
from transformers import PreTrainedModel

import coquant.passes as passes
from coquant._compat.pytorch import (
    COMPILING,
    inductor_options,
    is_intercepted,
    many_graphs,
    tree_leaves,
)
from coquant.kernels import backend
from coquant.models.adapters import with_inner_model, without_wrapper
from coquant.models.copies import copy_tree
from coquant.models.install import Packed
from coquant.models.mixin import Mixin, has_replaced_forward, mix_in, own_forward
from coquant.runtime.blocks import Args, CompiledBlock, Kwargs
from coquant.runtime.cuda_graphs import GraphRunners
from coquant.runtime.forward import decoding_call, replayed_output
from coquant.runtime.replay.errors import Unreplayable
from coquant.runtime.snapshot import Snapshot
from coquant.runtime.user_code import user_hook
from coquant.tensor.subspace_tensor import code_version


def compile(model: nn.Module, **options: object) -> nn.Module:
    """A wrapper that shares the model's layers, so that a change to either holds for both.
    `generate` on it runs the compiled graphs. `options` go to `torch.compile`."""
    if (inner := without_wrapper(model)) is not model:  # peft's `generate` goes straight to that
        return with_inner_model(model, compile(inner, **options))
    packed = Packed.of(model)
    if not packed.weights:
        raise ValueError("coquant.compile takes a quantized model; use torch.compile for others.")
    if next(iter(packed.weights.values())).is_cpu:
        backend()  # loads the C++ kernels, so that the graphs call them directly
    if has_replaced_forward(model):
        reason = "its forward pass has been replaced; replace the wrapper's instead"
        warnings.warn(f"This model runs uncompiled, because {reason}.", stacklevel=2)
        return model
    if not COMPILING.is_available:
        return model
    wrapper = copy.copy(model)
    vars(wrapper)["coquant_source"] = model  # the hooks that they share refer to it only weakly
    vars(wrapper).pop("forward", None)  # accelerate leaves one behind, which is bound to `model`
    vars(wrapper)["coquant_graphs"] = _Graphs(options)
    mix_in(wrapper, Compiled)
    return wrapper


class Compiled(Mixin):
    coquant_graphs: "_Graphs"

    def forward(self, /, *args: object, **kwargs: object) -> object:
        if torch.compiler.is_dynamo_compiling() or _needs_eager(self, args, kwargs):
            return own_forward(self)(*args, **kwargs)
        graphs = self.coquant_graphs
        if graphs.prefers_plans and hasattr(self, "coquant_plans"):
            with suppress(Unreplayable):  # the step is then compiled, not eager
                if (output := replayed_output(self, decoding_call(self, args, kwargs))) is not None:
                    return output
        return graphs.call(self, args, kwargs)

    def __getstate__(self) -> dict[str, object]:
        """Every copy of the model compiles graphs of its own."""
        return super().__getstate__() | {"coquant_graphs": copy.copy(self.coquant_graphs)}


class _Graphs:
    """Runs a copy of the wrapper's modules, in which each block is compiled. The copy is made again
    when the wrapper has changed."""

    def __init__(self, options: Kwargs) -> None:
        self.options = options
        self.runners = GraphRunners(_with_our_passes(options))
        is_inductor = options.get("backend", "inductor") == "inductor"
        self.prefers_plans = is_inductor and not options.get("disable")
        self.lock = threading.RLock()  # Dynamo cannot run a graph while it traces it
        self.snapshot: Snapshot | None = None

    def __reduce__(self) -> tuple[type, tuple[Kwargs]]:
        return _Graphs, (self.options,)

    def call(self, wrapper: nn.Module, args: Args, kwargs: Kwargs) -> object:
        with self.lock, torch.no_grad(), many_graphs():
            if self.snapshot is None or not self.snapshot.holds(wrapper):
                self.forward = self._compiled_forward(wrapper)
                self.snapshot = Snapshot(wrapper)
            self.runners.begin_step()
            return self.forward(*args, **kwargs)

    def _compiled_forward(self, wrapper: nn.Module) -> Callable[..., object]:
        if hook := user_hook(wrapper):
            warnings.warn(f"This model runs uncompiled, because {hook}.", stacklevel=2)
            return own_forward(wrapper)
        copied = copy_tree(wrapper)
        vars(copied)["forward"] = own_forward(copied)
        for block in [block for stack in _stacks(copied) for block in stack] or [copied]:
            vars(block)["forward"] = CompiledBlock(block, self.runners.for_block(block))
        return copied.forward


def _needs_eager(wrapper: nn.Module, args: Args, kwargs: Kwargs) -> bool:
    """The graphs have no backward pass, and no hooks through which to collect inner outputs."""
    inputs = (leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor))
    trains = wrapper.training and isinstance(wrapper, PreTrainedModel)
    if torch.is_grad_enabled() and (trains or any(x.requires_grad for x in inputs)):
        return True
    config = getattr(wrapper, "config", None)
    inner = ("output_attentions", "output_hidden_states", "output_router_logits")
    return is_intercepted() or any(
        kwargs.get(name) or getattr(config, name, None) for name in inner
    )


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


def _with_our_passes(options: Kwargs) -> Kwargs:
    options = {"recompile_limit": 64, "isolate_recompiles": True, **options}
    if options.get("backend", "inductor") == "inductor":
        sources = sorted(map(str, Path(passes.__file__).parent.glob("*.py")))
        ours = inductor_options(options.pop("mode", None), _run_passes, sources, code_version())
        options["options"] = ours | (options.get("options") or {})  # type: ignore[operator]
    return options


def _run_passes(graph: Graph) -> None:
    assert graph.owning_module is not None
    passes.optimize(graph.owning_module)
    passes.lower_to_triton(graph.owning_module)
