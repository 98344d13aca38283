"""The compiled inner loops, and the choice among their builds.

Each kernel has a reference in numpy that defines its result. A decorator on the reference chooses between the two:

    def _negate_in_c(values: np.ndarray) -> np.ndarray:
        kernels.require(values.ndim == 1, "the values are a vector")
        result = np.empty_like(values)
        kernels.compiled().negate(values, len(values), result)
        return result

    @kernels.reference_for(_negate_in_c)
    def negate(values: np.ndarray) -> np.ndarray:
        return -values
"""

from .dispatch import KernelArgumentError, compiled, reference_for, require
from .library import Library, Struct, aligned
from .paths import REFERENCE, active, available, describe, using

__all__ = [
    "REFERENCE",
    "KernelArgumentError",
    "Library",
    "Struct",
    "active",
    "aligned",
    "available",
    "compiled",
    "describe",
    "reference_for",
    "require",
    "using",
]
