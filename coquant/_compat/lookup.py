"""Finds a private name. If one has moved, a `Speedup` is left out with one warning, and any other
use raises an error that names what is missing."""

import functools
import pkgutil
import warnings
from collections.abc import Callable
from importlib import metadata
from typing import Any, NoReturn

WAY_OUT = "Upgrade coquant, or install a release that its docs/install.md lists as tested."


def lack(path: str) -> str:
    package = path.partition(":")[0].partition(".")[0]
    return f"{package} {metadata.version(package)} has no {path.replace(':', '.')}"


def _find(path: str) -> Any:
    """`module:attribute`, or None."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return None


@functools.cache
def private(path: str) -> Any:
    """`module:attribute` or, if it has moved, a function that says so."""

    def missing(*_: object, **__: object) -> NoReturn:
        raise RuntimeError(f"coquant cannot do this, because {lack(path)}. {WAY_OUT}")

    found = _find(path)
    return missing if found is None else found


class Speedup:
    """Something that only saves time, and the private names that it needs. `find_fault` says why
    they do not work, if they are there but do not."""

    def __init__(self, otherwise: str, find_fault: Callable[[], str | None] = lambda: None) -> None:
        self.otherwise, self.find_fault = otherwise, find_fault
        self.paths: list[str] = []

    def needs(self, path: str) -> str:
        self.paths.append(path)
        return path

    @functools.cached_property
    def is_available(self) -> bool:
        missing = [path for path in self.paths if _find(path) is None]
        fault = f"{lack(missing[0])}. {WAY_OUT}" if missing else self.find_fault()
        if fault:
            warnings.warn(f"{self.otherwise}, which is slower, because {fault}", stacklevel=3)
        return not fault
