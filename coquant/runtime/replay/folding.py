"""Runs the passes on a plan's graph, as far as that keeps the bits of the eager step.

Sharing a quantizer and joining products change no bit. A norm or a gate is folded only if the model
rounds it where the kernel can, which `kernels/cpu/prologue.h` describes.
"""

import torch
from torch import Tensor
from torch.fx import GraphModule, Node

from coquant.kernels import ops
from coquant.passes import fuse_products, insert_quantizers, share_quantizers
from coquant.passes.editing import named_arguments
from coquant.passes.prologues import Prologue, fold_prologues
from coquant.runtime.replay.native import has_atens_mean, quantize
from coquant.runtime.replay.operators import MOST_SERIAL, WHOLE_VECTORS, table_of
from coquant.runtime.replay.tracer import Args, Kwargs

aten = torch.ops.aten
# A Llama's norm: to float32, the square, its mean, epsilon, the root and the product; then back to
# bfloat16, and the gain.
_BFLOAT16_NORM = [torch.float32] * 6 + [torch.bfloat16] * 2


def optimize_exactly(module: GraphModule) -> None:
    insert_quantizers(module)
    share_quantizers(module)
    fuse_products(module)
    fold_prologues(module, _keeps_the_bits)


def quantize_exactly(args: Args, kwargs: Kwargs) -> tuple[Tensor, Tensor]:
    """`project_quantize`, whose prologue gives the bits of the operators that it stands for."""
    given = named_arguments(ops.project_quantize.default, args, kwargs)
    silu = None if given["gate"] is None else table_of(aten.silu.default, torch.bfloat16)
    return quantize([*given.values()], silu)


def _keeps_the_bits(prologue: Prologue, replaced: list[Node]) -> bool:
    steps = [node for node in replaced if node.target is not aten.clone.default]
    results = [node.meta["val"] for node in steps]
    x = prologue["x"].meta["val"]
    dtypes, width = [result.dtype for result in results], x.shape[-1]
    if x.dtype != dtypes[-1] or not all(result.is_contiguous() for result in results):
        return False
    if "gate" in prologue:
        gate = prologue["gate"].meta["val"]
        is_tabulated = gate.dtype == x.dtype and gate.stride(-1) == 1 and width % WHOLE_VECTORS == 0
        return is_tabulated and dtypes == [torch.bfloat16] * 2
    rounds_alike = dtypes == _BFLOAT16_NORM or set(dtypes) == {torch.float32}
    return rounds_alike and width <= MOST_SERIAL and has_atens_mean(width)
