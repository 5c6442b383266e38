"""Turns weights that were published in FP8 or MXFP4 into floats, one block in memory at a time.

A weight is its codes times a grid of scales, each of which covers the whole tensor, a row or a
tile. MXFP4 has two codes in a byte, and a power of two as the scale of every 32 inputs.
"""

import copy
import re
import shutil
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedConfig

from coquant.checkpoint.contents import settings_in
from coquant.checkpoint.saving import write_index, write_shard
from coquant.checkpoint.unused import stored_tensors

_METHODS = ("fp8", "mxfp8", "mxfp4", "fbgemm_fp8", "modelopt", "compressed-tensors", "quark")
_FP4_MAGNITUDES = (0, 0.5, 1, 1.5, 2, 3, 4, 6)  # the fourth bit is the sign
_MX_GROUP = 32
_USUAL_TILE = (128, 128)
_WIDE = (torch.bfloat16, torch.float16, torch.float32)

Tensors = Mapping[str, Tensor]


def quantization_of(config: PreTrainedConfig) -> dict[str, Any]:
    """What the config says of how its weights were quantized."""
    owners = (config, config.get_text_config())
    return next(filter(None, (getattr(owner, "quantization_config", None) for owner in owners)), {})


def may_be_narrow(config: PreTrainedConfig) -> bool:
    """Not if the config names another method, or transforms that have to run with the weights."""
    settings = quantization_of(config)
    known = settings.get("quant_method") in _METHODS and not settings.get("transform_config")
    return known or not settings


def is_narrow(folder: Path, config: PreTrainedConfig) -> bool:
    """Whether the weights are in FP8 or MXFP4. Only the tensors tell: a config need not."""
    return may_be_narrow(config) and bool(_narrow(stored_tensors(folder)))


def widen_config(config: PreTrainedConfig) -> PreTrainedConfig:
    config = copy.deepcopy(config)
    config.dtype = config.dtype if config.dtype in _WIDE else torch.bfloat16
    vars(config).pop("transformers_weights", None)
    for owner in (config, config.get_text_config()):
        vars(owner).pop("quantization_config", None)
    return config


def write_widened(folder: Path, config: PreTrainedConfig, target: Path) -> None:
    """Writes the float weights of `folder` into `target`, a shard for each block."""
    tensors, dtype = stored_tensors(folder), widen_config(config).dtype
    narrow, tile = _narrow(tensors), _declared_tile(folder, config)
    _check_scales(narrow)
    _check_space(tensors, narrow, dtype, target)
    names = sorted(tensors.keys() - set(narrow.values()))
    files: dict[str, str] = {}
    del tensors  # each block maps the files anew, so that what was read is released
    for index, (_, block) in enumerate(groupby(names, _block_of)):
        floats = dict(_widened(stored_tensors(folder), list(block), narrow, tile, dtype))
        write_shard(floats, target / (file := f"widened-{index}.safetensors"))
        files |= dict.fromkeys(floats, file)
    write_index(target, files)


def _block_of(name: str) -> str:
    return match[0] if (match := re.match(r".*?\.\d+\.", name)) else name


def _narrow(tensors: Tensors) -> dict[str, str | None]:
    """The name of each tensor of codes, and of its scales. Plain FP8 has none."""
    scales = {name: _scales_of(name, tensors) for name in tensors}
    found = {}
    for name in tensors.keys() - scales.values():
        codes, scales_name = tensors[name], scales[name]
        is_fp8 = codes.is_floating_point() and codes.itemsize == 1 and "scale" not in name[-12:]
        if is_fp8 or (scales_name is not None and _is_mxfp4(codes, tensors[scales_name])):
            found[name] = scales_name
    return found


def _scales_of(name: str, tensors: Tensors) -> str | None:
    if tensors[name].itemsize > 1:
        return None
    stem, layer = name.removesuffix("_blocks").removesuffix("_packed"), name.rpartition(".")[0]
    spellings = [f"{stem}_scale", f"{stem}_scale_inv", f"{stem}_scales"]
    if name.endswith(".weight"):
        spellings += [f"{layer}.scale", f"{layer}.scale_weight", f"{layer}.qscale_weight"]
    return next((spelling for spelling in spellings if spelling in tensors), None)


def _is_mxfp4(codes: Tensor, scales: Tensor) -> bool:
    packed = codes.dtype in (torch.uint8, torch.int8, torch.float4_e2m1fn_x2)
    exponents = scales.dtype in (torch.uint8, torch.float8_e8m0fnu)
    return packed and exponents and 2 * codes.numel() == _MX_GROUP * scales.numel()


def _check_scales(narrow: Mapping[str, str | None]) -> None:
    bare = [name for name, scales in narrow.items() if scales is None]
    if 0 < len(bare) < len(narrow):
        raise ValueError(f"The model's FP8 weights have scales, but {min(bare)} has none.")


def _check_space(
    tensors: Tensors, narrow: Mapping[str, str | None], dtype: torch.dtype, target: Path
) -> None:
    needed = sum(tensor.nbytes for name, tensor in tensors.items() if name not in narrow)
    for name, scales in narrow.items():
        per_byte = 2 if scales and _is_mxfp4(tensors[name], tensors[scales]) else 1
        needed += per_byte * tensors[name].numel() * dtype.itemsize
    if needed > (free := shutil.disk_usage(target).free):
        raise OSError(
            f"The dequantized weights need {needed / 1e9:.1f} GB of disk at {target.parent}, which "
            f"has {free / 1e9:.1f} GB free."
        )


def _declared_tile(folder: Path, config: PreTrainedConfig) -> tuple[int, ...]:
    """The outputs and inputs that share a scale. The last tile may be cut short."""
    settings = quantization_of(config) or settings_in(folder / "hf_quant_config.json")
    groups = (settings.get("config_groups") or {}).values()
    tiles = [(group.get("weights") or {}).get("block_structure") for group in groups]
    return tuple(next(filter(None, [settings.get("weight_block_size"), *tiles]), _USUAL_TILE))


def _widened(
    tensors: Tensors,
    names: list[str],
    narrow: Mapping[str, str | None],
    tile: tuple[int, ...],
    dtype: torch.dtype,
) -> Iterator[tuple[str, Tensor]]:
    for name in names:
        codes = tensors[name]
        if (scales_name := narrow.get(name)) is None:
            yield name, codes.to(dtype) if name in narrow else codes
        elif name.endswith("_blocks"):  # gpt-oss: [experts, outputs, groups, 16], used transposed
            weight = _dequantize(name, codes.flatten(-2), tensors[scales_name], tile, dtype)
            yield name.removesuffix("_blocks"), weight.mT
        else:
            yield (
                name.removesuffix("_packed"),
                _dequantize(name, codes, tensors[scales_name], tile, dtype),
            )


def _dequantize(
    name: str, codes: Tensor, scales: Tensor, tile: tuple[int, ...], dtype: torch.dtype
) -> Tensor:
    if codes.dim() > 2 and scales.numel() > 1:  # one expert at a time
        _check_grid(name, codes, scales, len(scales) == len(codes))
        experts = zip(codes, scales, strict=True)
        return torch.stack([_dequantize(name, *expert, tile, dtype) for expert in experts])
    values = _fp4_values(codes) if _is_mxfp4(codes, scales) else codes.float()
    factors = (scales.float() - 127).exp2() if scales.dtype == torch.uint8 else scales.float()
    if factors.numel() > 1:
        factors = _spread(name, factors if factors.dim() == 2 else factors[:, None], values, tile)
    return (values * factors).to(dtype).view(values.shape)


def _fp4_values(codes: Tensor) -> Tensor:
    """The low half of a byte comes first."""
    table = torch.tensor([*_FP4_MAGNITUDES, *(-value for value in _FP4_MAGNITUDES)])
    pairs = codes.view(torch.uint8).int()
    return table[torch.stack([pairs & 15, pairs >> 4], -1).flatten(-2)]


def _spread(name: str, grid: Tensor, values: Tensor, tile: tuple[int, ...]) -> Tensor:
    """The scale of each value."""
    _check_grid(name, values, grid, grid.dim() == values.dim() == 2)
    sizes = list(zip(values.shape, grid.shape, strict=True))
    if any(-(-size // side) != count for (size, count), side in zip(sizes, tile, strict=True)):
        _check_grid(name, values, grid, not any(size % count for size, count in sizes))
        tile = tuple(size // count for size, count in sizes)
    rows, columns = (torch.arange(n) // side for n, side in zip(values.shape, tile, strict=True))
    return grid[rows][:, columns]


def _check_grid(name: str, values: Tensor, scales: Tensor, fits: bool) -> None:
    if not fits:
        raise ValueError(
            f"{name}, of shape {list(values.shape)}, has scales of shape {list(scales.shape)} that "
            "do not cover it in any known way. Start from the model's float weights."
        )
