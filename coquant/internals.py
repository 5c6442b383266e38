"""Every private name of another library that coquant needs, each with its reason.

A new release of torch, torchao or transformers may move these; nothing else in the package should
then have to change. Until then a `Speedup` is left out, with one warning, and any other use raises
an error that names what is missing. Methods that a subclass is meant to override (`_apply`,
`_load_from_state_dict`, torchao's `_apply_fn_to_data`) stay with their classes.
"""

import copy
import functools
import pkgutil
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from importlib import metadata
from typing import Any, NoReturn, cast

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
from transformers import PreTrainedConfig, PreTrainedModel

__all__ = [
    "OpOverload",
    "TorchDispatchMode",
    "return_and_correct_aliasing",
    "tree_flatten",
    "tree_leaves",
    "tree_map_only",
    "tree_unflatten",
]


def _lack(path: str) -> str:
    package = path.partition(":")[0].partition(".")[0]
    return f"{package} {metadata.version(package)} has no {path.replace(':', '.')}"


def _find(path: str) -> Any:
    """`module:attribute`, or None."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return None


@functools.cache
def _private(path: str) -> Any:
    """`module:attribute` or, if it has moved, a function that says so."""

    def missing(*_: object, **__: object) -> NoReturn:
        raise RuntimeError(f"coquant cannot do this, because {_lack(path)}. {_WAY_OUT}")

    found = _find(path)
    return missing if found is None else found


class Speedup:
    """Something that only saves time, and the private names that it needs. `find_fault` says why
    they do not work, if they are there but do not."""

    def __init__(self, otherwise: str, find_fault: Callable[[], str | None] = lambda: None) -> None:
        self.otherwise, self.find_fault = otherwise, find_fault
        self.paths: list[str] = []

    def needs(self, path: str) -> str:
        self.paths.append(path)
        return path

    @functools.cached_property
    def is_available(self) -> bool:
        missing = [path for path in self.paths if _find(path) is None]
        fault = f"{_lack(missing[0])}. {_WAY_OUT}" if missing else self.find_fault()
        if fault:
            warnings.warn(f"{self.otherwise}, which is slower, because {fault}", stacklevel=3)
        return not fault


def _misses_changes() -> str | None:
    """Under Python 3.13.0 `dict_version` stays the same when an attribute is set."""
    module = nn.Module()
    before = dict_version(vars(module))
    module.training = False
    if dict_version(vars(module)) != before:
        return None
    return "this Python does not report changes to a model. Install its newest patch release."


_WAY_OUT = "Upgrade coquant, or install a release that its docs/install.md lists as tested."
TAPING = Speedup("coquant decodes in eager PyTorch", _misses_changes)
COMPILING = Speedup("coquant.compile leaves models uncompiled", _misses_changes)
UPCASTING = Speedup("coquant leaves a float model's products in half precision")

# A tensor subclass without storage is made, and calls the plain operator, only through these.
make_wrapper_subclass = _private("torch:Tensor._make_wrapper_subclass")
DisableTorchFunctionSubclass = _private("torch._C:DisableTorchFunctionSubclass")

# What `F.grouped_mm` calls, and so what a mode that watches functions sees of it.
grouped_product = _private(UPCASTING.needs("torch:_grouped_mm"))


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


def with_children(module: nn.Module, convert: Callable[[nn.Module], nn.Module]) -> nn.Module:
    """A shallow copy would share its table of children."""
    twin = copy.copy(module)
    twin._modules = {
        name: None if child is None else convert(child) for name, child in module._modules.items()
    }
    return twin


def hooks_of(module: nn.Module) -> list[Callable[..., object]]:
    """Hooks can be added and removed, but not listed."""
    return [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]


def forward_tables(module: nn.Module) -> list[object]:
    """The dictionaries in which a module keeps what its forward pass can depend on."""
    hooks = module._forward_pre_hooks, module._forward_hooks
    return [module._modules, module._parameters, module._buffers, *hooks]


# An assertion that a tracer learns from, where `if` would make it fix the size.
check_shape = _private("torch:_check")
# What export leaves behind each cast.
METADATA_CHECK = _private("torch:ops.aten._assert_tensor_metadata.default")
# The mode in which a pass traces its additions to a graph.
detect_fake_mode = _private("torch._guards:detect_fake_mode")
Decompositions = Mapping[OpOverload, Callable[..., object]]


def _for_tapes_and_graphs(path: str) -> Any:
    return _private(TAPING.needs(COMPILING.needs(path)))


GLOBAL_HOOKS = (
    _for_tapes_and_graphs("torch.nn.modules.module:_global_forward_pre_hooks"),
    _for_tapes_and_graphs("torch.nn.modules.module:_global_forward_hooks"),
)

# A number that changes with any entry of a dictionary. Comparing the entries of a model's thousands
# of dictionaries would take a tenth of a small model's decoding step.
dict_version: Callable[[Any], int] = _for_tapes_and_graphs("torch._C:_dynamo.guards.dict_version")


def schema_of(operator: OpOverload) -> FunctionSchema:
    """Nothing public names an operator's arguments, or says which it writes."""
    return operator._schema


_INTERCEPTORS = [
    _for_tapes_and_graphs("torch._C:_len_torch_function_stack"),
    _for_tapes_and_graphs("torch._C:_len_torch_dispatch_stack"),
    _for_tapes_and_graphs("torch._C:_are_functorch_transforms_active"),
    torch.jit.is_tracing,
]


def is_intercepted() -> bool:
    """Whether a mode, tracer or transform expects to see each operator of this thread."""
    return any(count() for count in _INTERCEPTORS)


# Telling an idle profiler of each step of a tape would cost more than the smallest steps.
is_profiling: Callable[[], bool] = _private(TAPING.needs("torch.autograd:_profiler_enabled"))

# These are looked up when they are used, since importing Dynamo takes a second.
_MARK_DYNAMIC = COMPILING.needs("torch._dynamo:maybe_mark_dynamic")
_PATCH_DYNAMO = COMPILING.needs("torch._dynamo.config:patch")
_STATIC_LAYERS = COMPILING.needs("torch._dynamo.config:force_nn_module_property_static_shapes")
_MODE_OPTIONS = COMPILING.needs("torch._inductor:list_mode_options")
_GRAPH_PASS = COMPILING.needs("torch._inductor.custom_graph_pass:CustomGraphPass")
_HASH_FILES = COMPILING.needs("torch._inductor.custom_graph_pass:get_hash_for_files")


def mark_dynamic(tensor: Tensor, dims: int | list[int]) -> None:
    """Documented, but only under this name."""
    _private(_MARK_DYNAMIC)(tensor, dims)


def dynamic_layer_attributes() -> AbstractContextManager[object]:
    """Without this, Dynamo ignores `mark_dynamic` on whatever it reaches through an `nn.Linear`."""
    return _private(_PATCH_DYNAMO)(_STATIC_LAYERS.partition(":")[2], False)


def forget_new_sizes(mode: Any) -> None:
    """A trace fails over data-dependent sizes that an earlier one left unclaimed, as ExecuTorch's
    passes do."""
    mode.shape_env.pending_fresh_unbacked_symbols.clear()


def core_decompositions() -> Decompositions:
    return cast(Decompositions, _private("torch._decomp:core_aten_decompositions")())


def inductor_decompositions() -> Decompositions:
    """What a pass adds to Inductor's graph must already be in the operators that it expects."""
    return _private("torch._inductor.decomposition:select_decomp_table")()


def functionalized(function: Callable[..., object]) -> Callable[..., object]:
    """`torch.func.functionalize` cannot see into a Triton launch, which writes to its arguments."""
    module = "torch._subclasses.functional_tensor"
    mode = _private(f"{module}:FunctionalTensorMode")()
    return _private(f"{module}:dispatch_functionalize")(function, mode)


def compile_ahead_of_time(program: ExportedProgram, path: str) -> None:
    """AOTInductor is documented under this name."""
    _private("torch._inductor:aoti_compile_and_package")(program, package_path=path)


class OnnxExporter:
    """The stages of `torch.onnx.export`. It offers no way to skip the first, which traces the
    whole program again to decompose it."""

    def __init__(
        self, opset: int, translations: Mapping[OpOverload, Callable[..., object]]
    ) -> None:
        create = self._stage("_registration:ONNXRegistry.from_torchlib")
        self.registry = create(opset_version=opset)
        for operator, translation in translations.items():
            self.registry.register_op(operator, translation)

    @staticmethod
    def _stage(path: str) -> Any:
        return _private(f"torch.onnx._internal.exporter.{path}")

    def decompositions(self) -> Decompositions:
        known = set(self._stage("_decomp:get_onnx_implemented_overloads")(self.registry))
        return self._stage("_decomp:create_onnx_friendly_decomposition_table")(known)

    def translate(self, decomposed: ExportedProgram) -> "torch.onnx.ONNXProgram":
        self._stage("_fx_passes:insert_type_promotion_nodes")(decomposed.graph_module)
        self._stage("_fx_passes:remove_assertion_nodes")(decomposed.graph_module)
        translate = self._stage("_core:_exported_program_to_onnx_program")
        return translate(decomposed, registry=self.registry)


def edge_config() -> object:
    """ExecuTorch's check knows no operator of ours, and its dimension orders cost two traces."""
    from executorch.exir import EdgeCompileConfig

    return EdgeCompileConfig(_check_ir_validity=False, _skip_dim_order=True)


def new_named_data() -> Any:
    """Where an ExecuTorch delegate puts its weights."""
    return _private("executorch.exir._serialize._named_data_store:NamedDataStore")()


def inductor_options(
    mode: object, run: Callable[[Graph], None], sources: list[str], version: str
) -> dict[str, object]:
    """Those of `mode`, with `run` as a last pass. Inductor caches a graph only if the pass is of
    its own class, and says which files it depends on."""

    class LastPass(_private(_GRAPH_PASS)):  # type: ignore[misc]
        def __call__(self, graph: Graph) -> None:
            run(graph)

        def uuid(self) -> bytes:
            return _private(_HASH_FILES)(tuple(sources), extra=version)

    preset = _private(_MODE_OPTIONS)(str(mode or "default"))
    return preset | {"post_grad_custom_post_pass": LastPass(), "size_asserts": False}


def attention_name(config: PreTrainedConfig) -> str | None:
    """transformers has no public way to read which attention a model runs."""
    return cast(str | None, config._attn_implementation)


def set_attention_name(config: PreTrainedConfig, name: str | None) -> None:
    """The public setter also changes the vision tower and every other part of the model."""
    config._attn_implementation_internal = name
    if attention_name(config) != name:  # a write to a name that has moved raises nothing
        lack = _lack("transformers:PreTrainedConfig._attn_implementation_internal")
        raise RuntimeError(f"coquant cannot choose a model's attention, because {lack}. {_WAY_OUT}")


def expert_steps(experts: nn.Module) -> tuple[Callable[..., Tensor] | None, ...]:
    """A class of experts' own gate and final norm, unbound. transformers' implementations of
    experts call them by these names, and there are no others."""
    has_norm = getattr(experts, "has_post_expert_norm", False)
    norm = type(experts)._apply_post_expert_norm if has_norm else None  # type: ignore[attr-defined]
    return getattr(type(experts), "_apply_gate", None), norm


def unset_attention_name(config: PreTrainedConfig) -> None:
    """Lets transformers choose again, for every part of the model."""
    config._attn_implementation = None


def unsaved_buffers(module: nn.Module) -> set[str]:
    """Only a whole state dict shows publicly which buffers are not persistent."""
    return module._non_persistent_buffers_set


def mark_initialized(tensor: Any) -> None:
    """transformers fills at random each tensor without this mark."""
    tensor._is_hf_initialized = True


def expect_keys(model: PreTrainedModel, patterns: set[str]) -> None:
    """A quantizer has no public way to keep its own tensors out of the report of a load."""
    model._keys_to_ignore_on_load_unexpected = patterns.union(
        model._keys_to_ignore_on_load_unexpected or ()
    )


def whole_classes(model: nn.Module) -> set[str]:
    """Only here does transformers say which modules must stay on one device."""
    return {name for m in model.modules() for name in getattr(m, "_no_split_modules", None) or ()}


def owns_its_adapter(model: nn.Module) -> bool:
    """Nothing else tells `add_adapter` from a PeftModel that has changed this model in place."""
    return bool(getattr(model, "_hf_peft_config_loaded", False))


# By logger, the openings of warnings about how we call a library, which no option turns off.
IDLE_WARNINGS = {
    "accelerate.big_modeling": ("Some parameters are on the meta device",),
    "lm_eval.models.huggingface": (
        "`pretrained` model kwarg is not of type",
        "Passed an already-initialized model",
    ),
    "torch.onnx._internal.exporter._registration": ("torchvision is not installed",),
}
