"""Quantized layers that hold ordinary tensors. A graph traced from them has no subclass to unwrap
on each call, or to pickle when it is saved."""

from typing import Any

import torch
from torch import Tensor, nn

from coquant.formats.levels import stored_bits
from coquant.kernels import ops
from coquant.models.copies import copy_tree
from coquant.tensor.subspace_tensor import SITE_TENSORS, WEIGHT_TENSORS, SubspaceQuantizedTensor


class PlainLayer(nn.Module):
    """A linear layer, or the embedding tied to one."""

    def __init__(self, layer: Any, site: str) -> None:
        super().__init__()
        weight, form = layer.weight, layer.weight._format
        for name in WEIGHT_TENSORS + SITE_TENSORS:
            self.register_buffer(name, getattr(weight, name))
        self.bias = getattr(layer, "bias", None)
        self.grids = form.low_bits, form.high_bits, form.clip
        self.bits, self.site, self.dtype = stored_bits(form.weight_bits), site, weight.dtype
        # Where it can be read from a shape it is, so that one graph serves every high width.
        self.fixed_high = form.high if form.high % 4 or not form.high else None

    def arguments(self: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        high = 4 * self.high_codes.shape[1] if self.fixed_high is None else self.fixed_high
        site = self.channels, self.order, self.reflector, self.reflector_scales, self.signs, high
        return site, (self.low_codes, self.high_codes, self.scales, self.bits)

    def forward(self, x: Tensor) -> Tensor:
        site, weight = self.arguments()
        if x.is_floating_point():
            return ops.linear.default(x, self.bias, *site, *self.grids, *weight, self.site)
        return ops.embedding.default(x, *site, *weight, self.dtype)


def plain_copy(module: nn.Module) -> nn.Module:
    """The same tensors in a new tree of modules, whose quantized layers are plain. Site ids become
    numbers in order, and so are the same for every block of a stack."""
    twin = copy_tree(module)
    sites: dict[str, str] = {}
    for name, layer in list(twin.named_modules(remove_duplicate=False)):
        weight = getattr(layer, "weight", None)
        if isinstance(weight, SubspaceQuantizedTensor):
            plain: nn.Module = PlainLayer(
                layer, sites.setdefault(weight._format.site, str(len(sites)))
            )
            if isinstance(layer, nn.Embedding) and type(layer).forward is not nn.Embedding.forward:
                plain = _scaled_like(layer, plain)
            if not name:
                return plain
            twin.set_submodule(name, plain)
    return twin


def _scaled_like(embedding: Any, lookup: nn.Module) -> nn.Module:
    """For an embedding with a forward pass of its own. Gemma's and BART's only scale."""
    scaled = _Scaled(lookup, getattr(embedding, "embed_scale", 1.0))
    ids = torch.tensor([[0, embedding.num_embeddings - 1]], device=embedding.weight.device)
    if not torch.allclose(scaled(ids), embedding(ids), rtol=1e-2):
        raise ValueError(
            f"{type(embedding).__name__} does more than look up and scale, so it cannot be "
            "exported packed; quantize with head_bits=None."
        )
    return scaled


class _Scaled(nn.Module):
    def __init__(self, lookup: Any, scale: float | Tensor) -> None:
        super().__init__()
        self.lookup = lookup
        self.scale = float(scale.to(lookup.dtype)) if isinstance(scale, Tensor) else scale

    def forward(self, ids: Tensor) -> Tensor:
        return self.lookup(ids) * self.scale
