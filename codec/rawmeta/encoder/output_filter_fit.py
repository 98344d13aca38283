"""Fitting the latent's output filter to one photograph."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ....models.rawmeta.settings import PLANES
from ...common.rounding import compensated_rounding
from ...common.tiling import Window
from ..bitstream.latent import LatentLayer, under
from ..bitstream.output_filter import MAX_SHIFT, MAX_WEIGHT, OutputFilter, output_filter_inputs
from ..bitstream.planes import to_planes
from ..bitstream.synthesis import Synthesised

#: What one more input costs, about.
_INPUT_BITS = 26
#: An input that others explain up to this share of its energy would only magnify rounding errors.
_MIN_NOVELTY = 1e-4


def products(layer: LatentLayer, values: np.ndarray, mosaic: np.ndarray, guided: Callable[[Window], Any]) -> np.ndarray:
    """(count, count + 4): the sums of each input times each input, and times each plane's remaining error."""
    sensor, step = layer.sensor, layer.step_share

    def of_strip(strip: Synthesised, own: Window, place: Window) -> np.ndarray:
        wanted = to_planes(sensor.fine(under(mosaic, place, 2)).astype(np.float32) / sensor.fine_white)
        errors, total = (wanted - strip.planes[own]) / step, np.zeros(())
        for rows, inputs in output_filter_inputs(strip, step, own):
            inputs = inputs.reshape(-1, inputs.shape[2])
            total = total + np.hstack([inputs.T @ inputs, (errors[rows].reshape(-1, PLANES).T @ inputs).T])
        return total

    return np.nan_to_num(np.sum(layer.by_strips(values, of_strip, guided), 0))


def fit_output_filter(sums: np.ndarray, lambda_: float) -> OutputFilter | None:
    """`sums` are the `products`, and `lambda_` the bits that a squared step of error is worth.

    Inputs are taken greedily, by a pivoted Cholesky factorisation, for as long as they pay.
    """
    left, count = sums, len(sums)
    least, factors = _MIN_NOVELTY * left.diagonal() + 1e-6, dict[int, np.ndarray]()
    while True:
        energy = left.diagonal()
        gains = np.where(energy > least, (left[:, count:] ** 2).sum(1) / np.maximum(energy, least), 0)
        if lambda_ * gains[best := int(gains.argmax())] < _INPUT_BITS:
            break
        factors[best] = row = left[best] / np.sqrt(energy[best])
        left = left - np.outer(row[:count], row)
    if not factors:
        return None

    chosen, rows = list(factors), np.stack(list(factors.values()))
    upper, weights, shifts = np.triu(rows[:, chosen]), np.zeros((count, PLANES), np.int32), np.zeros(count, np.int32)
    shifts[chosen] = np.rint(np.log2(upper.diagonal() * np.sqrt(lambda_) / 3)).clip(0, MAX_SHIFT)
    weights[chosen] = compensated_rounding(upper, rows[:, count:], MAX_WEIGHT, np.ldexp(1.0, -shifts[chosen]))
    found = OutputFilter(weights, shifts)
    gain = np.sum(found.matrix * (2 * sums[:, count:] - sums[:, :count] @ found.matrix))
    return found if lambda_ * gain > 8 * len(found.to_bytes()) else None
