"""Sending a call to its compiled kernel or to its Python reference, and guarding the calls that enter C."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from .library import Library
from .paths import active

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class KernelArgumentError(ValueError):
    """Python code was about to give a kernel arguments that it cannot use safely. This is a bug in Triptych."""


def require(condition: object, rule: str) -> None:
    """Raise `KernelArgumentError`, naming `rule`, unless `condition` is true.

    Kernels trust the sizes that they are given, so this guards memory. An `assert` would not: `python -O` removes it.
    """
    if not condition:
        raise KernelArgumentError(f"a kernel's rule was broken: {rule}")


def compiled() -> Library:
    """Return the build of the kernels that is in use, for code that runs only where there is one."""
    library = active()
    if library is None:
        raise RuntimeError("a compiled kernel was called while the Python reference is in use")
    return library


def reference_for(
    in_c: Callable[Arguments, Result],
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Decorate a Python reference, so that calls go to `in_c` whenever compiled kernels are in use.

    `in_c` is a function or method with the same arguments as the reference. It calls the kernel through `compiled()`.
    """

    def decorate(reference: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(reference)
        def dispatch(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            implementation = in_c if active() else reference
            return implementation(*arguments, **keywords)

        return dispatch

    return decorate
