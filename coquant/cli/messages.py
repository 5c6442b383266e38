"""What a command shows of warnings and errors, its libraries' included."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from coquant._compat.loggers import IDLE_WARNINGS


def show_error(error: Exception) -> None:
    message = re.sub(
        r"(the argument )?`?trust_remote_code=True`?", "--trust-remote-code", str(error)
    )
    print(f"coquant: error: {message}", file=sys.stderr)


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
    print(f"coquant: warning: {message}", file=sys.stderr)
