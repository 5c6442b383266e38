"""Imports torchao before anything else does. On a CPU build of torch it logs that its CUDA
libraries failed to load, which is harmless but reads like our failure."""

import logging
import warnings

_before = logging.root.manager.disable
logging.disable(logging.WARNING)
# Unless its installer compiled it, Python also warns of the escapes in its docstrings.
warnings.filterwarnings("ignore", ".*invalid escape sequence", SyntaxWarning)
_filter = warnings.filters[0]
try:
    import torchao.prototype.mx_formats  # transformers imports it later
    import torchao.quantization  # noqa: F401
finally:
    logging.disable(_before)
    warnings.filters.remove(_filter)  # type: ignore[attr-defined]
