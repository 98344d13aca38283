"""Two integer functions that both layers take their view of the guide through."""

import numpy as np

from ....formats.distribution import FRACTION_BITS, ONE

#: The guide counts as clipped from this level up, and fully so at 255.
_CLIPPED_FROM = 239


def log2(values: np.ndarray, bits: int = FRACTION_BITS) -> np.ndarray:
    """Of whole numbers from 1 up, with `bits` after the point: exact at powers of two, and straight between them."""
    exponent = np.frexp(values)[1] - 1
    return ((exponent - 1) << bits) + ((values << bits) >> exponent)


def peak_of(guide: np.ndarray) -> np.ndarray:
    """The highest of each pixel's three channels."""
    return np.maximum(np.maximum(guide[..., 0], guide[..., 1]), guide[..., 2])


def clipping(peak: np.ndarray) -> np.ndarray:
    """An activation that rises from 0 to 1 as the guide's highest channel nears 255."""
    return (peak.astype(np.int32) - _CLIPPED_FROM).clip(0) * (ONE // (255 - _CLIPPED_FROM))
