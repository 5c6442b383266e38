"""What every launch needs: the kind of GPU, a short list of tiles to try, and checked operands."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
import triton
from torch import Tensor, nn
from torch.fx.experimental.symbolic_shapes import guard_or_false
from torch.library import wrap_triton

from coquant._compat.pytorch import check_shape

Grid = tuple[int, ...] | Callable[[dict[str, int]], tuple[int, ...]]


class Architecture(NamedTuple):
    ptx: bool  # NVIDIA's byte instructions are there
    cores: bool  # Triton reaches its tensor cores, which it does not on Turing
    warp: int


class Tile(NamedTuple):
    """One way to share out a kernel's work. Each kernel says what its three sizes count."""

    m: int
    n: int
    k: int
    threads: int
    stages: int


def target_of(device: torch.device) -> Architecture:
    if device.type != "cuda" or triton.knobs.runtime.interpret:
        return Architecture(ptx=False, cores=True, warp=32)
    gpu = torch.cuda.get_device_properties(device)
    is_amd = torch.version.hip is not None
    return Architecture(ptx=not is_amd, cores=is_amd or gpu.major >= 8, warp=gpu.warp_size)


@functools.cache
def tuned(
    kernel: triton.JITFunction, tiles: tuple[Tile, ...], key: tuple[str, ...], warp: int
) -> triton.KernelInterface:
    """Times the tiles once for each value of the arguments in `key`, and keeps the result on disk.
    No key holds a length, so a warm model never times anything again."""
    configs = []
    for tile in tiles:
        sizes = {"BLOCK_M": tile.m, "BLOCK_N": tile.n, "BLOCK_K": tile.k, "THREADS": tile.threads}
        taken = {name: size for name, size in sizes.items() if name in kernel.arg_names}
        configs.append(triton.Config(taken, tile.threads // warp, tile.stages))
    return triton.autotune(configs, list(key), cache_results=True)(kernel)


def launch(
    kernel: triton.JITFunction,
    tiles: tuple[Tile, ...],
    grid: Grid,
    *operands: Tensor | float | None,
    key: tuple[str, ...] = (),
    **named: Tensor | float | None,
) -> None:
    """Triton launches on the current device, whichever one its operands are on."""
    tensors = [operand for operand in (*operands, *named.values()) if isinstance(operand, Tensor)]
    devices = {tensor.device for tensor in tensors}
    if len(devices) > 1:
        names = " and ".join(sorted(map(str, devices)))
        raise RuntimeError(f"coquant: an operator's tensors must be on one device, not on {names}")
    device = devices.pop()
    with torch.cuda.device(device if device.type == "cuda" else -1):
        chosen = tuned(kernel, tiles, key, target_of(device).warp)
        is_traced = any(type(tensor) not in (Tensor, nn.Parameter) for tensor in tensors)
        (wrap_triton(chosen) if is_traced else chosen)[grid](*operands, **named)


def blocks(size: int, block: int) -> int:
    """`triton.cdiv` would take a symbolic size for a constant."""
    return (size + block - 1) // block


def at_most(size: int, limit: int) -> bool:
    """False for a traced size that depends on values, as an expert's tokens do."""
    return guard_or_false(size <= limit)


def alignment(*offsets: int) -> int:
    """How many bytes may be loaded at once. A kernel gets its offsets in this unit."""
    return next(unit for unit in (16, 8, 4, 1) if all(n % unit == 0 for n in offsets))


def check(tensor: Tensor, name: str, dtype: torch.dtype | None, *shape: int) -> None:
    """With no `dtype`, any float will do."""
    if not (tensor.is_floating_point() if dtype is None else tensor.dtype == dtype):
        raise RuntimeError(f"coquant: {name} must be {dtype or 'a float'}, not {tensor.dtype}")
    check_shape(tensor.dim() == len(shape), lambda: f"coquant: {name} must have shape {shape}")
    for found, wanted in zip(tensor.shape, shape, strict=True):
        check_shape(found == wanted, lambda: f"coquant: {name} must have shape {shape}")


def dense(
    tensor: Tensor | None, name: str, dtype: torch.dtype | None, *shape: int
) -> Tensor | None:
    """Checked and contiguous. Bytes are read 16 at a time, and start at such a multiple."""
    if tensor is None:
        return None
    check(tensor, name, dtype, *shape)
    tensor = tensor.contiguous()
    return tensor.clone() if tensor.itemsize == 1 and tensor.storage_offset() % 16 else tensor
