"""Packed weights as modules of ordinary tensors. A graph traced from them has no subclass to unwrap
on each call, or to pickle when it is saved. The layers that own them stay as they are, with their
own forward passes, hooks and adapters."""

from collections.abc import Callable, Hashable

import torch.nn.functional as F
from torch import Tensor, nn

from coquant._compat.pytorch import parameters_of
from coquant.formats.transform import Transform
from coquant.kernels.packed_linear import Codes, PackedLinear
from coquant.models.copies import copy_tree
from coquant.models.install import Packed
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
        packed, self.high, self.site = weight._packed, weight._format.high, site
        self.grids, self.reply_grids = packed.grids, packed.reply_grids
        self.stored_bits = packed.codes.stored_bits
        self.dtype, self.device, self.shape = weight.dtype, weight.device, weight.shape

    @property
    def packed(self) -> PackedLinear:
        transform = Transform(
            self.channels, self.order, self.reflector, self.reflector_scales, self.signs, self.high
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
    copied = copy_tree(module)
    sites: dict[str, str] = {}
    for layer in list(copied.modules()):
        if isinstance(weight := parameters_of(layer).get("weight"), SubspaceQuantizedTensor):
            del layer.weight
            layer.weight = PlainWeight(
                weight, sites.setdefault(weight._format.site, str(len(sites)))
            )
    return copied


def packed_form(block: nn.Module) -> Hashable:
    """Equal for blocks of which one's graph can take the other's packed tensors."""
    return tuple(
        (*weight.site_format[1:], *((part.shape, part.dtype) for part in weight.parts()))
        for weight in Packed.of(block).weights.values()
    )
