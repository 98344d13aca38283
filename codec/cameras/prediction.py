"""Lossless JPEG's predictors: between samples and their differences from a prediction, modulo 65536.

A sample's left neighbour is the last of its colour, `step` columns away. The first row is always predicted from the
left. The first `step` columns are predicted from `period` rows above, and at the top by an array `initial` of
(period, step).
"""

import numpy as np

from ... import kernels

PREDICTORS = range(1, 8)
#: The predictor that takes the left neighbour.
FROM_LEFT = 1


def _predict(predictor: int, left: np.ndarray, above: np.ndarray, above_left: np.ndarray) -> np.ndarray:
    """Predict samples, as `uint16`, with lossless JPEG's `predictor` (1 to 7).

    `left`, `above` and `above_left` are arrays of one shape, which hold each sample's neighbour in that direction.
    """
    a, b, c = (neighbour.astype(np.int32) for neighbour in (left, above, above_left))
    # As in table H.1 of ITU T.81.
    predictions = (a, b, c, a + b - c, a + ((b - c) >> 1), b + ((a - c) >> 1), (a + b) >> 1)
    return predictions[predictor - 1].astype(np.uint16)


def _subtract_predictions_in_c(samples: np.ndarray, step: int, predictor: int, differences: np.ndarray) -> None:
    """Fill `differences` with `samples` less their predictions, but for the first `step` columns.

    Both are `uint16` (rows, columns). The left neighbour lies `step` columns away.
    `predictor` is the number, from 1 to 7, of lossless JPEG's formula for predicting a sample from its neighbours.
    This is the compiled version of `_subtract_predictions`.
    """
    kernels.require(step >= 1, "the left neighbour lies to the left")
    kernels.require(differences.shape == samples.shape, "there is one difference for each sample")
    kernels.compiled().subtract_predictions(samples, *samples.shape, step, predictor, differences)


@kernels.reference_for(_subtract_predictions_in_c)
def _subtract_predictions(samples: np.ndarray, step: int, predictor: int, differences: np.ndarray) -> None:
    """Fill `differences` with `samples` less their predictions, but for the first `step` columns.

    Both are `uint16` (rows, columns). The left neighbour lies `step` columns away.
    `predictor` is the number, from 1 to 7, of lossless JPEG's formula for predicting a sample from its neighbours.
    """
    differences[:, step:] = samples[:, step:] - samples[:, :-step]
    if predictor == FROM_LEFT:
        return
    for row in range(1, len(samples)):
        prediction = _predict(predictor, samples[row, :-step], samples[row - 1, step:], samples[row - 1, :-step])
        differences[row, step:] = samples[row, step:] - prediction


def _add_predictions_in_c(values: np.ndarray, step: int, predictor: int) -> None:
    """Turn the differences in `values`, `uint16` (rows, columns), into samples, in place.

    The first `step` columns must be samples already. The left neighbour lies that far away.
    `predictor` is the number, from 1 to 7, of lossless JPEG's formula for predicting a sample from its neighbours.
    This is the compiled version of `_add_predictions`.
    """
    kernels.require(step >= 1, "the left neighbour lies to the left")
    kernels.compiled().add_predictions(values, *values.shape, step, predictor)


@kernels.reference_for(_add_predictions_in_c)
def _add_predictions(values: np.ndarray, step: int, predictor: int) -> None:
    """Turn the differences in `values`, `uint16` (rows, columns), into samples, in place.

    The first `step` columns must be samples already. The left neighbour lies that far away.
    `predictor` is the number, from 1 to 7, of lossless JPEG's formula for predicting a sample from its neighbours.
    """
    for first_column in range(step):
        plane = values[:, first_column::step]
        if predictor == FROM_LEFT:
            plane[...] = plane.cumsum(1, np.uint16)
            continue
        plane[:1] = plane[:1].cumsum(1, np.uint16)
        rows, columns = plane.shape
        # The samples of a rising diagonal need only the two diagonals before it, so each is done at once.
        for diagonal in range(2, rows + columns - 1):
            y = np.arange(max(1, diagonal - columns + 1), min(diagonal, rows))
            x = diagonal - y
            plane[y, x] += _predict(predictor, plane[y, x - 1], plane[y - 1, x], plane[y - 1, x - 1])


def to_differences(samples: np.ndarray, initial: np.ndarray, predictor: int = FROM_LEFT) -> np.ndarray:
    """Return `samples`, `uint16` (rows, columns), less their predictions by lossless JPEG's `predictor`, as `int16`.

    `initial` (period, step) predicts the top left samples. Left neighbours lie `step` columns away, and the first
    `step` columns are predicted from `period` rows above.
    """
    samples = np.ascontiguousarray(samples)
    step = initial.shape[1]
    differences = np.empty_like(samples)
    differences[:, :step] = samples[:, :step] - np.vstack([initial, samples[:, :step]])[: len(samples)]
    _subtract_predictions(samples, step, predictor, differences)
    return differences.view(np.int16)


def to_samples(differences: np.ndarray, initial: np.ndarray, predictor: int = FROM_LEFT) -> np.ndarray:
    """Undo `to_differences`: turn `differences`, `int16` (rows, columns), into `uint16` samples in the same memory.

    `initial` (period, step) predicts the top left samples, and `predictor` is lossless JPEG's, from 1 to 7.
    """
    values = differences.view(np.uint16)
    period, step = initial.shape
    for row, initial_row in enumerate(initial):
        values[row::period, :step] = initial_row + values[row::period, :step].cumsum(0, np.uint16)
    _add_predictions(values, step, predictor)
    return values
