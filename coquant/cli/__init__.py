"""The `coquant` command. Progress goes to stderr, and results to stdout."""

import json
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout

from safetensors import SafetensorError

from coquant.cli.arguments import parser

_USER_ERRORS = (ValueError, OSError, ImportError, MemoryError, SafetensorError)


def main(argv: Sequence[str] | None = None) -> int:
    options = parser().parse_args(argv)
    options.stdout = sys.stdout  # for text that is written as it comes
    try:
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):  # libraries print, too
            warnings.simplefilter("ignore", FutureWarning)
            warnings.showwarning = _show_warning
            result, text = options.run(options)
    except _USER_ERRORS as error:
        message = re.sub(
            r"(the argument )?`?trust_remote_code=True`?", "--trust-remote-code", str(error)
        )
        print(f"coquant: error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("coquant: interrupted", file=sys.stderr)
        return 130
    if result is not None:
        print(json.dumps(result) if options.json else text)
    return 0


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"coquant: warning: {message}", file=sys.stderr)
