"""A script's opening that imports the kernels' loader alone, sparing the seconds of the rest."""

from coquant.kernels.cpu.compiler import SOURCES

IMPORT_BUILD = f"""
import sys, types
sys.modules["coquant"] = types.ModuleType("coquant")
sys.modules["coquant.kernels"] = kernels = types.ModuleType("kernels")
kernels.__path__ = [{str(SOURCES.parent)!r}]
from coquant.kernels.cpu import build
"""
