"""The operators: their PyTorch reference, C++ kernels for the CPU, and Triton kernels for CUDA."""

from coquant.kernels.cpu.build import backend
from coquant.kernels.operators import ops

__all__ = ["backend", "ops"]
