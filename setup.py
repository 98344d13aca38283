"""The one part of the build that pyproject.toml cannot describe: compiling the kernels."""

import runpy
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext


class BuildKernels(build_ext):
    def run(self) -> None:
        package = Path("kernels") if self.editable_mode or self.inplace else Path(self.build_lib, "triptych", "kernels")
        runpy.run_path(str(Path("kernels", "build.py").absolute()))["build_if_possible"](package / "built")


class WithKernels(Distribution):
    def has_ext_modules(self) -> bool:
        return True


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        """The kernels are plain libraries, which use nothing of Python's."""
        return "py3", "none", super().get_tag()[2]


setup(distclass=WithKernels, cmdclass={"build_ext": BuildKernels, "bdist_wheel": AnyPythonWheel})
