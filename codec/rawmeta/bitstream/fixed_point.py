"""Integer functions from which both the latent and the residual layer make their networks' features."""

import numpy as np

from ....formats.distribution import FRACTION_BITS, ONE

#: Above this level a guide's pixel starts to count as clipped. At 255 it is fully clipped.
_CLIPPED_FROM = 239


def fixed_log2(values: np.ndarray, bits: int = FRACTION_BITS) -> np.ndarray:
    """Approximate the base-2 logarithm of positive integers, as integers with `bits` fraction bits.

    The result is exact at powers of two, and linear between them.
    """
    exponent = np.frexp(values)[1] - 1
    return ((exponent - 1) << bits) + ((values << bits) >> exponent)


def max_channel(guide: np.ndarray) -> np.ndarray:
    """Return the highest of the three channels of each pixel in `guide`, which has the shape (..., 3)."""
    return np.maximum(np.maximum(guide[..., 0], guide[..., 1]), guide[..., 2])


def clipping_feature(peak: np.ndarray) -> np.ndarray:
    """Say how nearly each pixel of a guide is clipped, from 0 to `ONE`. `peak` holds each pixel's highest channel."""
    return (peak.astype(np.int32) - _CLIPPED_FROM).clip(0) * (ONE // (255 - _CLIPPED_FROM))
