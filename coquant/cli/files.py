"""Checks the output that a command names before any work, and writes a file whole."""

import os
from argparse import Namespace
from pathlib import Path

from coquant.checkpoint.publishing import commit


def check_output_folder(options: Namespace) -> None:
    if options.output.is_file():
        raise NotADirectoryError(f"{options.output} is a file; with --folder, -o needs a folder.")
    if (options.output / "config.json").exists():
        raise FileExistsError(f"{options.output} holds a checkpoint; choose another folder.")
    if options.output.exists() and any(options.output.iterdir()) and not options.overwrite:
        raise FileExistsError(
            f"{options.output} is not empty; choose another, or pass --overwrite."
        )


def check_output_file(options: Namespace) -> None:
    if options.output.is_dir():
        raise IsADirectoryError(f"{options.output} is a folder; -o needs a file's name.")
    if options.output.exists() and not options.overwrite:
        raise FileExistsError(f"{options.output} exists; choose another name, or pass --overwrite.")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(options.output.parent, os.W_OK):
        raise PermissionError(f"{options.output.parent} cannot be written to.")


def write_whole(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(content)
    commit(partial, path)
