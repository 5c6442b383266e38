"""The format: packed tensors as named plain tensors plus a JSON manifest, and back.

Nothing read from a file is trusted. Every shape is derived from the model and the manifest.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from coquant.cache.codec import CODEC_TENSORS, CacheCodec, CacheFormat
from coquant.formats import trellis
from coquant.formats.levels import STORED_WIDTHS, first_release_bits, stored_bits
from coquant.formats.packing import (
    group_inputs,
    high_stored_bits,
    is_trellis,
    packed_dtype,
    packed_shape,
)
from coquant.formats.transform import Transform
from coquant.models.install import Packed
from coquant.tensor import SiteFormat, SubspaceQuantizedTensor
from coquant.tensor.subspace_tensor import SITE_TENSORS, WEIGHT_TENSORS, site_id

FORMAT_VERSION = 3
METHOD = "coquant"
BUFFER_PREFIX = "coquant_buffers."
_SITE_NUMBERS = ("high", "low_bits", "high_bits", "clip")
_REPLY_NUMBERS = ("reply_bits", "reply_clip")

Reader = Callable[[str, tuple[int, ...], torch.dtype], Tensor]  # checks the shape and the dtype


class CheckpointError(ValueError):
    """A checkpoint is damaged, or from a later release."""


def flatten(packed: Packed) -> tuple[dict[str, Tensor], dict[str, object]]:
    """Tensors by name, with each site's once, and the manifest's `sites` and `caches`."""
    tensors: dict[str, Tensor | None] = {}
    sites: dict[str, Any] = {}
    names: dict[SiteFormat, str] = {}
    for name, weight in packed.weights.items():
        form, site = weight._format, weight._format.name
        while site in sites:  # a layer from another quantization has a site of the same name
            site += "+"
        site = names.setdefault(form._replace(weight_bits=0), site)
        if site not in sites:
            rank = 0 if weight.reflector is None else len(weight.reflector)
            stages = {
                "rank": rank,
                "permutes": weight.order is not None,
                "mixes": weight.signs is not None,
            }
            numbers = _SITE_NUMBERS + (_REPLY_NUMBERS if form.reply_bits else ())
            sites[site] = {key: getattr(form, key) for key in numbers} | stages
            sites[site] |= {"linears": [], "widths": [], "trellis": []}
            sites[site]["errors"] = packed.errors.get(site, {})
            sites[site]["float32"] = weight.dtype == torch.float32
            tensors |= {f"{site}.site.{key}": getattr(weight, key) for key in SITE_TENSORS}
        sites[site]["linears"].append(name)
        high_width = high_stored_bits(weight.high_codes, form.high)
        sites[site]["widths"].append([form.weight_bits, high_width])
        sites[site]["trellis"].append(
            [
                is_trellis(weight.low_codes, form.weight_bits),
                is_trellis(weight.high_codes, high_width),
            ]
        )
        tensors |= {f"{name}.{key}": getattr(weight, key) for key in WEIGHT_TENSORS}
    caches: dict[str, dict[str, Any]] = {}
    owners: dict[CacheCodec, str] = {}
    for name, codec in packed.codecs.items():
        if (owner := owners.setdefault(codec, name)) != name:
            caches[owner]["readers"].append(name)
            continue
        (heads, key_width), value_width = codec.key_mean.shape, codec.value_mean.shape[1]
        sizes = {"heads": heads, "key_width": key_width, "value_width": value_width}
        caches[name] = codec.form._asdict() | sizes | {"latent": codec.latent, "readers": []}
        tensors |= {f"{name}.kv_codec.{key}": getattr(codec, key) for key in CODEC_TENSORS}
    present = {name: tensor for name, tensor in tensors.items() if tensor is not None}
    return present, {"sites": sites, "caches": caches}


def check_version(manifest: Mapping[str, object]) -> None:
    version = manifest.get("format_version")
    if type(version) is not int or version < 1:
        raise CheckpointError(f"The checkpoint's format version, {version!r}, is not valid.")
    if version > FORMAT_VERSION:
        raise CheckpointError(
            f"The checkpoint has format version {version}, and this coquant reads up to "
            f"{FORMAT_VERSION}. Upgrade coquant."
        )


def unflatten(
    manifest: Mapping[str, Any],
    shapes: Mapping[str, tuple[int, int]],
    read: Reader,
    dtype: torch.dtype,
) -> Packed:
    """`shapes` holds `(outputs, inputs)` of the model's linears and embeddings."""
    packed = Packed()
    for name, entry in manifest["sites"].items():
        widths = {shapes[linear][1] for linear in entry["linears"]}
        if len(widths) != 1:
            raise CheckpointError(f"The linears of site {name} disagree about its width.")
        width = widths.pop()
        bits = [_number(entry, name, key, 2, 8) for key in ("low_bits", "high_bits")]
        high = _number(entry, name, "high", 0, width - 1)
        site = _read_site(name, entry, width, read)
        identity = site_id(name, Transform(high=high, **site))
        form = SiteFormat(identity, high, 0, bits[0], bits[1], _clip(entry, name))
        if "reply_bits" in entry:
            form = form._replace(
                reply_bits=_number(entry, name, "reply_bits", 2, 8),
                reply_clip=_clip(entry, name, "reply_clip"),
            )
        pairs = _widths(entry, name)
        for linear, pair, kinds in zip(
            entry["linears"], pairs, _trellises(entry, name, pairs), strict=True
        ):
            form = form._replace(weight_bits=pair[0])
            parts = _read_weight(linear, shapes[linear], high, pair, kinds, read)
            packed.weights[linear] = SubspaceQuantizedTensor(
                site_format=form, float_dtype=dtype, **parts, **site
            )
        packed.errors[name] = {key: float(value) for key, value in entry["errors"].items()}
    for name, entry in manifest["caches"].items():
        layers = name, *entry.get("readers", ())
        packed.codecs |= dict.fromkeys(layers, _read_codec(name, entry, read))
    return packed


def _number(entry: Mapping[str, Any], owner: str, key: str, least: int, most: int) -> int:
    value = entry[key]
    if type(value) is not int or not least <= value <= most:
        raise CheckpointError(
            f"{key} of {owner} is {value!r}, outside the range {least} to {most}."
        )
    return value


def _clip(entry: Mapping[str, object], owner: str, key: str = "clip") -> float:
    if not (isinstance(clip := entry[key], int | float) and 0 < clip <= 1):
        raise CheckpointError(f"{key} of {owner} is {clip!r}, outside the range 0 to 1.")
    return float(clip)


def _widths(entry: Mapping[str, Any], owner: str) -> list[list[int]]:
    """Of each linear's low and high codes. Version 1 has one `weight_bits` for the site."""
    if "widths" not in entry:
        bits = first_release_bits(_number(entry, owner, "weight_bits", 2, 8))
        return [[bits, 8]] * len(entry["linears"])
    for low, high in entry["widths"]:
        if {type(low), type(high)} != {int} or not {stored_bits(low), high} <= {*STORED_WIDTHS}:
            raise CheckpointError(f"widths of {owner} holds {low!r} and {high!r}, no stored pair.")
        if high < 8 and entry["high"] % group_inputs(high):
            raise CheckpointError(f"high of {owner} does not fill codes of {high} bits.")
    return entry["widths"]


def _trellises(entry: Mapping[str, Any], owner: str, widths: list[list[int]]) -> list[list[bool]]:
    """Whether each linear's low and high codes are trellis codes. Before version 3, none are."""
    kinds = entry.get("trellis", [[False, False]] * len(widths))
    for pair, flags in zip(widths, kinds, strict=True):
        for bits, flag in zip(pair, flags, strict=True):
            if type(flag) is not bool or (flag and bits not in trellis.WIDTHS):
                raise CheckpointError(f"trellis of {owner} holds {flag!r} for {bits} bits.")
    return kinds


def _read_site(name: str, entry: Mapping[str, Any], width: int, read: Reader) -> dict[str, Any]:
    rank = _number(entry, name, "rank", 0, entry["high"])
    wanted = {
        "channels": (True, (2, width), torch.float32),
        "order": (entry["permutes"], (width,), torch.int32),
        "reflector": (rank, (rank, width), torch.int8),
        "reflector_scales": (rank, (2, rank), torch.float32),
        "signs": (entry["mixes"], (width,), torch.int8),
    }
    site: dict[str, Any] = dict.fromkeys(wanted)
    for key, (used, shape, dtype) in wanted.items():
        if used:
            site[key] = read(f"{name}.site.{key}", shape, dtype)
    if entry["permutes"] and site["order"].sort().values.tolist() != list(range(width)):
        raise CheckpointError(f"{name}.site.order holds an index out of range, or a repeated one.")
    if entry["mixes"] and (site["signs"].abs() != 1).any():
        raise CheckpointError(f"{name}.site.signs holds values other than 1 and -1.")
    return site


def _read_weight(
    name: str,
    shape: tuple[int, int],
    high: int,
    widths: list[int],
    trellises: list[bool],
    read: Reader,
) -> dict[str, Any]:
    outputs, width = shape
    inputs = {"low_codes": width - high, "high_codes": high}
    parts = zip(inputs, map(stored_bits, widths), trellises, strict=True)
    codes = {
        key: read(
            f"{name}.{key}", packed_shape(outputs, inputs[key], bits), packed_dtype(bits, kind)
        )
        for key, bits, kind in parts
        if inputs[key]
    }
    return codes | {"scales": read(f"{name}.scales", (3, outputs), torch.float32)}


def _read_codec(name: str, entry: Mapping[str, object], read: Reader) -> CacheCodec:
    heads, tensors, highs = _number(entry, name, "heads", 1, 2**16), {}, []
    for kind in ("key", "value"):
        width, prefix = _number(entry, name, f"{kind}_width", 1, 2**16), f"{name}.kv_codec.{kind}"
        highs.append(_number(entry, name, f"{kind}_high", 0, width - 1))
        tensors[f"{kind}_mean"] = read(f"{prefix}_mean", (heads, width), torch.float32)
        tensors[f"{kind}_basis"] = read(f"{prefix}_basis", (heads, width, width), torch.float16)
    low_bits, high_bits = (_number(entry, name, key, 2, 8) for key in ("low_bits", "high_bits"))
    form = CacheFormat(highs[0], highs[1], low_bits, high_bits, _clip(entry, name))
    return CacheCodec(form, latent=bool(entry.get("latent")), **tensors)
