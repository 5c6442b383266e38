"""Solves one attention layer's key and value transforms."""

from functools import partial

import torch
from torch import Tensor

from coquant.cache.codec import CacheCodec, CacheFormat
from coquant.quantize.budget.plan import even_high
from coquant.quantize.capture.moments import Moments
from coquant.quantize.sites import seeded
from coquant.recipes import Recipe
from coquant.solver.heads import solve_head_basis
from coquant.structure.parts import AttentionLayer

CLIP = 0.95


def solve_codec(
    layer: AttentionLayer,
    moments: list[Moments],
    output_weight: Tensor | None,
    bits: int,
    recipe: Recipe,
) -> CacheCodec:
    """Keys are judged against their group's queries, and values against the output weight."""
    queries, keys, values = moments
    heads, width = values.mean.shape
    value_readers = torch.eye(width, device=values.mean.device).expand(heads, -1, -1)
    if output_weight is not None:
        rows = output_weight.unflatten(1, (heads, -1, width)).transpose(0, 1).flatten(1, 2)
        value_readers = rows.mT @ rows
    readers = {"key": queries.about(torch.zeros_like(queries.mean)), "value": value_readers}
    if layer.latent:  # no query reads it
        readers["key"] = torch.eye(layer.key_width, device=keys.mean.device).expand(heads, -1, -1)
    generator, highs = seeded(recipe, layer.name), []
    solve_basis = partial(
        solve_head_basis,
        objective=recipe.objective,
        rotate=recipe.basis == "reflector",
        mix=recipe.mixing,
    )
    tensors: dict[str, Tensor] = {}
    for kind, vectors in (("key", keys), ("value", values)):
        mean = vectors.mean if recipe.centre else torch.zeros_like(vectors.mean)
        highs.append(even_high(mean.shape[1], recipe.high_fraction))
        pairs = zip(vectors.about(mean), readers[kind], strict=True)
        bases = [solve_basis(*pair, highs[-1], generator) for pair in pairs]
        tensors |= {f"{kind}_mean": mean, f"{kind}_basis": torch.stack(bases).half().contiguous()}
    clip = CLIP if recipe.clip and bits <= 4 else 1.0
    form = CacheFormat(highs[0], highs[1], bits, recipe.high_bits, clip)
    return CacheCodec(form, latent=layer.latent, **tensors)
