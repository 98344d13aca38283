"""Between samples and their differences from lossless JPEG's predictors, modulo 65536.

A sample's left neighbour lies `step` columns away. The first row is predicted from the left. The first `step` columns
are predicted from `len(start)` rows above, and at the top by `start`, which is (1 or more rows, step).
"""

import numpy as np

from ... import kernels

LEFT, PREDICTORS = 1, range(1, 8)


def _predicted(predictor: int, left: np.ndarray, above: np.ndarray, corner: np.ndarray) -> np.ndarray:
    a, b, c = (each.astype(np.int32) for each in (left, above, corner))
    return (a, b, c, a + b - c, a + ((b - c) >> 1), b + ((a - c) >> 1), (a + b) >> 1)[predictor - 1].astype(np.uint16)


def differences_of(samples: np.ndarray, start: np.ndarray, predictor: int = LEFT) -> np.ndarray:
    """`uint16` (rows, columns) -> `int16`."""
    samples, step = np.ascontiguousarray(samples), start.shape[1]
    differences = np.empty_like(samples)
    differences[:, :step] = samples[:, :step] - np.vstack([start, samples[:, :step]])[: len(samples)]
    if library := kernels.active():
        library.subtract_predictions(samples, *samples.shape, step, predictor, differences)
        return differences.view(np.int16)
    differences[:, step:] = samples[:, step:] - samples[:, :-step]
    for row in range(1, len(samples)) if predictor != LEFT else ():
        near = samples[row, :-step], samples[row - 1, step:], samples[row - 1, :-step]
        differences[row, step:] = samples[row, step:] - _predicted(predictor, *near)
    return differences.view(np.int16)


def samples_of(differences: np.ndarray, start: np.ndarray, predictor: int = LEFT) -> np.ndarray:
    """The way back, in place."""
    values, (period, step) = differences.view(np.uint16), start.shape
    for row, first in enumerate(start):
        values[row::period, :step] = first + values[row::period, :step].cumsum(0, np.uint16)
    if library := kernels.active():
        library.add_predictions(values, *values.shape, step, predictor)
        return values
    for own in (values[:, column::step] for column in range(step)):
        from_left = own if predictor == LEFT else own[:1]
        from_left[...] = from_left.cumsum(1, np.uint16)
        # The samples of a rising diagonal need only the two diagonals before it.
        for diagonal in range(2, sum(own.shape) - 1) if predictor != LEFT else ():
            y = np.arange(max(1, diagonal - own.shape[1] + 1), min(diagonal, len(own)))
            x = diagonal - y
            own[y, x] += _predicted(predictor, own[y, x - 1], own[y - 1, x], own[y - 1, x - 1])
    return values
