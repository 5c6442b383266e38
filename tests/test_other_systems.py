"""What macOS and Windows lack, taken away with mocks. Neither system has run these."""

import ctypes
import errno
import os
import shutil
from pathlib import Path

import pytest
import torch

import coquant
from coquant.checkpoint.publishing import flush
from coquant.cli import main
from coquant.kernels.cpu import build
from helpers import logits, python

UNIX_FUNCTIONS = ("getuid", "geteuid", "statvfs", "sched_getaffinity", "fork", "fchmod")
IMPORT = f"""
import builtins, os, sys
load = builtins.__import__

def without_unix(name, scope=None, *args, **options):
    # Other libraries ask which system this is, and rightly find Linux.
    ours = (scope or {{}}).get("__name__", "").startswith("coquant")
    if ours and name in ("fcntl", "resource", "pwd", "grp", "termios", "posix", "readline"):
        raise ModuleNotFoundError(name)
    return load(name, scope, *args, **options)

import torchao.quantization, transformers.modeling_utils
builtins.__import__ = without_unix
for name in {UNIX_FUNCTIONS}:
    vars(os).pop(name, None)
import coquant.cli
sys.exit(coquant.cli.main(["doctor"]))
"""


def raising(error):
    def fail(*args, **options):
        raise error

    return fail


@pytest.fixture(params=["macOS", "Windows"])
def system(request, monkeypatch):
    build.backend()
    read, opened, fsync, modes = Path.read_text, os.open, os.fsync, {}

    def without_proc(path, *args, **options):
        if path.parts[1:2] in (("proc",), ("sys",)):
            raise FileNotFoundError(path)
        return read(path, *args, **options)

    def open_no_folder(path, flags, *args, **options):
        if os.path.isdir(path):
            raise PermissionError(errno.EACCES, "Permission denied")
        modes[descriptor := opened(path, flags, *args, **options)] = flags
        return descriptor

    def sync_only_writers(descriptor):
        if modes.get(descriptor) == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")
        fsync(descriptor)

    monkeypatch.setattr(Path, "read_text", without_proc)
    monkeypatch.setattr("platform.libc_ver", lambda: ("", ""))
    monkeypatch.setattr(ctypes, "CDLL", lambda _: object())  # with no renameat2
    if request.param == "Windows":
        monkeypatch.setattr(ctypes, "CDLL", raising(TypeError("None is not a library")))
        monkeypatch.setattr(os, "open", open_no_folder)
        monkeypatch.setattr(os, "fsync", sync_only_writers)
        monkeypatch.setattr(os, "link", raising(NotImplementedError("follow_symlinks")))
        monkeypatch.setattr(Path, "is_mount", raising(NotImplementedError()))
        monkeypatch.setattr("shutil._use_fd_functions", False, raising=False)
        usage = shutil.disk_usage(".")  # which Windows has its own way to find
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
        for name in UNIX_FUNCTIONS:
            monkeypatch.delattr(os, name, raising=False)


def test_saving_and_saving_again(packed_llama, tmp_path, system):
    folder = tmp_path / "model"
    packed_llama.save_pretrained(folder, max_shard_size=30_000)
    packed_llama.save_pretrained(folder)
    (folder / "notes.txt").write_text("Mine.")
    packed_llama.save_pretrained(folder)
    assert torch.equal(logits(coquant.load(folder)), logits(packed_llama))
    assert [path.name for path in folder.glob("model*")] == ["model.safetensors"]
    assert (folder / "notes.txt").read_text() == "Mine." and list(tmp_path.iterdir()) == [folder]


def test_the_quantize_command(float_folder, tmp_path, system):
    data = ["--data", str(float_folder.parent / "data.txt"), "--samples", "1", "--recipe", "rtn"]
    assert main(["quantize", str(float_folder), "-o", str(tmp_path), *data]) == 0
    assert main(["verify", str(tmp_path)]) == 0 and not list(tmp_path.parent.glob(".*.partial"))


def test_a_folder_that_cannot_be_synced_is_no_error_but_a_failing_disk_is(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", raising(OSError(errno.EINVAL, "Invalid argument")))
    flush(tmp_path)
    monkeypatch.setattr(os, "fsync", raising(OSError(errno.EIO, "Input/output error")))
    with pytest.raises(OSError, match="Input/output"):
        flush(tmp_path)


def test_import_and_the_search_for_kernels(tmp_path):
    settings = {"COQUANT_CACHE": __file__, "TMPDIR": tmp_path, "COQUANT_KERNELS": ""}
    assert "the C++ kernels do not run" in python("-c", IMPORT, CXX="missing", **settings).stdout
