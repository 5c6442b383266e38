"""The `coquant` command. Progress goes to stderr, and results to stdout."""

import argparse
import json
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout

from coquant.cli import doctor, exporting, judging, planning, quantizing, talking
from coquant.cli.arguments import Commands, parse
from coquant.cli.messages import show_error, useful_warnings


def parser() -> argparse.ArgumentParser:
    commands = Commands()
    for module in (quantizing, planning, talking, judging, exporting, doctor):
        module.declare(commands)
    return commands.parser


def main(argv: Sequence[str] | None = None) -> int:
    options = parse(parser(), sys.argv[1:] if argv is None else argv)
    options.stdout = sys.stdout  # for text that is written as it comes
    try:
        with useful_warnings(), redirect_stdout(sys.stderr):  # libraries print, too
            result, text = options.run(options)
    except (Exception, KeyboardInterrupt) as error:
        show_error(error)
        return 130 if isinstance(error, KeyboardInterrupt) else 2
    if result is not None:
        print(json.dumps(result) if options.json else text)
    return 1 if result and result.get("failed") else 0
