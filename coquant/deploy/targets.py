"""Writes an exported program for a runtime."""

import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn
from torch.export import ExportedProgram

from coquant.checkpoint.publishing import commit
from coquant.deploy.exporting import export
from coquant.extras import require
from coquant.internals import compile_ahead_of_time

EXECUTORCH_LENGTH = 1024  # it plans its memory ahead, for the longest input


def _pt2(program: ExportedProgram, path: Path) -> None:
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


def _aoti(program: ExportedProgram, path: Path) -> None:
    compile_ahead_of_time(program, str(path))


def _onnx(program: ExportedProgram, path: Path) -> None:
    # The optimizer would fold the unpacking, and so store float weights.
    model = torch.onnx.export(program, optimize=False, verbose=False)
    assert model is not None
    for node in model.model.graph:
        node.metadata_props.clear()  # stack traces, which outweigh a small model
        for output in node.outputs:
            output.metadata_props.clear()
    model.save(path)


def _executorch(program: ExportedProgram, path: Path) -> None:
    with path.open("wb") as file:
        require("executorch.exir", "executorch").to_edge(program).to_executorch().write_to_file(
            file
        )


# The writer, the file ending that it insists on, and what it needs installed.
TARGETS: dict[str, tuple[Callable[[ExportedProgram, Path], None], str, tuple[str, str] | None]] = {
    "pt2": (_pt2, ".pt2", None),
    "aoti": (_aoti, ".pt2", None),
    "onnx": (_onnx, "", ("onnxscript", "onnx")),
    "executorch": (_executorch, "", ("executorch", "executorch")),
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
    write, ending, needs = TARGETS[target]
    if needs:
        require(*needs)
    if keep_operators and needs:
        raise ValueError(f"{target} cannot run coquant's operators; drop --keep-operators.")
    bounded = target == "executorch"
    program = export(
        model,
        cache=cache,
        lowered=not keep_operators and target != "aoti",
        max_length=max_length or (EXECUTORCH_LENGTH if bounded else None),
        batch_size=1 if bounded else None,
    )
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".coquant-") as folder:
        written = Path(folder) / (path.name + ending)
        write(program, written)
        for companion in set(Path(folder).iterdir()) - {written}:  # ONNX weights, past 2 GB
            commit(companion, path.parent / companion.name)
        commit(written, path)
