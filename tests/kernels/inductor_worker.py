"""Runs programs that Inductor wrote, with every kernel in Triton's interpreter. A process cannot
both trace kernels and interpret them, so inductor_check.py sends them here."""

import pickle
import sys
from types import SimpleNamespace
from unittest import mock

import triton
import triton.language as tl
from torch._inductor.async_compile import AsyncCompile
from torch._inductor.codecache import PyCodeCache
from torch._inductor.runtime import triton_heuristics
from triton.backends.compiler import GPUTarget

from interpreting import complete_the_interpreter


def launcher(kernel):
    """Inductor's own leaves out the constants of a kernel that it did not write."""
    config, meta = kernel.configs[0], kernel.inductor_meta
    constants = kernel.triton_meta["constants"]
    declared = meta.get("declared_constexpr_names", ())
    names = [n for n in kernel.fn.arg_names if n not in declared and n not in config.kwargs]

    def run(*args, stream=None):
        given = dict(zip([*names, *meta.get("extra_launcher_args", ())], args, strict=True))
        grid = triton_heuristics.GridExpr.from_meta(meta, config).eval_slow(dict(given))
        kernel.fn[grid](**{name: given[name] for name in names} | constants | config.kwargs)

    return SimpleNamespace(run=run)


def interpreted(_compiler, name, source, **_):
    module = PyCodeCache.load(source)
    module.libdevice = tl.math  # the interpreter has none
    return launcher(getattr(module, name))


def serve(requests, replies):
    complete_the_interpreter()
    target = GPUTarget("cuda", 80, 32)
    triton.runtime.driver.set_active(SimpleNamespace(get_current_target=lambda: target))
    with mock.patch.object(AsyncCompile, "triton", interpreted):
        while request := pickle.load(requests):
            source, inputs = request
            pickle.dump(PyCodeCache.load(source).call(inputs), replies)
            replies.flush()


if __name__ == "__main__":
    serve(sys.stdin.buffer, sys.stdout.buffer)
