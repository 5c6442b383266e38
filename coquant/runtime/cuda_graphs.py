"""`mode="reduce-overhead"` for blocks that share one graph.

A CUDA graph writes its outputs to the same memory at every replay, and torch takes each compiled
call for a new step, after which that memory is free. So a block would overwrite the last block's
result and the history of a growing cache. Here a step spans the whole model, and only those calls
replay which leave nothing behind: one token, on a static cache.
"""

import warnings
from collections.abc import Hashable

import torch
from torch import Tensor, nn
from transformers.cache_utils import StaticLayer

from coquant.runtime.blocks import Args, Kwargs, OneLayer, Runner, run_block
from coquant.runtime.plain import packed_form

_OPTION = "triton.cudagraphs"


class GraphRunners:
    """One for each way in which blocks are packed, so that no block tries another's graphs."""

    def __init__(self, options: Kwargs) -> None:
        self.options = options
        self.by_form: dict[Hashable, GraphRunner] = {}

    def for_block(self, block: nn.Module) -> Runner:
        if (form := packed_form(block)) not in self.by_form:
            self.by_form[form] = GraphRunner(self.options)
        return self.by_form[form]

    def begin_step(self) -> None:
        if any(runner.replay for runner in self.by_form.values()):
            torch.compiler.cudagraph_mark_step_begin()


class GraphRunner:
    """`run_block`, compiled with `options`."""

    def __init__(self, options: Kwargs) -> None:
        self.run: Runner = torch.compile(run_block, **options)  # type: ignore[call-overload]
        self.replay: Runner | None = None
        if isinstance(inductor := options.get("options"), dict) and inductor.get(_OPTION):
            without = options | {"options": inductor | {_OPTION: False}}
            self.replay, self.run = self.run, torch.compile(run_block, **without)  # type: ignore[call-overload]

    def __call__(self, block: nn.Module, args: Args, kwargs: Kwargs) -> object:
        run = self.replay if self.replay is not None and _can_replay(args, kwargs) else self.run
        return run(block, args, kwargs)


def _can_replay(args: Args, kwargs: Kwargs) -> bool:
    hidden = args[0] if args else kwargs.get("hidden_states")
    if not isinstance(hidden, Tensor) or hidden.dim() != 3 or hidden.shape[1] != 1:
        return False
    caches = [value for value in kwargs.values() if isinstance(value, OneLayer)]
    if caches and type(caches[0].layer) is StaticLayer and not caches[0].is_offloaded:
        return caches[0].layer.is_initialized  # its buffers must not be a graph's own memory
    if not hidden.is_cpu:
        warnings.warn(
            "This layer decodes without CUDA graphs, which need a static cache that is neither "
            'offloaded nor sliding: pass cache_implementation="static".',
            stacklevel=1,
        )
    return False
