"""What a command shows of warnings and errors, its libraries' included."""

import logging
import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from safetensors import SafetensorError

from coquant._compat.loggers import IDLE_WARNINGS

TRACEBACK = "COQUANT_TRACEBACK"
_EXPECTED = (ValueError, OSError, ImportError, MemoryError, SafetensorError, torch.OutOfMemoryError)
# The library's advice names Python's keywords. A user of the commands needs the flags.
_FLAGS = {
    r"(the argument )?`?trust_remote_code=True`?": "--trust-remote-code",
    r"\bkv_cache=False": "--no-kv-cache",
    r"\bhead_bits=None": "--head-bits none",
    r"\b(bits|size|kl|samples)=(?=\d)": r"--\1 ",
    r"\bseq_len=(?=\d)": "--seq-len ",
    r"\bpass calibration data\b": "pass --data",
    r"\bpass tokenizer=, or token ids": "save one into its folder",
    r",? or None for the model's own": ", or leave --data out for the model's own",
}


def show_error(error: BaseException) -> None:
    """One message, whatever has failed."""
    if os.environ.get(TRACEBACK):
        traceback.print_exception(error)
    lines = [_describe(error), *getattr(error, "__notes__", ())]
    print("coquant:", _with_flags("\n".join(lines)), file=sys.stderr)


def _describe(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if isinstance(error, _EXPECTED):
        return f"error: {str(error) or type(error).__name__}"
    if isinstance(error.__context__, OSError):  # torch hides a full disk behind its own error
        return f"error: {error.__context__}"
    return (
        f"error: {type(error).__name__}: {error}\nIf this looks like a bug, report it with the "
        f"output of `coquant doctor`, and of this command under {TRACEBACK}=1."
    )


def _with_flags(message: str) -> str:
    for keyword, flag in _FLAGS.items():
        message = re.sub(keyword, flag, message)
    return message


@contextmanager
def useful_warnings() -> Iterator[None]:
    """Inside the block, drops those about how we call a library, which the user cannot change."""
    with warnings.catch_warnings(), ExitStack() as filters:
        warnings.simplefilter("ignore", FutureWarning)
        warnings.showwarning = _show_warning
        for name, openings in IDLE_WARNINGS.items():
            logger, keeps = logging.getLogger(name), partial(_is_useful, openings)
            logger.addFilter(keeps)
            filters.callback(logger.removeFilter, keeps)
        yield


def _is_useful(openings: tuple[str, ...], record: logging.LogRecord) -> bool:
    return not str(record.msg).startswith(openings)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"coquant: warning: {_with_flags(str(message))}", file=sys.stderr)
