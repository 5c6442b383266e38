"""Weights, activations and KV cache at about 4.5 bits, on packed integer kernels.

quantize_(model, coquant_config(coquant.calibrate(model, texts)))
"""

from coquant._compat import quiet_torchao  # noqa: F401  # isort: skip

import coquant.passes as passes
from coquant.exports.exporting import export
from coquant.gguf.job import quantize_gguf
from coquant.integrations.loading import load
from coquant.integrations.quantizing import QuantizationConfig
from coquant.integrations.torchao_config import coquant_config
from coquant.models.footprint import footprint
from coquant.quantize.calibration import Calibration, calibrate
from coquant.runtime.compiling import compile
from coquant.tensor import SubspaceQuantizedTensor

__all__ = [
    "Calibration",
    "QuantizationConfig",
    "SubspaceQuantizedTensor",
    "calibrate",
    "compile",
    "coquant_config",
    "export",
    "footprint",
    "load",
    "passes",
    "quantize_gguf",
]
