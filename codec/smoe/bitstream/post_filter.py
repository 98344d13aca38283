"""The Wiener filter that a file may give for a plane: a symmetric diamond, seven pixels across."""

from collections.abc import Iterator

import numpy as np

from ....formats.fields import FieldReader, number, signed
from ...common.tiling import spans

_REACH = 3
#: One of each pair of opposite neighbours.
_OFFSETS = tuple(
    (row, column)
    for row in range(_REACH + 1)
    for column in range(row - _REACH, _REACH - row + 1)
    if (row, column) > (0, 0)
)
_UNIT, _LIMIT = 1 / 64, 255
_STRIP_SAMPLES = 1 << 16
_FIT_SAMPLES = 1 << 20


def read_taps(reader: FieldReader) -> np.ndarray | None:
    return reader.signed(_LIMIT, len(_OFFSETS)) if reader.number(1) else None


def taps_bytes(taps: np.ndarray | None) -> bytes:
    return number(0) if taps is None else number(1) + signed(taps)


def _strips(plane: np.ndarray, every: int = 1) -> Iterator[tuple[slice, np.ndarray]]:
    """Rows of the plane, and for each tap how far its two neighbours lie above a pixel: (taps, samples)."""
    height, width = plane.shape
    for rows in spans(height, max(_STRIP_SAMPLES // width, 1))[::every]:
        part = plane.take(np.arange(rows.start - _REACH, rows.stop + _REACH), 0, mode="clip")
        part = np.pad(part, ((0, 0), (_REACH, _REACH)), mode="edge")
        views = np.lib.stride_tricks.sliding_window_view(part, plane[rows].shape)
        rises = np.stack([views[_REACH + y, _REACH + x] + views[_REACH - y, _REACH - x] for y, x in _OFFSETS])
        rises -= 2 * plane[rows]
        yield rows, rises.reshape(len(rises), -1)


def correction(plane: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """What the filter adds to the plane."""
    result, weights = np.empty_like(plane), (taps * _UNIT).astype(np.float32)
    for rows, rises in _strips(plane):
        result[rows] = (weights @ rises).reshape(-1, plane.shape[1])
    return result


def fit_taps(plane: np.ndarray, original: np.ndarray, price: float) -> np.ndarray | None:
    """The best taps, unless the squared error that they save is less than `price` for each of their bits."""
    gram, pull, seen = np.eye(len(_OFFSETS)), np.zeros(len(_OFFSETS)), 0
    for rows, rises in _strips(plane, -(-plane.size // _FIT_SAMPLES)):
        gram += rises @ rises.T
        pull += rises @ (original[rows] - plane[rows]).ravel()
        seen += rises.shape[1]
    taps = np.zeros(len(_OFFSETS))
    for index in range(len(taps)):  # The taps still to come make up for each rounding.
        rest = slice(index, None)
        exact = np.linalg.solve(gram[rest, rest], pull[rest] - gram[rest] @ taps * _UNIT)[0]
        taps[index] = np.rint(exact / _UNIT).clip(-_LIMIT, _LIMIT)
    saved = float(taps * _UNIT @ (2 * pull - gram @ taps * _UNIT)) * plane.size / seen
    return taps.astype(np.int64) if saved > price * 8 * len(signed(taps)) else None
