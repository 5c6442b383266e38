"""Packs an embedding that is tied to no head. It multiplies nothing, so it needs no statistics."""

import torch
from torch import Tensor

from coquant.formats.transform import Transform
from coquant.models.install import Packed
from coquant.quantize.budget.plan import SitePlan
from coquant.quantize.sites import seeded
from coquant.recipes import Recipe
from coquant.solver.gptq import Rounder
from coquant.tensor import SiteFormat, SubspaceQuantizedTensor
from coquant.tensor.subspace_tensor import site_id

BITS = 6  # as for a tied one: its error enters every block
_ROWS = 4096


def solve_embedding(
    name: str, weight: Tensor, plan: SitePlan | None, recipe: Recipe, device: torch.device
) -> Packed:
    bits = recipe.head_bits if isinstance(recipe.head_bits, int) else BITS
    if plan is not None:
        bits = plan.widths[0][0]
    chunks, width = weight.split(_ROWS), weight.shape[1]
    energy = torch.stack([rows.to(device, torch.float32).square().sum(0) for rows in chunks]).sum(0)
    # Mixing spreads the error evenly, and then the fourth root gives the least of it in all.
    scale = (energy / energy.mean()).nan_to_num(1.0).clamp(min=1e-4) ** 0.25
    signs = torch.randint(2, (width,), generator=seeded(recipe, name)) * 2 - 1
    channels = torch.stack([torch.zeros_like(scale), scale])
    transform = Transform(channels, None, None, None, signs.to(device, torch.int8), 0)
    rounder = Rounder(None, width, trellis=recipe.trellis)
    codes, scales = [], scale.new_zeros(3, len(weight))
    for rows, own_scales in zip(chunks, scales.split(_ROWS, 1), strict=True):
        rounded = rounder(transform.absorb(rows.to(scale)), bits, 8)
        codes.append(rounded.low_codes)
        own_scales[:2] = rounded.scales
    form = SiteFormat(site_id(name, transform), 0, bits, 8, 8, 1.0)
    packed = SubspaceQuantizedTensor._from_rows(
        torch.cat(codes), None, scales, transform, form, weight.dtype
    )
    return Packed({name: packed})
