"""Choosing the taps of the post-filter, by least squares."""

import dataclasses

import numpy as np

from .... import kernels
from ....formats.fields import signed_varints
from ...common.blas_threads import in_threads
from ...common.rounding import solve_in_whole_numbers
from ...common.tiling import split_evenly
from ..bitstream.planes import Plane
from ..bitstream.post_filter import MAX_TAP, TAP_OFFSETS, TAP_UNIT, tap_differences, without_border
from ..bitstream.reconstruction import Renderer
from ..bitstream.symbols import ceil_div
from .rate_model import LAMBDA
from .source import Samples

#: A large plane is fitted on about this many of its samples, in evenly spread strips of `_STRIP_SAMPLES`.
_FIT_SAMPLES = 1 << 20
_STRIP_SAMPLES = 1 << 17
#: This share of the trace is added to the diagonal. Where the taps' inputs depend on one another, rounding errors must
#: not make the fit singular.
_RIDGE = 1e-6


def _normal_equations_in_c(bordered: np.ndarray, original: np.ndarray) -> np.ndarray:
    """Do the work of `normal_equations` in C: return the equations for the taps that take `bordered` to `original`.

    They are the post-filter's least-squares equations (taps, taps + 1), with their right side last. `bordered` is the
    unfiltered plane with the filter's border, and `original` is what it should match.
    """
    kernels.require(original.shape == without_border(bordered).shape, "the border surrounds the original's samples")
    errors = np.subtract(original, without_border(bordered), dtype=np.float32, order="C")
    equations = np.zeros((len(TAP_OFFSETS), len(TAP_OFFSETS) + 1))
    kernels.compiled().smoe_filter_equations(bordered, errors, *errors.shape, TAP_OFFSETS, equations)
    return equations


@kernels.reference_for(_normal_equations_in_c)
def normal_equations(bordered: np.ndarray, original: np.ndarray) -> np.ndarray:
    """Return the least-squares equations (taps, taps + 1) for the post-filter. The last column is their right side.

    `bordered` is the unfiltered reconstruction with the filter's border, and `original` what it should match.
    """
    errors = np.subtract(original, without_border(bordered), dtype=np.float32, order="C")
    inputs = tap_differences(bordered).reshape(len(TAP_OFFSETS), -1)
    return np.column_stack([inputs @ inputs.T, inputs @ errors.ravel()]).astype(np.float64)


def add_post_filter(plane: Plane, original: Samples) -> Plane:
    """Return `plane` with the filter that brings it nearest to `original`, or unchanged if that does not pay."""
    height, width = plane.shape
    renderer = Renderer(plane, plane.shape)
    all_strips = split_evenly(height, max(_STRIP_SAMPLES // width, 1))
    strips = all_strips[:: ceil_div(height * width, _FIT_SAMPLES)]
    by_strip = in_threads(lambda rows: normal_equations(renderer.filter_input(rows), original[rows, :]), strips)
    equations = np.sum(by_strip, 0)
    gram, right_side = equations[:, :-1], equations[:, -1]
    gram += np.eye(len(gram)) * (1 + _RIDGE * gram.trace())
    taps = solve_in_whole_numbers(gram, right_side, MAX_TAP, TAP_UNIT)

    weights = taps * TAP_UNIT
    fitted_rows = sum(rows.stop - rows.start for rows in strips)
    error_saved = weights @ (2 * right_side - gram @ weights) * height / fitted_rows
    cost_of_taps = LAMBDA * plane.settings.step**2 * 8 * len(signed_varints(taps))
    return dataclasses.replace(plane, taps=taps) if error_saved > cost_of_taps else plane
