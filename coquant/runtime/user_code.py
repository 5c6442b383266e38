"""Finds the user's own code in a model. It may count its calls, keep what it sees or read any
variable, so it has to be called at every step."""

import sys
from functools import partial
from types import CodeType, FrameType, FunctionType, MethodType

from torch import nn

from coquant._compat.pytorch import GLOBAL_HOOKS, hooks_of
from coquant.models.mixin import own_class

# Their forward passes depend only on their arguments and on the model.
LIBRARIES = sys.stdlib_module_names | {
    "coquant",
    "einops",
    "huggingface_hub",
    "kernels",
    "numpy",
    "packaging",
    "peft",
    "timm",
    "torch",
    "torchao",
    "transformers",
    "transformers_modules",
    "typing_extensions",
}


def is_user_code(code: object) -> bool:
    """Whether a function, or an object's class, was written outside those libraries."""
    if isinstance(code, partial):
        return is_user_code(code.func)
    if isinstance(code, MethodType):
        return is_user_code(code.__func__)
    # A decorator copies `__module__` from the function that it wraps, but not its globals.
    is_function = isinstance(code, FunctionType)
    file = code.__globals__.get("__name__", "") if is_function else type(code).__module__  # type: ignore[attr-defined]
    return file.partition(".")[0] not in LIBRARIES


def user_hook(model: nn.Module) -> str | None:
    """Names the first hook that runs inside the model's forward pass and is not a library's."""
    if any(GLOBAL_HOOKS):
        return "a hook is registered for every module"
    for name, module in list(model.named_modules())[1:]:
        if "forward" in vars(module):
            return f"the forward pass of {name} has been replaced"
        for hook in hooks_of(module):
            function = hook.func if isinstance(hook, partial) else hook
            file = getattr(function, "__module__", None) or ""
            if not file.startswith(("coquant.", "transformers.utils.")):
                return f"{name} has a hook"
    return None


def user_module(model: nn.Module) -> str | None:
    """Names the first module whose forward pass is the user's, or that holds such a function."""
    for name, module in model.named_modules():
        held = [] if module is model else filter(callable, vars(module).values())
        if any(map(is_user_code, (own_class(module).forward, *held))):
            return f"{name or type(model).__name__} runs code of your own"
    return None


def user_caller(frame: FrameType | None, outermost: CodeType) -> str | None:
    """Names the user's function among `frame` and its callers. That finds what the model itself
    does not show, such as a library's function that has been patched."""
    while frame is not None and frame.f_code is not outermost:
        file = frame.f_globals.get("__name__", "")
        if file.partition(".")[0] not in LIBRARIES:
            return f"it calls {file}.{frame.f_code.co_qualname}"
        frame = frame.f_back
    return None
