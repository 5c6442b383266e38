"""The weight of a quantized linear layer."""

import functools
import hashlib
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import return_and_correct_aliasing
from torchao.utils import TorchAOBaseTensor

from coquant.formats.levels import stored_bits
from coquant.formats.packing import pack
from coquant.formats.transform import Transform
from coquant.kernels import reference
from coquant.tensor.packed_linear import Codes, Grids, PackedLinear

aten = torch.ops.aten
WEIGHT_TENSORS = ("low_codes", "high_codes", "scales")
SITE_TENSORS = ("channels", "order", "reflector", "reflector_scales", "signs")


class SiteFormat(NamedTuple):
    """The numbers that go with a site's tensors."""

    site: str  # from `site_id`: the same for all the weights that read one input
    high: int
    weight_bits: int  # of the low subspace
    low_bits: int  # of the activations
    high_bits: int
    clip: float

    @property
    def name(self) -> str:
        return self.site.rpartition("#")[0]


def site_id(name: str, transform: Transform) -> str:
    """The site's name and a digest of its transform. Passes merge quantizers of equal id, and a
    graph may hold two models whose sites have the same names."""
    digest = hashlib.sha256()
    for key in SITE_TENSORS:
        if (tensor := getattr(transform, key)) is not None:
            digest.update(tensor.cpu().contiguous().numpy())
    return f"{name}#{digest.hexdigest()[:16]}"


class SubspaceQuantizedTensor(TorchAOBaseTensor):
    """A weight `[outputs, width]`, held as integer codes in its site's transformed basis.

        low_codes, high_codes   packed as `formats/packing.py` describes
        scales                  float32 [3, outputs]: the low scale, the high scale, and the
                                product of the float weight with the site's mean
        channels, order, reflector, reflector_scales, signs
                                the site's `Transform`, shared with its other weights

    `dtype` is only what the layer pretends to be: a cast changes no stored value.
    """

    tensor_data_names = ["low_codes", "scales", "channels"]
    tensor_attribute_names = ["site_format", "float_dtype"]
    optional_tensor_data_names = ["high_codes", "order", "reflector", "reflector_scales", "signs"]

    def __new__(
        cls,
        low_codes: Tensor,
        scales: Tensor,
        channels: Tensor,
        site_format: tuple[str | int | float, ...],
        float_dtype: torch.dtype,
        *_: Tensor | None,
        **__: Tensor | None,
    ) -> Self:
        shape = (scales.shape[1], channels.shape[1])
        return Tensor._make_wrapper_subclass(cls, shape, dtype=float_dtype, device=scales.device)

    def __init__(
        self,
        low_codes: Tensor,
        scales: Tensor,
        channels: Tensor,
        site_format: tuple[str | int | float, ...],
        float_dtype: torch.dtype,
        high_codes: Tensor | None = None,
        order: Tensor | None = None,
        reflector: Tensor | None = None,
        reflector_scales: Tensor | None = None,
        signs: Tensor | None = None,
    ) -> None:
        self.low_codes, self.high_codes, self.scales = low_codes, high_codes, scales
        self.channels, self.order, self.signs = channels, order, signs
        self.reflector, self.reflector_scales = reflector, reflector_scales
        self.site_format = tuple(site_format)  # a plain tuple, which torch.load and tracing accept
        self.float_dtype = float_dtype

    @classmethod
    def _from_levels(
        cls,
        levels: Tensor,
        scales: Tensor,
        transform: Transform,
        form: SiteFormat,
        dtype: torch.dtype,
    ) -> Self:
        low = transform.width - transform.high
        return cls(
            low_codes=pack(levels[:, :low], stored_bits(form.weight_bits)),
            high_codes=pack(levels[:, low:], 8) if transform.high else None,
            scales=scales.contiguous(),
            site_format=form,
            float_dtype=dtype,
            **{name: getattr(transform, name) for name in SITE_TENSORS},
        )

    @property
    def _format(self) -> SiteFormat:
        return SiteFormat._make(self.site_format)

    @property
    def _packed(self) -> PackedLinear:
        form = self._format
        transform = Transform(
            self.channels, self.order, self.reflector, self.reflector_scales, self.signs, form.high
        )
        codes = Codes(self.low_codes, self.high_codes, self.scales, stored_bits(form.weight_bits))
        grids = Grids(form.low_bits, form.high_bits, form.clip)
        return PackedLinear(transform, grids, codes, form.site)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Pickles of coquant 0.1 call the site's format `numbers`."""
        for key, value in state.items():
            setattr(self, "site_format" if key == "numbers" else key, value)

    def dequantize(self) -> Tensor:
        """The weight that the codes stand for, in the original basis."""
        rows = torch.arange(self.shape[0], device=self.device)
        return reference.embedding(rows, *self._packed.transform, *self._packed.codes, self.dtype)

    def _apply_fn_to_data(
        self,
        fn: Callable[[Tensor], Tensor],
        site_fn: Callable[[Tensor], Tensor] | None = None,
        dtype: torch.dtype | None = None,
    ) -> Self:
        tensors = {
            name: None if (tensor := getattr(self, name)) is None else apply(tensor)
            for names, apply in ((WEIGHT_TENSORS, fn), (SITE_TENSORS, site_fn or fn))
            for name in names
        }
        return type(self)(site_format=self.site_format, float_dtype=dtype or self.dtype, **tensors)  # type: ignore[arg-type]

    def _stable_hash_for_caching(self) -> str:
        inner = [getattr(self, name) for name in WEIGHT_TENSORS + SITE_TENSORS]
        shapes = [None if tensor is None else tuple(tensor.shape) for tensor in inner]
        return f"{code_version()} {self.site_format} {self.dtype} {self.device} {shapes}"

    def __repr__(self) -> str:  # type: ignore[override]
        return f"SubspaceQuantizedTensor(shape={tuple(self.shape)}, {self._format})"


@functools.cache
def code_version() -> str:
    """Changes with any of our Python, so that a compiler's cache never serves stale code."""
    package = Path(__file__).parents[1]
    sources = sorted([*package.rglob("*.py"), *package.rglob("*.def")])
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


implements = SubspaceQuantizedTensor.implements
implements_function = SubspaceQuantizedTensor.implements_torch_function


@implements(aten.linear.default)
@implements_function(F.linear)
def _linear(_func: Any, _types: Any, args: Any, kwargs: Any) -> Tensor:
    def run(input: Tensor, weight: SubspaceQuantizedTensor, bias: Tensor | None = None) -> Tensor:
        return weight._packed.multiply(input, bias)

    return run(*args, **kwargs)


@implements(aten.embedding.default)
def _embedding(_func: Any, _types: Any, args: Any, _kwargs: Any) -> Tensor:
    weight, indices = args[:2]
    return weight._packed.look_up(indices, weight.float_dtype)


@implements([aten.detach.default, aten.alias.default])
def _alias(func: Any, _types: Any, args: Any, kwargs: Any) -> Tensor:
    # An alias must be an inference tensor exactly if its source is, whatever the mode.
    with torch.inference_mode(args[0].is_inference()):
        alias = args[0]._apply_fn_to_data(lambda tensor: tensor)
    return return_and_correct_aliasing(func, args, kwargs, alias)


@implements(aten.copy_.default)
def _copy(_func: Any, _types: Any, args: Any, _kwargs: Any) -> Tensor:
    """Inner tensors are never written to, so a copy adopts the source's. That lets a state dict
    load into a model that was quantized with other subspaces."""
    target, source = args[:2]
    if type(target) is not type(source) or target.shape != source.shape:
        raise TypeError("A quantized weight can only be copied to or from another of its shape.")
    moved = source.to(target.device)
    for name in (*WEIGHT_TENSORS, *SITE_TENSORS, "site_format"):
        setattr(target, name, getattr(moved, name))
    return target


# Modules move their weights one at a time; this lets a site's weights find the same moved tensor.
_moved: weakref.WeakValueDictionary[Any, Tensor] = weakref.WeakValueDictionary()


@implements([aten._to_copy.default, aten.to.dtype, aten.to.device, aten.to.dtype_layout])
def _to(func: Any, _types: Any, args: Any, kwargs: Any) -> Tensor:
    weight = args[0]
    options = dict(zip((a.name for a in func._schema.arguments), args, strict=False)) | kwargs
    device, dtype = options.get("device") or weight.device, options.get("dtype") or weight.dtype
    if not dtype.is_floating_point:
        raise TypeError(f"A quantized weight can only stand for floats, not {dtype}.")

    def move_shared(tensor: Tensor) -> Tensor:
        if tensor.device == device:
            return tensor
        key = StorageWeakRef(tensor.untyped_storage()), tensor.storage_offset(), device
        moved = _moved.get(key)
        return _moved.setdefault(key, tensor.to(device)) if moved is None else moved

    return weight._apply_fn_to_data(lambda tensor: tensor.to(device), move_shared, dtype)


torch.serialization.add_safe_globals([SubspaceQuantizedTensor])
