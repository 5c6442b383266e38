"""Imports torchao before anything else does. On a CPU build of torch it logs that its CUDA
libraries failed to load, which is harmless but reads like our failure."""

import logging

_before = logging.root.manager.disable
logging.disable(logging.WARNING)
try:
    import torchao.prototype.mx_formats  # transformers imports it later
    import torchao.quantization  # noqa: F401
finally:
    logging.disable(_before)
