"""Writes a model for a runtime."""

import tempfile
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import nn

from coquant._compat.extras import require
from coquant._compat.pytorch import compile_ahead_of_time
from coquant.checkpoint.publishing import commit
from coquant.exports.exporting import Interface, export, in_float32

Writer = Callable[[nn.Module, Interface, Path], None]


def _pt2(model: nn.Module, interface: Interface, path: Path, lowered: bool = True) -> None:
    program = export(model, lowered=lowered, **interface._asdict())
    program.example_inputs = None  # they would be pickled
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # the paths of this machine
    with tempfile.TemporaryFile(dir=path.parent) as plain:
        torch.export.save(program, plain)
        # A lowered graph's JSON can rival the weights, and torch stores it uncompressed.
        with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w") as target:
            for name in source.namelist():
                method = zipfile.ZIP_DEFLATED if name.endswith(".json") else zipfile.ZIP_STORED
                target.writestr(name, source.read(name), method)


def _aoti(model: nn.Module, interface: Interface, path: Path) -> None:
    compile_ahead_of_time(export(model, **interface._asdict()), str(path))


def _onnx(model: nn.Module, interface: Interface, path: Path) -> None:
    require("coquant.exports.portable.onnx_file", "onnx").write_onnx(model, interface, path)


def _executorch(model: nn.Module, interface: Interface, path: Path) -> None:
    require("coquant.exports.portable.executorch_file", "executorch").write_executorch(
        model, interface, path
    )


class Target(NamedTuple):
    ending: str  # of its files, on which some writers insist
    write: Writer
    write_with_operators: Writer | None = None
    is_float32: bool = False  # its runtime has no half-precision arithmetic on the CPU
    planned_length: int | None = None  # it plans its memory ahead: for this, and a batch of one


TARGETS = {
    "pt2": Target(".pt2", _pt2, partial(_pt2, lowered=False)),
    "aoti": Target(".pt2", _aoti, _aoti),
    "onnx": Target(".onnx", _onnx, is_float32=True),
    "executorch": Target(".pte", _executorch, is_float32=True, planned_length=1024),
}


def write_program(
    model: nn.Module,
    path: Path,
    target: str,
    *,
    cache: bool = False,
    keep_operators: bool = False,
    max_length: int | None = None,
) -> None:
    """AOTInductor always calls our kernels, and a `.pt2` does with `keep_operators`."""
    chosen = TARGETS[target]
    write = chosen.write_with_operators if keep_operators else chosen.write
    if write is None:
        raise ValueError(f"{target} cannot run coquant's operators; drop --keep-operators.")
    planned = chosen.planned_length
    interface = Interface(cache, max_length or planned, batch_size=1 if planned else None)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".coquant-") as folder:
        written = Path(folder) / (path.name.removesuffix(chosen.ending) + chosen.ending)
        write(in_float32(model) if chosen.is_float32 else model, interface, written)
        replaces = path.exists()
        weights = set(Path(folder).iterdir()) - {written}  # ONNX's, past 2 GB
        for file in weights:
            commit(file, path.parent / file.name)
        commit(written, path)
        if target == "onnx" and replaces and not weights:
            path.with_name(f"{written.name}.data").unlink(missing_ok=True)
