"""Fitting the latent's output filter to one photograph."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ....formats.rawmeta_constants import PLANES
from ...common.rounding import compensated_rounding
from ...common.tiling import Window
from ..bitstream.latent import LatentLayer, samples_under
from ..bitstream.output_filter import MAX_SHIFT, MAX_WEIGHT, OutputFilter, output_filter_inputs
from ..bitstream.planes import to_planes
from ..bitstream.synthesis import SynthesisStrip

#: About what it costs to store the weights of one more input.
_BITS_PER_INPUT = 26
#: An input of whose energy the others leave less than this share unexplained would only magnify rounding errors.
_MIN_UNEXPLAINED_SHARE = 1e-4


def filter_normal_equations(
    layer: LatentLayer, latent: np.ndarray, mosaic: np.ndarray, run_guide_network: Callable[[Window], Any]
) -> np.ndarray:
    """Synthesise the decoded `latent`, and build the normal equations that fit an output filter to the true `mosaic`.

    The result is (inputs, inputs + 4): the Gram matrix of the filter's inputs, and then their products with each
    plane's error, in quantiser steps. `run_guide_network` gives the guide network's outputs for a window of the latent.
    """
    sensor = layer.sensor
    step = layer.step_share

    def strip_equations(strip: SynthesisStrip, within_strip: Window, within_picture: Window) -> np.ndarray:
        """Sum the equations over a window of `strip`, which lies at `within_picture` in the picture's planes."""
        samples = samples_under(mosaic, within_picture, 2)
        target = to_planes(sensor.to_fine(samples).astype(np.float32) / sensor.fine_white)
        errors = (target - strip.planes[within_strip]) / step
        total = np.zeros(())
        for rows, inputs in output_filter_inputs(strip, step, within_strip):
            inputs = inputs.reshape(-1, inputs.shape[2])
            total = total + np.hstack([inputs.T @ inputs, (errors[rows].reshape(-1, PLANES).T @ inputs).T])
        return total

    return np.nan_to_num(np.sum(layer.map_strips(latent, strip_equations, run_guide_network), 0))


def _select_inputs(equations: np.ndarray, bits_per_error: float) -> dict[int, np.ndarray]:
    """Choose a filter's inputs greedily, by a pivoted Cholesky factorisation, for as long as they pay for their bits.

    `equations` are the normal equations (inputs, inputs + planes), and `bits_per_error` is what one unit of squared
    error is worth. Return each chosen input's row of the factor, by the input's index, in the order of choice.
    """
    count = len(equations)
    min_energy = _MIN_UNEXPLAINED_SHARE * equations.diagonal() + 1e-6
    remaining = equations
    factor_rows: dict[int, np.ndarray] = {}
    while True:
        energy = remaining.diagonal()
        gains = np.where(energy > min_energy, (remaining[:, count:] ** 2).sum(1) / np.maximum(energy, min_energy), 0)
        best = int(gains.argmax())
        if bits_per_error * gains[best] < _BITS_PER_INPUT:
            return factor_rows
        row = remaining[best] / np.sqrt(energy[best])
        factor_rows[best] = row
        remaining = remaining - np.outer(row[:count], row)


def fit_output_filter(equations: np.ndarray, bits_per_error: float) -> OutputFilter | None:
    """Solve the normal `equations` (inputs, inputs + 4) for a sparse integer filter; None if it is not worth its bytes.

    `bits_per_error` is what a squared error of one quantiser step, at one sample, is worth.
    """
    count = len(equations)
    factor_rows = _select_inputs(equations, bits_per_error)
    if not factor_rows:
        return None
    chosen = list(factor_rows)
    factor = np.stack(list(factor_rows.values()))
    upper = np.triu(factor[:, chosen])

    # An input with more energy needs finer weights.
    shifts = np.zeros(count, np.int32)
    shifts[chosen] = np.rint(np.log2(upper.diagonal() * np.sqrt(bits_per_error) / 3)).clip(0, MAX_SHIFT)
    weights = np.zeros((count, PLANES), np.int32)
    weights[chosen] = compensated_rounding(upper, factor[:, count:], MAX_WEIGHT, np.ldexp(1.0, -shifts[chosen]))
    fitted = OutputFilter(weights, shifts)
    error_saved = np.sum(fitted.matrix * (2 * equations[:, count:] - equations[:, :count] @ fitted.matrix))
    return fitted if bits_per_error * error_saved > 8 * len(fitted.to_bytes()) else None
