"""The facts on which a raw file's rendering depends, in a form in which a source and its rebuilt DNG can be compared.

A meaning is never taken from a `RawImage`, for then a fault of our readers would be on both sides. A DNG's comes
from tifffile and the rules of DNG (`dng_meaning.py`), and any other raw's from LibRaw's own rendering
(`libraw_meaning.py`).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# The names of the facts. A difference is reported to the user under its fact's name.
SIZE = "size"
ORIENTATION = "orientation"
CROP = "crop"
PATTERN = "colour pattern"
BLACK = "black level"
LOWEST_BLACK = "lowest black level"
WHITE = "white level"
BALANCE = "white balance"
MATRIX = "colour matrix"
DEAD_ZEROS = "dead pixels"
BYTE_ORDER = "byte order"
OPCODES = "opcodes"
RENDERING = "rendering"

#: Patterns and black levels are compared over a square of this side, which holds any of their cells twice.
WINDOW = 16
#: The side of the small rendering, in pixels.
_RENDERING_SIDE = 6
#: Each of its pixels is the mean of a grid of square patches, with this many patches each way.
_PATCHES_PER_PIXEL = 4
#: The side of a patch, in samples. It holds whole cells of any common mosaic.
_PATCH_SIDE = 12


@dataclass(frozen=True)
class Tolerance:
    """How far the values of two arrays may differ and still count as the same, in the sense of `np.isclose`."""

    relative: float = 1e-6
    absolute: float = 1e-6
    #: The share of the values that may differ by more.
    outlier_share: float = 0.0


@dataclass(frozen=True)
class Meaning:
    """The facts on which the rendering of one raw file depends, such as its levels, pattern and white balance."""

    #: Numbers, arrays or bytes, by name. A fact is None if the file does not have it.
    facts: Mapping[str, Any]
    #: By the name of a fact, how far another file's value may differ. The default allows only for rounding.
    tolerances: Mapping[str, Tolerance] = field(default_factory=dict)

    def differences(self, other: "Meaning") -> list[str]:
        """List the names of this file's facts that do not hold for `other`. Facts that only `other` has are ignored."""
        return [name for name, value in self.facts.items() if not self._agrees(name, value, other.facts.get(name))]

    def _agrees(self, name: str, expected: Any, found: Any) -> bool:
        """Compare two values of the fact `name`: arrays within that fact's tolerance, and anything else exactly."""
        if not isinstance(expected, np.ndarray) or not isinstance(found, np.ndarray):
            return type(expected) is type(found) and expected == found
        if expected.shape != found.shape:
            return False
        tolerance = self.tolerances.get(name, Tolerance())
        is_close = np.isclose(found, expected, tolerance.relative, tolerance.absolute, equal_nan=True)
        return bool(np.count_nonzero(~is_close) <= tolerance.outlier_share * expected.size)


def patch_positions(length: int) -> np.ndarray:
    """Return the indices of the rows, or columns, that `small_rendering` needs from a side of `length` samples.

    They are short runs that start at even indices, and are spread evenly over the side.
    """
    patch_count = _RENDERING_SIDE * _PATCHES_PER_PIXEL
    starts = np.linspace(0, max(length - _PATCH_SIDE, 0), patch_count).astype(int) // 2 * 2
    return np.minimum(starts[:, None] + np.arange(_PATCH_SIDE), length - 1).ravel()


def small_rendering(light: np.ndarray, colour_mask: np.ndarray) -> np.ndarray:
    """Average patches of a raw into a tiny picture (6, 6, colours), by which two readings of it are compared.

    `light` has the linear values at the rows and columns from `patch_positions`. `colour_mask` is boolean, (rows,
    columns, colours), and tells which colours the sensor measures at each of those places.
    """
    samples_per_pixel = _PATCHES_PER_PIXEL * _PATCH_SIDE
    by_pixel = (_RENDERING_SIDE, samples_per_pixel, _RENDERING_SIDE, samples_per_pixel, colour_mask.shape[2])
    sums = (light * colour_mask).reshape(by_pixel).sum((1, 3))
    counts = colour_mask.reshape(by_pixel).sum((1, 3))
    return sums / counts.clip(1)
