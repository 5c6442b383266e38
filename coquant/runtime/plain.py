"""Packed weights as modules of ordinary tensors. A graph traced from them has no subclass to unwrap
on each call, or to pickle when it is saved. The layers that own them stay as they are, with their
own forward passes, hooks and adapters."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from coquant.formats.packing import high_stored_bits
from coquant.formats.transform import Transform
from coquant.internals import mark_dynamic, parameters_of
from coquant.models.copies import copy_tree
from coquant.tensor.packed_linear import Codes, PackedLinear
from coquant.tensor.subspace_tensor import SITE_TENSORS, WEIGHT_TENSORS, SubspaceQuantizedTensor


class PlainWeight(nn.Module):
    low_codes: Tensor
    high_codes: Tensor | None
    scales: Tensor
    channels: Tensor
    order: Tensor | None
    reflector: Tensor | None
    reflector_scales: Tensor | None
    signs: Tensor | None

    def __init__(self, weight: SubspaceQuantizedTensor, site: str) -> None:
        super().__init__()
        for name in WEIGHT_TENSORS + SITE_TENSORS:
            self.register_buffer(name, getattr(weight, name))
        packed, high = weight._packed, weight._format.high
        self.grids, self.stored_bits, self.site = packed.grids, packed.codes.stored_bits, site
        self.reply_grids = packed.reply_grids
        self.high_stored_bits = high_stored_bits(weight.high_codes, high)
        self.dtype, self.device, self.shape = weight.dtype, weight.device, weight.shape
        # Where it can be read from a shape it is, so that one graph serves every high width.
        self.fixed_high = high if high % 4 or not high else None

    @property
    def packed(self) -> PackedLinear:
        high = self.fixed_high
        if high is None:
            assert self.high_codes is not None
            high = 32 * self.high_codes.shape[1] // self.high_stored_bits
        transform = Transform(
            self.channels, self.order, self.reflector, self.reflector_scales, self.signs, high
        )
        codes = Codes(self.low_codes, self.high_codes, self.scales, self.stored_bits)
        return PackedLinear(transform, self.grids, codes, self.site, self.reply_grids)

    @classmethod
    def __torch_function__(
        cls,
        func: Callable[..., Tensor],
        _types: object,
        args: tuple[object, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> Tensor:
        if func is F.linear:
            return _linear(*args, **(kwargs or {}))  # type: ignore[arg-type]
        if func is F.embedding:
            return _embedding(*args, **(kwargs or {}))  # type: ignore[arg-type]
        raise TypeError(
            f"A packed weight cannot go through {func.__name__} in a compiled or exported model. "
            "Run the model as it is, or leave that layer in float."
        )


def _linear(input: Tensor, weight: PlainWeight, bias: Tensor | None = None) -> Tensor:
    return weight.packed.multiply(input, bias)


def _embedding(input: Tensor, weight: PlainWeight, *_: object, **__: object) -> Tensor:
    return weight.packed.look_up(input, weight.dtype)


def plain_copy(module: nn.Module) -> nn.Module:
    """The same tensors in a new tree of modules, whose packed weights are plain. Site ids become
    numbers in order, and so are the same for every block of a stack."""
    twin = copy_tree(module)
    sites: dict[str, str] = {}
    for layer in list(twin.modules()):
        if isinstance(weight := parameters_of(layer).get("weight"), SubspaceQuantizedTensor):
            del layer.weight
            layer.weight = PlainWeight(
                weight, sites.setdefault(weight._format.site, str(len(sites)))
            )
    return twin


def free_high_widths(block: nn.Module) -> None:
    """Blocks differ in their high widths. That changes the sizes below, and whether a site has an
    order. Dynamo fixes the sizes of buffers, so these become attributes."""
    varying = {"low_codes": 1, "high_codes": 1, "reflector": 0, "reflector_scales": 1}
    shared: dict[int, Tensor] = {}  # what a site's weights shared, they still do
    for weight in block.modules():
        if not isinstance(weight, PlainWeight) or weight.fixed_high is not None:
            continue
        if weight.order is None:
            identity = torch.arange(weight.shape[1], dtype=torch.int32, device=weight.device)
            weight.order = shared.setdefault(id(weight.channels), identity)
        for name, dim in varying.items():
            if (tensor := getattr(weight, name)) is not None:
                delattr(weight, name)
                vars(weight)[name] = shared.setdefault(id(tensor), tensor.detach())
                mark_dynamic(vars(weight)[name], dim)
