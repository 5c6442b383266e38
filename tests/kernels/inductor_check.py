"""Has Inductor write a quantized block's Triton program. With no GPU, it does so for CPU tensors
and a stand-in driver, so the program is read and not run. test_triton.py starts this."""

import re
from functools import partial
from types import SimpleNamespace
from unittest import mock

import torch
import triton
from torch._inductor.graph import GraphLowering
from triton.backends.compiler import GPUTarget

import coquant
from helpers import logits, quantized, tiny


class Written(Exception):
    pass


def stop_at_the_source(lowering):
    sources.append(lowering.codegen()[0].value)
    raise Written


model, sources = quantized(tiny(num_hidden_layers=1)), []
target = GPUTarget("cuda", 80, 32)
triton.runtime.driver.set_active(SimpleNamespace(get_current_target=lambda: target))
coquant.passes.lower_to_triton = partial(coquant.passes.lower_to_triton, device="cpu")
torch.compiler.config.force_disable_caches = True
with mock.patch.object(GraphLowering, "compile_to_module", stop_at_the_source):
    try:
        logits(coquant.compile(model, fullgraph=True, options={"cpu_backend": "triton"}))
    except Exception:
        if not sources:
            raise

launches = [re.sub(r"_\d+$", "", name) for name in re.findall(r"(\w+)\.run\(", sources[0])]
assert launches.count("project_quantize_kernel") == 4, launches
assert launches.count("product_kernel") == 7 and launches.count("attention_kernel") == 1, launches
assert any(name.startswith("triton_poi_fused") for name in launches), launches
assert "= torch.ops.coquant" not in sources[0]
