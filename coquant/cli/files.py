"""Checks the output that a command names before any work, and writes a file whole."""

import os
from argparse import Namespace
from pathlib import Path

from coquant.checkpoint.contents import names_in
from coquant.checkpoint.paths import check_apart, files_of_model, is_same


def inputs_of(options: Namespace) -> list[Path]:
    """The files that a command reads, which its output must leave alone."""
    models = filter(None, (options.model, vars(options).get("against")))
    data = [Path(options.data)] if vars(options).get("data") else []
    if data and is_same(data[0], options.output):
        data += [data[0] / name for name in names_in(data[0])]
    return [*data, *(file for model in models for file in files_of_model(model))]


def check_output_folder(options: Namespace) -> None:
    if options.output.is_file():
        raise NotADirectoryError(f"{options.output} is a file; with --folder, -o needs a folder.")
    if (options.output / "config.json").exists():
        raise FileExistsError(f"{options.output} holds a checkpoint; choose another folder.")
    names = names_in(options.output)
    if names and not options.overwrite:
        raise FileExistsError(
            f"{options.output} is not empty; choose another, or pass --overwrite."
        )
    files = [options.output / name for name in names if not (options.output / name).is_dir()]
    check_apart(files, inputs_of(options))


def check_output_file(options: Namespace) -> None:
    if options.output.is_dir():
        raise IsADirectoryError(f"{options.output} is a folder; -o needs a file's name.")
    if options.output.exists() and not options.overwrite:
        raise FileExistsError(f"{options.output} exists; choose another name, or pass --overwrite.")
    check_apart([options.output], inputs_of(options))
    options.output.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(options.output.parent, os.W_OK):
        raise PermissionError(f"{options.output.parent} cannot be written to.")
