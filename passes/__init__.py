"""FX passes, for compiled and exported graphs alike.

Each takes a `GraphModule`, changes it in place, and returns how many places it changed.
"""

from torch.fx import GraphModule

from coquant.passes.export_first import quantize_graph
from coquant.passes.fuse import fuse_products
from coquant.passes.lower import lower_to_aten, lower_to_triton
from coquant.passes.prologues import fuse_gated_activations, fuse_norms
from coquant.passes.quantizers import insert_quantizers, share_quantizers

_ORDER = (insert_quantizers, share_quantizers, fuse_products, fuse_norms, fuse_gated_activations)

__all__ = [
    "fuse_gated_activations",
    "fuse_norms",
    "fuse_products",
    "insert_quantizers",
    "lower_to_aten",
    "lower_to_triton",
    "optimize",
    "quantize_graph",
    "share_quantizers",
]


def optimize(module: GraphModule) -> int:
    """Every pass but the lowerings, in order."""
    return sum(run(module) for run in _ORDER)
