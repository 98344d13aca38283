"""Finding the sample values that a sensor never gives, or hardly ever.

A value map says, for each value from the sensor's lowest to its highest, whether it is coded. A camera's tone curve
skips some values in every plane. A gain on red and blue skips others in each. Pixels that the camera has repaired then
fill a few of the gaps, which would cost every other sample most of what the map saves; they are stored as outliers.
"""

from dataclasses import dataclass

import numpy as np

from ...common.blas_threads import in_threads
from ...common.tiling import split_evenly
from ..bitstream.context import PLANE_WINDOWS
from ..bitstream.mosaic import Sensor
from ..bitstream.value_map import MIN_OUTLIER_SPACING, Outliers, pack_value_map

#: `bincount` copies its input to 64 bits, so it gets only this many rows at a time.
_HISTOGRAM_ROWS = 128
#: A value is rare if on each side, among the next `_NEIGHBOURS` that occur, one is over `_RARITY` times as frequent.
_NEIGHBOURS = 4
_RARITY = 16
#: About what one outlier costs.
_OUTLIER_BITS = 20
#: A map must save twice its own size, and a little more for each sample.
_REQUIRED_BITS_PER_MAP_BYTE = 16
_REQUIRED_BITS_PER_SAMPLE = 0.01


@dataclass(frozen=True)
class ValueMaps:
    """A mosaic's value maps: one for all planes, or one for each. None stands for a map that allows every value."""

    shared: np.ndarray | None = None
    by_plane: tuple[np.ndarray | None, ...] = (None,) * len(PLANE_WINDOWS)
    #: The samples whose values the maps leave out.
    outliers: Outliers | None = None

    @property
    def empty(self) -> bool:
        """Whether there is no map at all."""
        return all(value_map is None for value_map in (self.shared, *self.by_plane))


def _plane_histograms(mosaic: np.ndarray, sensor: Sensor) -> np.ndarray:
    """Count how often each value from the sensor's lowest to its highest occurs in each plane: (4, values)."""

    def histogram(plane: np.ndarray) -> np.ndarray:
        """Count how often each value from the sensor's lowest to its highest occurs among the samples `plane`."""
        strips = split_evenly(len(plane), _HISTOGRAM_ROWS)
        counts = (np.bincount(plane[rows].ravel(), minlength=sensor.highest + 1) for rows in strips)
        return sum(counts, np.zeros(1, np.int64))[sensor.lowest :]

    return np.stack(in_threads(histogram, [mosaic[window] for window in PLANE_WINDOWS]))


def _common_values(histogram: np.ndarray) -> np.ndarray:
    """Return a mask of the values that occur in `histogram` and are not far rarer than their neighbours."""
    common = histogram > 0
    counts = histogram[common]
    window_peaks = np.lib.stride_tricks.sliding_window_view(np.pad(counts, _NEIGHBOURS), _NEIGHBOURS).max(1)
    peak_below = window_peaks[: -_NEIGHBOURS - 1]
    peak_above = window_peaks[_NEIGHBOURS + 1 :]
    common[common] = _RARITY * counts >= np.minimum(peak_below, peak_above)
    return common


def _best_map(histogram: np.ndarray, allow_outliers: bool) -> tuple[float, np.ndarray | None]:
    """Choose the mask of coded values for samples with this `histogram`; with `allow_outliers` it may omit rare ones.

    Return the bits that it saves beyond its cost, and the mask; or zero and None if no mask pays.
    """
    masks = [histogram > 0, _common_values(histogram)] if allow_outliers else [histogram > 0]
    sample_count = histogram.sum()
    choices: list[tuple[float, np.ndarray | None]] = [(0.0, None)]
    for used in masks:
        used[[0, -1]] = True
        outlier_count = histogram[~used].sum()
        if MIN_OUTLIER_SPACING * outlier_count > sample_count:
            continue
        gaps = np.diff(np.flatnonzero(used))
        saved = (histogram[used][1:] - 1).clip(0) @ np.log2(gaps)
        cost = (
            _REQUIRED_BITS_PER_MAP_BYTE * len(pack_value_map(used))
            + _REQUIRED_BITS_PER_SAMPLE * sample_count
            + _OUTLIER_BITS * outlier_count
        )
        choices.append((float(saved - cost), used))
    return max(choices, key=lambda choice: choice[0])


def _find_outliers(
    mosaic: np.ndarray, sensor: Sensor, maps: list[np.ndarray | None], histograms: np.ndarray
) -> Outliers | None:
    """List the samples whose values their plane's map omits, each with its distance from the nearest value it allows.

    For each plane, `maps` has a mask of allowed values or None, and `histograms` the count of each value. Both start
    at the sensor's lowest value. The result is None if there is no such sample.
    """
    if not any(used is not None and counts[~used].any() for used, counts in zip(maps, histograms, strict=True)):
        return None
    changes = np.zeros(mosaic.shape, np.int16)
    values = np.arange(sensor.highest + 1)
    for plane, used in zip(PLANE_WINDOWS, maps, strict=True):
        if used is not None:
            allowed = np.flatnonzero(used) + sensor.lowest
            nearest = allowed[np.searchsorted(allowed[:-1] + allowed[1:], 2 * values)]
            changes[plane] = (values - nearest).astype(np.int16)[mosaic[plane]]
    places = np.flatnonzero(changes)
    return Outliers(places, changes.ravel()[places])


def find_value_maps(mosaic: np.ndarray, sensor: Sensor, thorough: bool) -> ValueMaps:
    """Find masks of the sample values that occur in `mosaic`, where those save more bits than they cost.

    Only if `thorough` may each plane have its own mask, and rare values be stored apart as outliers. That needs
    version 2 of the format.
    """
    histograms = _plane_histograms(mosaic, sensor)
    shared_saving, shared = _best_map(histograms.sum(0), allow_outliers=thorough)
    if not thorough:
        return ValueMaps(shared)
    plane_savings, by_plane = zip(*(_best_map(counts, allow_outliers=True) for counts in histograms), strict=True)
    if sum(plane_savings) > shared_saving:
        return ValueMaps(None, by_plane, _find_outliers(mosaic, sensor, list(by_plane), histograms))
    return ValueMaps(shared, outliers=_find_outliers(mosaic, sensor, [shared] * len(histograms), histograms))


def replace_outliers(samples: np.ndarray, outliers: Outliers | None) -> np.ndarray:
    """Return `samples` as they are coded: with the rare values in `outliers` replaced by common ones, in a copy."""
    if outliers is None:
        return samples
    replaced = samples.copy()
    Outliers(outliers.places, -outliers.changes).restore(replaced)
    return replaced
