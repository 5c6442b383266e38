"""Weights, activations and KV cache at about 4.5 bits, on packed integer kernels.

quantize_(model, coquant_config(coquant.calibrate(model, texts)))
"""

from coquant import _torchao  # noqa: F401  # isort: skip

import coquant.passes as passes
from coquant.calibration.calibrate import Calibration, calibrate
from coquant.checkpoint.loading import load
from coquant.config import coquant_config
from coquant.deploy.exporting import export
from coquant.models.footprint import footprint
from coquant.runtime.compiling import compile
from coquant.tensor import SubspaceQuantizedTensor

__all__ = [
    "Calibration",
    "SubspaceQuantizedTensor",
    "calibrate",
    "compile",
    "coquant_config",
    "export",
    "footprint",
    "load",
    "passes",
]
