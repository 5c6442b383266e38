"""Has Inductor write unlike blocks' Triton programs, runs them, and compares with eager. With
no GPU, it writes them for CPU tensors and a stand-in driver. test_triton.py starts this."""

import logging
import os
import pickle
import re
import subprocess
import sys
from collections import Counter
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
import triton
from tie_free import assert_same_everywhere, tie_free_tokens
from torch._inductor.codecache import PyCodeCache
from torch._inductor.graph import GraphLowering
from torch._inductor.runtime import triton_heuristics
from transformers import DynamicCache
from triton.compiler import ASTSource

import coquant
from bench.gpu.launches import GPUS, pretending
from coquant.kernels.triton import launching
from coquant.runtime.plain import packed_form
from helpers import quantized, tiny

worker = subprocess.Popen(
    [sys.executable, Path(__file__).with_name("inductor_worker.py")],
    stdin=subprocess.PIPE,
    stdout=subprocess.PIPE,
    env=os.environ | {"TRITON_INTERPRET": "1"},
)
sources = []
STEPS = "--prompt-only" not in sys.argv


def in_the_worker(lowering):
    sources.append(source := lowering.codegen()[0].value)

    def call(inputs):
        pickle.dump((source, inputs), worker.stdin)
        worker.stdin.flush()
        return pickle.load(worker.stdout)

    lowering.cache_key, lowering.cache_path, lowering.cache_linemap = "", "", []
    return SimpleNamespace(call=call)


@torch.no_grad()
def prefill_and_decode(model, ids):
    """The second step must find the first one's program good for its longer history."""
    cache = DynamicCache(config=model.config)
    parts = ids.split([9, 1, 1], 1) if STEPS else [ids]
    return torch.cat([model(part, cache=cache).logits for part in parts], 1)


class Complaints(logging.Handler):
    def emit(self, record):
        raise SystemExit(f"Inductor could not tell what a kernel writes: {record.getMessage()}")


def compile_for_a_gpu(source):
    """With the types that Inductor declares, which are wider than an eager call's."""
    for kernel in re.findall(
        r"async_compile.triton\('\w+_kernel\w*', \'\'\'(.*?)\'\'\'", source, re.S
    ):
        with mock.patch.object(triton_heuristics, "user_autotune", declared):
            module = PyCodeCache.load(kernel)
        function, meta, sizes = next(v for v in vars(module).values() if isinstance(v, tuple))
        sizes = dict(sizes)  # two programs may share the module
        options = {name: sizes.pop(name) for name in ("num_warps", "num_stages")}
        signature = dict.fromkeys(function.arg_names, "constexpr") | meta["signature"]
        code = ASTSource(function, signature, meta["constants"] | sizes, meta["configs"][0])
        assert triton.compile(code, GPUS["sm_80"], options).asm["cubin"]


def declared(configs, triton_meta, **_):
    return lambda function: (function, triton_meta, configs[0])


model = quantized(
    tiny(
        num_hidden_layers=2,
        hidden_size=32,
        intermediate_size=32,
        num_attention_heads=2,
        num_key_value_heads=1,
    )
)
assert len(set(map(packed_form, model.model.layers))) == 2
ids = tie_free_tokens(model, 1, 11)
expected = prefill_and_decode(model, ids)

os.environ["COQUANT_FAST_PATH"] = "0"
coquant.passes.lower_to_triton = partial(coquant.passes.lower_to_triton, device="cpu")
launching.target_of = lambda _: launching.Architecture(ptx=True, cores=True, warp=32)
torch.compiler.config.force_disable_caches = True
logging.getLogger("torch._dynamo").addHandler(Complaints(logging.WARNING))
with pretending("sm_80"), mock.patch.object(GraphLowering, "compile_to_module", in_the_worker):
    wrapper = coquant.compile(model, fullgraph=True, options={"cpu_backend": "triton"})
    assert_same_everywhere(prefill_and_decode(wrapper, ids), expected)
pickle.dump(None, worker.stdin)
worker.communicate()

# Each block has one program for the prompt, and one for every step.
for source, merges in zip(sources, (0, 0, 1, 1) if STEPS else (0, 0), strict=True):
    launches = Counter(re.findall(r"(\w+?)_kernel_\d+\.run\(", source))
    assert launches.pop("project_quantize") >= 4, launches
    assert launches == Counter(product=7, pack_cache=2, attention=1, merge=merges), launches
    assert "triton_poi_fused" in source and "= torch.ops.coquant" not in source
    if "--compile" in sys.argv:
        compile_for_a_gpu(source)
