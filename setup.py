"""Lists the packages, and puts the CPU kernels in the wheel. pyproject.toml has the rest.

The kernels use neither Python's ABI nor torch's C++ one, so the wheel depends only on the platform.
"""

import os
import runpy
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Distribution, find_packages, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_py import build_py

KERNELS = Path("coquant/kernels/cpu")
compiler = runpy.run_path(str(KERNELS / "compiler.py"))


class BuildWithKernels(build_py):
    def run(self) -> None:
        super().run()
        if self.editable_mode:  # its sources change, so it builds on first use
            return
        for outdated in Path(self.build_lib, KERNELS).glob("*.so"):
            outdated.unlink()
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(self.add_library, compiler["platform_targets"]()))

    def add_library(self, target: str) -> None:
        library = Path(self.build_lib, KERNELS, compiler["library_name"](target))
        try:
            compiler["compile_library"](target, library)
        except compiler["BuildError"] as error:
            if os.environ.get("COQUANT_REQUIRE_KERNELS") == "1":
                raise
            self.warn(f"this wheel will have no {target} kernels: {error}")


class PlatformWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


class WithBinaries(Distribution):
    def has_ext_modules(self) -> bool:
        return True


setup(
    packages=[*find_packages(include=["coquant*"]), "coquant.passes"],
    distclass=WithBinaries,
    cmdclass={"build_py": BuildWithKernels, "bdist_wheel": PlatformWheel},
)
