"""Finds the user's own code in a model. It may count its calls, keep what it sees or read any
variable, so it has to be called at every step."""

import gc
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType

from torch import nn

from coquant._compat.pytorch import GLOBAL_HOOKS, hooks_of

# Their forward passes depend only on their arguments and on the model.
LIBRARIES = sys.stdlib_module_names | {
    "coquant",
    "einops",
    "huggingface_hub",
    "kernels",
    "numpy",
    "packaging",
    "peft",
    "torch",
    "torchao",
    "transformers",
    "transformers_modules",
    "typing_extensions",
}


_ASIDES = {"importlib", "logging", "warnings"}


def _is_aside(frame: FrameType) -> bool:
    """Whether it runs for an import or a message, as a notebook's output stream does."""
    for caller, _line in traceback.walk_stack(frame):
        file = caller.f_globals.get("__name__", "")
        if file.partition(".")[0] in _ASIDES:
            return True
        if file == "coquant.runtime.tape.step":  # where the recording began
            break
    return False


def foreign_hook(model: nn.Module) -> str | None:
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


@contextmanager
def watching_for_foreign_code(found: Callable[[str], None]) -> Iterator[None]:
    """Calls `found` with its name before any such function starts, in this thread."""

    def on_call(frame: FrameType, _event: str, _argument: object) -> None:
        file, function = frame.f_globals.get("__name__", ""), frame.f_code.co_qualname
        # Named tuples and data classes generate their methods.
        is_generated = file.startswith("namedtuple_") or function.startswith("__create_fn__")
        if file.partition(".")[0] not in LIBRARIES and not is_generated and not _is_aside(frame):
            found(f"{file}.{function}")

    tracer, collects = sys.gettrace(), gc.isenabled()
    gc.disable()  # a collection may run anybody's finalizers
    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(tracer)
        if collects:
            gc.enable()
