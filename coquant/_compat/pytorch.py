"""The private names of torch and torchao that we need, each with its reason."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, cast

import torch
from torch import FunctionSchema, Tensor, nn

# The class of `torch.ops.aten.add.Tensor` and its like. torchao cannot be imported without the
# private names of this block either.
from torch._ops import OpOverload
from torch.export import ExportedProgram
from torch.fx import Graph

# The documented ways to write a tensor subclass and to watch operators, which have no public path.
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

# The public pytree module needs the optional `optree`, and does not know transformers' outputs.
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only, tree_unflatten

from coquant._compat.lookup import Speedup, private

__all__ = [
    "OpOverload",
    "TorchDispatchMode",
    "return_and_correct_aliasing",
    "tree_flatten",
    "tree_leaves",
    "tree_map_only",
    "tree_unflatten",
]


def _misses_changes() -> str | None:
    """Under Python 3.13.0 `dict_version` stays the same when an attribute is set."""
    module = nn.Module()
    before = dict_version(vars(module))
    module.training = False
    if dict_version(vars(module)) != before:
        return None
    return "this Python does not report changes to a model. Install its newest patch release."


REPLAYING = Speedup("coquant decodes in eager PyTorch", _misses_changes)
COMPILING = Speedup("coquant.compile leaves models uncompiled", _misses_changes)
UPCASTING = Speedup("coquant leaves a float model's products in half precision")

# A tensor subclass without storage is made, and calls the plain operator, only through these.
make_wrapper_subclass = private("torch:Tensor._make_wrapper_subclass")
DisableTorchFunctionSubclass = private("torch._C:DisableTorchFunctionSubclass")

# What `F.grouped_mm` calls, and so what a mode that watches functions sees of it.
grouped_product = private(UPCASTING.needs("torch:_grouped_mm"))


def handles_operator(subclass: Any, operator: object) -> bool:
    """torchao's tensors raise for an operator outside their table, and offer no fallback."""
    return operator in subclass._ATEN_OP_TABLE[subclass]


# The public accessors of a module skip empty entries, and its setters run checks and hooks.
def children_of(module: nn.Module) -> dict[str, nn.Module | None]:
    return module._modules


def parameters_of(module: nn.Module) -> dict[str, nn.Parameter | None]:
    return module._parameters


def buffers_of(module: nn.Module) -> dict[str, Tensor | None]:
    return module._buffers


def hooks_of(module: nn.Module) -> list[Callable[..., object]]:
    """Hooks can be added and removed, but not listed."""
    return [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]


def forward_tables(module: nn.Module) -> list[object]:
    """The dictionaries in which a module keeps what its forward pass can depend on."""
    hooks = module._forward_pre_hooks, module._forward_hooks
    return [module._modules, module._parameters, module._buffers, *hooks]


# An assertion that a tracer learns from, where `if` would make it fix the size.
check_shape = private("torch:_check")
# What export leaves behind each cast.
METADATA_CHECK = private("torch:ops.aten._assert_tensor_metadata.default")
# The mode in which a pass traces its additions to a graph.
detect_fake_mode = private("torch._guards:detect_fake_mode")
Decompositions = Mapping[OpOverload, Callable[..., object]]


def _for_plans_and_graphs(path: str) -> Any:
    return private(REPLAYING.needs(COMPILING.needs(path)))


GLOBAL_HOOKS = (
    _for_plans_and_graphs("torch.nn.modules.module:_global_forward_pre_hooks"),
    _for_plans_and_graphs("torch.nn.modules.module:_global_forward_hooks"),
)

# A number that changes with any entry of a dictionary. Comparing the entries of a model's thousands
# of dictionaries would take a tenth of a small model's decoding step.
dict_version: Callable[[Any], int] = _for_plans_and_graphs("torch._C:_dynamo.guards.dict_version")


def schema_of(operator: OpOverload) -> FunctionSchema:
    """Nothing public names an operator's arguments, or says which it writes."""
    return operator._schema


_INTERCEPTORS = [
    _for_plans_and_graphs("torch._C:_len_torch_function_stack"),
    _for_plans_and_graphs("torch._C:_len_torch_dispatch_stack"),
    _for_plans_and_graphs("torch._C:_are_functorch_transforms_active"),
    torch.jit.is_tracing,
]


def is_intercepted() -> bool:
    """Whether a mode, tracer or transform expects to see each operator of this thread."""
    return any(count() for count in _INTERCEPTORS)


# Telling an idle profiler of each step of a plan would cost more than the smallest steps.
is_profiling: Callable[[], bool] = private(REPLAYING.needs("torch.autograd:_profiler_enabled"))

# These are looked up when they are used, since importing Dynamo takes a second.
_MARK_DYNAMIC = COMPILING.needs("torch._dynamo:maybe_mark_dynamic")
_PATCH_DYNAMO = COMPILING.needs("torch._dynamo.config:patch")
_ALL_GRAPHS = COMPILING.needs("torch._dynamo.config:accumulated_recompile_limit")
_MODE_OPTIONS = COMPILING.needs("torch._inductor:list_mode_options")
_GRAPH_PASS = COMPILING.needs("torch._inductor.custom_graph_pass:CustomGraphPass")
_HASH_FILES = COMPILING.needs("torch._inductor.custom_graph_pass:get_hash_for_files")


def mark_dynamic(tensor: Tensor, dims: int | list[int]) -> None:
    """Documented, but only under this name."""
    private(_MARK_DYNAMIC)(tensor, dims)


def many_graphs() -> AbstractContextManager[object]:
    """Dynamo also limits a function's graphs over all compilations, and no option raises that."""
    return private(_PATCH_DYNAMO)(_ALL_GRAPHS.partition(":")[2], 4096)


def forget_new_sizes(mode: Any) -> None:
    """A trace fails over data-dependent sizes that an earlier one left unclaimed, as ExecuTorch's
    passes do."""
    mode.shape_env.pending_fresh_unbacked_symbols.clear()


def core_decompositions() -> Decompositions:
    return cast(Decompositions, private("torch._decomp:core_aten_decompositions")())


def inductor_decompositions() -> Decompositions:
    """What a pass adds to Inductor's graph must already be in the operators that it expects."""
    return private("torch._inductor.decomposition:select_decomp_table")()


def functionalized(function: Callable[..., object]) -> Callable[..., object]:
    """`torch.func.functionalize` cannot see into a Triton launch, which writes to its arguments."""
    module = "torch._subclasses.functional_tensor"
    mode = private(f"{module}:FunctionalTensorMode")()
    return private(f"{module}:dispatch_functionalize")(function, mode)


def compile_ahead_of_time(program: ExportedProgram, path: str) -> None:
    """AOTInductor is documented under this name."""
    private("torch._inductor:aoti_compile_and_package")(program, package_path=path)


def inductor_options(
    mode: object, run: Callable[[Graph], None], sources: list[str], version: str
) -> dict[str, object]:
    """Those of `mode`, with `run` as a last pass. Inductor caches a graph only if the pass is of
    its own class, and says which files it depends on."""

    class LastPass(private(_GRAPH_PASS)):  # type: ignore[misc]
        def __call__(self, graph: Graph) -> None:
            run(graph)

        def uuid(self) -> bytes:
            return private(_HASH_FILES)(tuple(sources), extra=version)

    preset = private(_MODE_OPTIONS)(str(mode or "default"))
    return preset | {"post_grad_custom_post_pass": LastPass(), "size_asserts": False}
