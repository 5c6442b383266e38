"""Imports of optional dependencies."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {error.name}, from coquant's {extra!r} extra: in the checkout, run "
            f"pip install '.[{extra}]'."
        ) from None
