"""Choosing the taps of the post-filter, by least squares."""

import dataclasses

import numpy as np

from .... import kernels
from ....formats.fields import signed
from ...common.blas_threads import in_threads
from ...common.rounding import solve_in_whole_numbers
from ...common.tiling import spans
from ..bitstream.planes import Plane
from ..bitstream.post_filter import MAX_TAP, OFFSETS, TAP_UNIT, differences, inside
from ..bitstream.reconstruction import Renderer
from .rate_model import LAMBDA
from .source import Samples

#: A large plane is fitted on about this many samples, in evenly spread strips.
_FIT_SAMPLES, _STRIP_SAMPLES = 1 << 20, 1 << 17
#: Of the trace. Where the taps' differences depend on one another, rounding errors must not make the fit singular.
_RIDGE = 1e-6


def filter_products(bordered: np.ndarray, original: np.ndarray) -> np.ndarray:
    """(taps, taps + 1): the normal equations of the taps, with their right side as the last column."""
    residuals = np.subtract(original, inside(bordered), dtype=np.float32, order="C")
    if library := kernels.active():
        products = np.zeros((len(OFFSETS), len(OFFSETS) + 1))
        library.smoe_filter_products(bordered, residuals, *residuals.shape, OFFSETS, products)
        return products
    terms = differences(bordered).reshape(len(OFFSETS), -1)
    return np.column_stack([terms @ terms.T, terms @ residuals.ravel()]).astype(np.float64)


def with_filter(plane: Plane, original: Samples) -> Plane:
    """With the best taps, unless they save less than their bits are worth."""
    (height, width), renderer = plane.shape, Renderer(plane, plane.shape)
    strips = spans(height, max(_STRIP_SAMPLES // width, 1))[:: -(-height * width // _FIT_SAMPLES)]
    summed = np.sum(in_threads(lambda rows: filter_products(renderer.bordered(rows), original[rows, :]), strips), 0)
    gram, pull = summed[:, :-1], summed[:, -1]
    gram += np.eye(len(gram)) * (1 + _RIDGE * gram.trace())
    taps = solve_in_whole_numbers(gram, pull, MAX_TAP, TAP_UNIT)
    weights, seen = taps * TAP_UNIT, sum(rows.stop - rows.start for rows in strips)
    saved = weights @ (2 * pull - gram @ weights) * height / seen
    worth = saved > LAMBDA * plane.settings.step**2 * 8 * len(signed(taps))
    return dataclasses.replace(plane, taps=taps) if worth else plane
