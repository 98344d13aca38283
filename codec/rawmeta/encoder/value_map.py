"""Finding the samples that a sensor never gives, or hardly ever.

A camera's own curve skips some values in every plane. A gain on red and blue skips others in each. Pixels that the
camera has mended then fill a few of the gaps, which would cost every other sample most of what the map saves.
"""

from dataclasses import dataclass

import numpy as np

from ...common.blas_threads import in_threads
from ...common.tiling import spans
from ..bitstream.context import PLANE_WINDOWS
from ..bitstream.mosaic import Sensor
from ..bitstream.value_map import MIN_OUTLIER_SPACING, Outliers, pack_value_map

#: `bincount` widens what it is given, so it gets this many rows at a time.
_ROWS = 128
#: A value is rare if on both sides, within this many that occur, one is so many times as frequent.
_REACH, _RARITY = 4, 16
_OUTLIER_BITS = 20
#: A map must save twice its own bits, and this many more for each sample.
_LEAST_SAVING = 0.01


@dataclass(frozen=True)
class ValueMaps:
    shared: np.ndarray | None = None
    by_plane: tuple[np.ndarray | None, ...] = (None,) * len(PLANE_WINDOWS)
    outliers: Outliers | None = None

    @property
    def empty(self) -> bool:
        return all(each is None for each in (self.shared, *self.by_plane))


def _histograms(mosaic: np.ndarray, sensor: Sensor) -> np.ndarray:
    """(planes, samples from the lowest to the highest)"""

    def count(plane: np.ndarray) -> np.ndarray:
        parts = (np.bincount(plane[rows].ravel(), minlength=sensor.highest + 1) for rows in spans(len(plane), _ROWS))
        return sum(parts, np.zeros(1, np.int64))[sensor.lowest :]

    return np.stack(in_threads(count, [mosaic[plane] for plane in PLANE_WINDOWS]))


def _common(counts: np.ndarray) -> np.ndarray:
    """The values that occur, less the rare ones."""
    used = counts > 0
    around = np.lib.stride_tricks.sliding_window_view(np.pad(counts[used], _REACH), _REACH).max(1)
    used[used] = _RARITY * counts[used] >= np.minimum(around[: -_REACH - 1], around[_REACH + 1 :])
    return used


def _best_map(counts: np.ndarray, with_outliers: bool) -> tuple[float, np.ndarray | None]:
    """The bits that it saves beyond what it must, and the map; or nothing."""
    found: list[tuple[float, np.ndarray | None]] = [(0.0, None)]
    for used in [counts > 0, _common(counts)] if with_outliers else [counts > 0]:
        used[[0, -1]] = True
        saved = (counts[used][1:] - 1).clip(0) @ np.log2(np.diff(np.flatnonzero(used)))
        if MIN_OUTLIER_SPACING * (outliers := counts[~used].sum()) <= counts.sum():
            cost = 16 * len(pack_value_map(used)) + _LEAST_SAVING * counts.sum() + _OUTLIER_BITS * outliers
            found.append((float(saved - cost), used))
    return max(found, key=lambda each: each[0])


def _outliers(mosaic: np.ndarray, sensor: Sensor, maps: list[np.ndarray | None], counts: np.ndarray) -> Outliers | None:
    if not any(used is not None and own[~used].any() for used, own in zip(maps, counts, strict=True)):
        return None
    changes, samples = np.zeros(mosaic.shape, np.int16), np.arange(sensor.highest + 1)
    for plane, used in zip(PLANE_WINDOWS, maps, strict=True):
        if used is not None:
            kept = np.flatnonzero(used) + sensor.lowest
            nearest = kept[np.searchsorted(kept[:-1] + kept[1:], 2 * samples)]
            changes[plane] = (samples - nearest).astype(np.int16)[mosaic[plane]]
    places = np.flatnonzero(changes)
    return Outliers(places, changes.ravel()[places])


def find_value_maps(mosaic: np.ndarray, sensor: Sensor, exacting: bool) -> ValueMaps:
    """Maps that save more than they cost. Only if `exacting` may there be one for each plane, and outliers."""
    counts = _histograms(mosaic, sensor)
    saved, shared = _best_map(counts.sum(0), exacting)
    if not exacting:
        return ValueMaps(shared)
    savings, by_plane = zip(*(_best_map(own, exacting) for own in counts), strict=True)
    if sum(savings) > saved:
        return ValueMaps(None, by_plane, _outliers(mosaic, sensor, list(by_plane), counts))
    return ValueMaps(shared, outliers=_outliers(mosaic, sensor, [shared] * len(counts), counts))
