"""The weight of a quantized linear layer."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torchao.utils import TorchAOBaseTensor

from coquant._compat.pytorch import handles_operator, make_wrapper_subclass
from coquant.formats.levels import first_release_bits, stored_bits
from coquant.formats.packing import tiled
from coquant.formats.transform import Transform
from coquant.kernels import reference
from coquant.kernels.packed_linear import Codes, Grids, PackedLinear
from coquant.tensor.read_only import run_on_floats

WEIGHT_TENSORS = ("low_codes", "high_codes", "scales")
SITE_TENSORS = ("channels", "order", "reflector", "reflector_scales", "signs")


class SiteFormat(NamedTuple):
    """The numbers that go with a site's tensors."""

    site: str  # from `site_id`: the same for all the weights that read one input
    high: int
    weight_bits: int  # of the low subspace; the only number that may differ within a site
    low_bits: int  # of the activations
    high_bits: int
    clip: float
    reply_bits: int = 0  # in place of `low_bits` while decoding; 0 if there is no difference
    reply_clip: float = 1.0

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

        low_codes, high_codes   scalar or trellis codes, as `formats/packing.py` describes
        scales                  float32 [3, outputs]: the low scale, the high scale, and the
                                product of the float weight with the site's mean
        channels, order, reflector, reflector_scales, signs
                                the site's `Transform`, shared with its other weights

    `dtype` is only what the layer pretends to be: a cast changes no stored value. Any operator
    may read the weight, and gets its dequantized values. Only `scales` is ever written to.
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
        return make_wrapper_subclass(cls, shape, dtype=float_dtype, device=scales.device)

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
    def _from_rows(
        cls,
        low_codes: Tensor,
        high_codes: Tensor | None,
        scales: Tensor,
        transform: Transform,
        form: SiteFormat,
        dtype: torch.dtype,
    ) -> Self:
        """The codes are each output's bytes, `[outputs, rows, 4]`."""
        return cls(
            low_codes=tiled(low_codes, len(low_codes)),
            high_codes=None if high_codes is None else tiled(high_codes, len(high_codes)),
            scales=scales.contiguous(),
            site_format=form,
            float_dtype=dtype,
            **{name: getattr(transform, name) for name in SITE_TENSORS},
        )

    @property
    def _format(self) -> SiteFormat:
        return SiteFormat(*self.site_format)  # type: ignore[arg-type]

    @property
    def _packed(self) -> PackedLinear:
        form = self._format
        transform = Transform(
            self.channels, self.order, self.reflector, self.reflector_scales, self.signs, form.high
        )
        codes = Codes(self.low_codes, self.high_codes, self.scales, stored_bits(form.weight_bits))
        grids = Grids(form.low_bits, form.high_bits, form.clip)
        reply = None
        if form.reply_bits:
            reply = Grids(form.reply_bits, max(form.high_bits, form.reply_bits), form.reply_clip)
        return PackedLinear(transform, grids, codes, form.site, reply)

    def _adopt_first_release(self, numbers: tuple[Any, ...]) -> None:
        form = SiteFormat(*numbers)
        self.site_format = tuple(form._replace(weight_bits=first_release_bits(form.weight_bits)))

    # What pickles of coquant 0.1 call the site's format. torchao replaces any `__setstate__`.
    numbers = property(fset=_adopt_first_release)

    def dequantize(self) -> Tensor:
        """The weight that the codes stand for, in the original basis."""
        rows = torch.arange(self.shape[0], device=self.device)
        return reference.embedding(rows, *self._packed.transform, *self._packed.codes, self.dtype)

    def parts(self) -> list[Tensor]:
        """The tensors that it is stored as."""
        inner = (getattr(self, name) for name in WEIGHT_TENSORS + SITE_TENSORS)
        return [tensor for tensor in inner if tensor is not None]

    def share_memory_(self) -> Self:
        for part in self.parts():
            part.share_memory_()
        return self

    def is_shared(self) -> bool:
        return all(part.is_shared() for part in self.parts())

    @classmethod
    def __torch_dispatch__(
        cls,
        func: Callable[..., object],
        types: tuple[type, ...],
        args: tuple[object, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        if handles_operator(cls, func):  # in dispatch.py
            return super().__torch_dispatch__(func, types, args, kwargs or {})
        return cls._on_floats(func, args, kwargs or {})

    @classmethod
    def _on_floats(
        cls, func: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object]
    ) -> Any:
        return run_on_floats(func, args, kwargs, cls, cls.dequantize)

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


torch.serialization.add_safe_globals([SubspaceQuantizedTensor])
