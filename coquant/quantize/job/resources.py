"""Estimates memory and disk before a run, so that it fails in a second and not after hours."""

import shutil
from pathlib import Path
from typing import NamedTuple

from coquant.quantize.budget.sensitivity import curvature_rank
from coquant.quantize.capture.hidden import MEMORY_LIMIT
from coquant.quantize.loop import Loop
from coquant.structure.parts import Structure
from coquant.system.free_memory import available_gpu_memory, available_memory


class Needs(NamedTuple):
    memory: int  # on the device that solves
    disk: int


def solving_memory(structure: Structure) -> int:
    """A block's float32 copy, its moments, and five more matrices for its widest site."""
    return max(
        4 * sum(site.width * (site.outputs + site.width) for site in block.sites)
        + 20 * max((site.width for site in block.sites), default=0) ** 2
        for block in structure.blocks
    )


def estimate(quantizer: Loop, streaming: bool) -> Needs:
    structure, recipe = quantizer.structure, quantizer.recipe
    memory, weights = solving_memory(structure), structure.block_weights
    tokens = sum(batch.tokens.numel() for batch in quantizer.batches if batch.tokens is not None)
    hidden = 2 * 4 * tokens * structure.sites[0].width  # a block's inputs and outputs
    ranks = (site.outputs * curvature_rank(site, recipe) for site in structure.sites)
    curvatures = 4 * sum(ranks)  # at most
    if not streaming:
        return Needs(memory, max(0, hidden - MEMORY_LIMIT) + curvatures)
    sizes = [parameter.nbytes for parameter in quantizer.model.parameters()]
    count = sum(parameter.numel() for parameter in quantizer.model.parameters())
    rest = sum(sizes) * (1 - weights / count)  # at most: the head shrinks too
    return Needs(memory, quantizer.block_bytes + int(rest) + hidden + curvatures)


def check_resources(quantizer: Loop, folder: Path, streaming: bool) -> None:
    needs, device = estimate(quantizer, streaming), quantizer.runner.device
    free = available_gpu_memory(device) if device.type == "cuda" else available_memory()
    if needs.memory > free:
        raise MemoryError(
            f"Solving one block needs about {needs.memory / 1e9:.1f} GB, and {device} has "
            f"{free / 1e9:.1f} GB free. Free some memory, or use a larger device."
        )
    files = (*folder.glob("*"), *folder.glob("checkpoint/*"))  # a copy of the source is extra
    written = sum(path.stat().st_size for path in files if path.is_file())
    if needs.disk - written > (space := shutil.disk_usage(folder).free):
        raise OSError(
            f"This run needs about {needs.disk / 1e9:.1f} GB of disk at {folder}, which has "
            f"{space / 1e9:.1f} GB free. Free some space, or use fewer samples."
        )
