"""What the Triton kernels compile to, at Llama-3-8B's shapes. It needs no GPU.

    python -m bench.gpu.machine_code [--gpus sm_80 ...] [--widths 4:8 ...] [--every]

These are static counts, not speeds.
"""

import argparse
import datetime
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import triton

from bench.gpu import launches
from bench.gpu.disassembly import Listing, read
from bench.gpu.launches import GPUS, HEAD_WIDTH, compiled
from bench.lib.common import publish, table
from bench.lib.provenance import COMMIT
from coquant.kernels.triton.launching import Tile

WIDTHS = ["4:8", "3:5", "2:6"]  # low and high: every stored width once
METHOD = """\
**Static counts from the machine code, not speeds: no GPU has run these kernels.**
Triton {version}; commit {commit}; {date}.

The shapes are Llama-3-8B's, in bf16, with an eighth of the inputs high; all
its linears compile to the same code. A row is one launch. Without `--every` it has the first of
the tuner's one or two tiles: tokens × outputs for a product, readers × cached tokens for
attention, and then the threads. Spills are the bytes of stack or scratch that a thread needs.
Loads are the widths of all the instructions that fetch weights or cached codes (on NVIDIA, read
from the PTX). The last column is the inner loop's instructions over the weights or cached
values that it covers, for one thread: of the low codes, and then of the high ones. It includes
the products for all of the tile's tokens."""

Job = tuple[str, Callable[[], None], tuple[int, ...]]  # and the bits of each inner loop's weights


def jobs(gpu: str, widths: list[tuple[int, int]], every: bool) -> Iterator[Job]:
    has_cores = gpu != "sm_75"  # otherwise more tokens get the same kernel as four
    for tokens in (1, 512):
        yield f"fp16 product, {tokens}", partial(launches.half_product, tokens), (16,)
    for tokens in (1, 4, 16, 512) if has_cores else (1, 4):
        for bits in widths if every or tokens in (1, 512) else widths[:1]:
            name = f"product {bits[0]}:{bits[1]}, {tokens}"
            yield name, partial(launches.product, tokens, *bits), bits
            yield f"trellis {name}", partial(launches.product, tokens, *bits, trellis=True), ()
    for queries in (1, 2001):
        for masked in (False, True) if every else (queries == 1,):
            name = f"attention{', masked' * masked}, {queries}"
            yield name, partial(launches.attention, queries, masked), ()
    yield "experts, 1", partial(launches.routed, every), ()
    yield "quantizer, 512", partial(launches.quantizer, 512, True), ()
    if every:
        yield "quantizer with no reflector, 1", partial(launches.quantizer, 1, False), ()
    yield "cache packing, 1", launches.pack_cache, ()


def per_weight(name: str, tile: Tile, listing: Listing, bits: tuple[int, ...]) -> list[float]:
    loops = listing.inner_loops()
    if name == "attention":
        return [len(loop) * tile.threads / (2 * tile.n * HEAD_WIDTH) for loop in loops]
    if not bits or not loops:  # Triton 3.7 does not tell NVIDIA's assembler which loads these are
        return []
    loaded = (8 * sum(step.weight_bytes for step in loop) for loop in loops)
    return [len(loop) * b / size for loop, b, size in zip(loops, bits, loaded, strict=True)]


def rows(gpu: str, widths: list[tuple[int, int]], every: bool) -> Iterator[dict[str, Any]]:
    seen = set()
    for job, run, bits in jobs(gpu, widths, every):
        for tile, code in compiled(gpu, run, every):
            if code.hash in seen:
                continue
            seen.add(code.hash)
            name, listing = code.name.removesuffix("_kernel"), read(code)
            counts = per_weight(name, tile, listing, bits)
            yield {
                "operator, tokens": job,
                "kernel": name,
                "tile": f"{tile.m}×{tile.n}, {tile.threads}" if tile.n else tile.threads,
                "registers": listing.registers,
                "spills, B": listing.spilled_bytes,
                "shared, KB": f"{listing.shared_bytes / 1024:.1f}",
                "loads, B": ", ".join(map(str, sorted(listing.weight_loads))),
                "instructions per weight": ", ".join(f"{count:.1f}" for count in counts),
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gpus", nargs="+", choices=GPUS, default=list(GPUS))
    parser.add_argument("--widths", nargs="+", default=WIDTHS, metavar="LOW:HIGH")
    parser.add_argument("--every", action="store_true", help="tile, and attention with any mask")
    options = parser.parse_args()
    widths = [(int(low), int(high)) for low, high in (pair.split(":") for pair in options.widths)]
    method = METHOD.format(version=triton.__version__, commit=COMMIT, date=datetime.date.today())
    paragraphs = ["# The Triton kernels' machine code", method]
    for gpu in options.gpus:
        paragraphs += f"## {gpu}", table(list(rows(gpu, widths, options.every)))
    if options.gpus == list(GPUS) and options.widths == WIDTHS and not options.every:
        publish("machine-code", *paragraphs)
    else:
        print(*paragraphs, sep="\n\n")


if __name__ == "__main__":
    main()
