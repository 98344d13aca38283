"""The compiled inner loops, and the choice among their builds. Each has a reference in numpy that defines its result.

if library := kernels.active():
    library.activate(values, values.size, library.GELU, out)
"""

from .library import Library, Struct, aligned
from .paths import REFERENCE, active, available, describe, using

__all__ = ["REFERENCE", "Library", "Struct", "active", "aligned", "available", "describe", "using"]
