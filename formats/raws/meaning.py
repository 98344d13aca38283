"""What a raw file means, in a form in which a source and its rebuilt DNG can be compared.

A meaning is never taken from a `RawImage`, for then a fault of our readers would be on both sides. A DNG's comes
from tifffile and the rules of DNG (`dng_meaning.py`), and any other raw's from LibRaw's own rendering
(`libraw_meaning.py`).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

SIZE, ORIENTATION, CROP, PATTERN = "size", "orientation", "crop", "colour pattern"
BLACK, LOWEST_BLACK, WHITE, BALANCE = "black level", "lowest black level", "white level", "white balance"
MATRIX, DEAD_ZEROS, BYTE_ORDER, RENDERING = "colour matrix", "dead pixels", "byte order", "rendering"

#: Patterns and black levels are compared over a square of this side, which holds any of their cells twice.
WINDOW = 16
#: A rendering has this many pixels each way. Each is the mean of some square patches, with this many each way, of a
#: side that holds whole cells of any common mosaic.
_PIXELS, _PATCHES, _PATCH_SIDE = 6, 4, 12


@dataclass(frozen=True)
class Tolerance:
    relative: float = 1e-6
    absolute: float = 1e-6
    #: The share of the values that may differ by more.
    outliers: float = 0.0


@dataclass(frozen=True)
class Meaning:
    #: Numbers, arrays or bytes, by the name that a difference gets; None for what the file does not have.
    facts: Mapping[str, Any]
    #: How far another file's fact may differ, where it need not be the same.
    tolerances: Mapping[str, Tolerance] = field(default_factory=dict)

    def differences(self, other: "Meaning") -> list[str]:
        """The facts of this file that do not hold for the other."""
        return [name for name, own in self.facts.items() if not self._same(name, own, other.facts.get(name))]

    def _same(self, name: str, own: Any, theirs: Any) -> bool:
        if not isinstance(own, np.ndarray) or not isinstance(theirs, np.ndarray):
            return type(own) is type(theirs) and own == theirs
        if own.shape != theirs.shape:
            return False
        tolerance = self.tolerances.get(name, Tolerance())
        close = np.isclose(theirs, own, tolerance.relative, tolerance.absolute, equal_nan=True)
        return bool(np.count_nonzero(~close) <= tolerance.outliers * own.size)


def patch_positions(length: int) -> np.ndarray:
    """The rows, or columns, of a side that a rendering looks at."""
    starts = np.linspace(0, max(length - _PATCH_SIDE, 0), _PIXELS * _PATCHES).astype(int) // 2 * 2
    return np.minimum(starts[:, None] + np.arange(_PATCH_SIDE), length - 1).ravel()


def small_rendering(light: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(rows, columns, colours) from the light at `patch_positions`, and whether each colour is `known` there."""
    shape = (_PIXELS, _PATCHES * _PATCH_SIDE) * 2 + (known.shape[2],)
    return (light * known).reshape(shape).sum((1, 3)) / known.reshape(shape).sum((1, 3)).clip(1)
