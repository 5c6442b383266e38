"""How the weights describe themselves, so that no edit of config.json can harm them.

The manifest is a tensor of JSON bytes. Unlike a file's metadata, that survives resharding.
"""

import json
import re
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from coquant.checkpoint.layout import METHOD, CheckpointError, check_version

Manifest = dict[str, Any]

MANIFEST = "coquant_manifest"
MANIFEST_CHECKSUM = "coquant_manifest_checksum"
_KINDS = {
    "sites": dict,
    "caches": dict,
    "recipe": dict,
    "floats": dict,
    "curve": list,
    "flags": dict,
    "checksums": dict,
    "guards": list,
    "model_type": str,
    "architecture": str,
    "own_code": bool,
    "dtype": str,
}


def checksum(tensor: Tensor) -> str:
    """A CRC-32 of the type, the shape and the bytes, which any one flipped bit changes."""
    header = f"{str(tensor.dtype).removeprefix('torch.')} {list(tensor.shape)}"
    content = tensor.cpu().contiguous().view(-1).view(torch.uint8).numpy()
    return f"{zlib.crc32(content.data, zlib.crc32(header.encode())):08x}"


def checksums(tensors: Mapping[str, Tensor]) -> dict[str, str]:
    return {name: checksum(tensor) for name, tensor in tensors.items()}


def encode_manifest(manifest: Manifest) -> dict[str, Tensor]:
    """The manifest, its own checksum, and the guards, as tensors to store."""
    linears = [name for site in manifest["sites"].values() for name in site["linears"]]
    guards = {name: _text_tensor(METHOD) for name in _guard_names(linears)}
    sums = manifest["checksums"] | checksums(guards)
    whole = manifest | {"guards": sorted(guards), "checksums": sums}
    stored = _text_tensor(json.dumps(whole, sort_keys=True, separators=(",", ":")))
    return guards | {MANIFEST: stored, MANIFEST_CHECKSUM: _text_tensor(checksum(stored))}


def decode_manifest(stored: Tensor, stored_checksum: Tensor) -> Manifest:
    if any(tensor.dtype != torch.uint8 for tensor in (stored, stored_checksum)) or (
        stored_checksum.numpy().tobytes() != checksum(stored).encode()
    ):
        raise CheckpointError(
            f"The tensor {MANIFEST} does not match {MANIFEST_CHECKSUM}: the checkpoint is damaged."
        )
    try:
        manifest = dict(json.loads(stored.numpy().tobytes()))
    except (ValueError, TypeError, RecursionError) as error:
        raise CheckpointError(f"The tensor {MANIFEST} is not a JSON object: {error}") from None
    check_version(manifest)
    manifest.setdefault("flags", {})
    manifest.setdefault("curve", [])
    for key, kind in _KINDS.items():
        if not isinstance(manifest.get(key), kind):
            raise CheckpointError(f"The checkpoint's manifest has no valid {key}.")
    if not all(isinstance(name, str) for name in manifest["guards"]):
        raise CheckpointError("The checkpoint's manifest has no valid guards.")
    if not all(map(_is_point, manifest["curve"])):
        raise CheckpointError("The checkpoint's manifest has no valid curve.")
    return manifest


def _is_point(point: object) -> bool:
    """Bits per block weight, bytes, and a KL."""
    if not isinstance(point, list) or len(point) != 3:
        return False
    return all(isinstance(value, int | float) and 0 < value < 1e30 for value in point)


def _guard_names(linears: Iterable[str]) -> list[str]:
    """One packed weight in each stack of blocks. Without coquant, transformers fills a missing
    weight at random, whatever the config says, but it refuses one of the wrong shape."""
    first: dict[str, str] = {}
    for linear in linears:
        stack = re.split(r"\.\d+\.", linear)[0]
        fused, _, expert = linear.rpartition(".")
        first.setdefault(stack, fused if expert.isdigit() else f"{linear}.weight")
    return list(first.values())


def _text_tensor(text: str) -> Tensor:
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)
