"""Fitting the light layer to one photograph: the order of its passes, and each pass's filter and expected errors."""

import dataclasses

import numpy as np

from ....formats.distribution import FRACTION_BITS, ONE
from ...common.blas_threads import in_threads
from ..bitstream.light import LightLayer
from ..bitstream.light_context import ERROR_SHIFT
from ..bitstream.light_passes import (
    EXPECTED_ERROR_BITS,
    MAX_EXPECTED_ERROR,
    MAX_WEIGHT_SUM,
    REACH,
    SAME_COLOUR_COUNT,
    CodingOrder,
    PassFilter,
    brightness_bin,
)
from ..bitstream.mosaic import Sensor
from .value_map import ValueMaps

#: The side of a cell in pixels: for a mosaic whose pattern fits in it, and for a picture with several channels.
_MOSAIC_CELL_SIDE = 4
_CHANNELS_CELL_SIDE = 2
#: The filters are fitted to at most so many cells.
_FITTED_CELLS = 8192
#: A filter's taps are chosen among so many of the nearest neighbours, and so many of those with the pass's colour.
_NEAREST_CANDIDATES = 56
_SAME_COLOUR_CANDIDATES = 12
_TAPS = 24
#: About what a tap costs in the file.
_NATS_PER_TAP = 3 * 8 * np.log(2)
#: It keeps the weights small where the samples leave them open, as a share of the candidates' mean energy.
_RIDGE = 1e-5
#: A bin of brightness with fewer samples takes its expected error from the bins beside it.
_MIN_SAMPLES_IN_BIN = 12


def _site_colours(sensor: Sensor, splits_greens: bool) -> np.ndarray:
    """Return the colour of each site of a cell (side, side, channels) for `sensor`.

    With `splits_greens`, the four sites of a Bayer pattern all count as different, and are numbered as their planes.

    `sensor` gives the raw's number of channels and its colour pattern. A colour is a small integer.
    """
    if sensor.channels > 1:
        return np.tile(np.arange(sensor.channels), (_CHANNELS_CELL_SIDE, _CHANNELS_CELL_SIDE, 1))
    pattern = np.array([[0, 2], [3, 1]]) if splits_greens else sensor.sensor_pattern
    side = max(_MOSAIC_CELL_SIDE, len(pattern))
    return np.tile(pattern, (side, side))[:side, :side, None].astype(np.int64)


def _choose_order(colours: np.ndarray) -> CodingOrder:
    """Order the sites of a cell, which have these `colours` (side, side, channels), from coarse to fine.

    The most frequent colour goes first, which is green. Within a colour, each site is the farthest from those before.
    """
    side = len(colours)
    ordered: list[np.ndarray] = []
    by_frequency = sorted(set(colours.ravel().tolist()), key=lambda colour: (-(colours == colour).sum(), colour != 1))
    for colour in by_frequency:
        sites = np.argwhere(colours == colour)
        steps = np.abs(sites[:, None, :2] - sites[None, :, :2])
        distances = (np.minimum(steps, side - steps) ** 2).sum(2)
        to_coded = np.full(len(sites), np.inf)
        for _ in sites:
            farthest = to_coded.argmax()
            ordered.append(sites[farthest])
            to_coded = np.minimum(to_coded, distances[farthest])
    sites = np.array(ordered)
    return CodingOrder(side, sites, colours[tuple(sites.T)])


def to_values(layer: LightLayer, planes: np.ndarray) -> np.ndarray:
    """Replace each sample in `planes` (passes, ...) by its value in `layer`, in place, and return them.

    A sample under the lowest, as the filling of an empty plane is, becomes 0.

    A sample's value is its rank among the samples that may occur. The light `layer` says which those are, by its
    value maps and its sensor's range.
    """
    if not layer.has_value_map:
        return np.subtract(np.maximum(planes, layer.sensor.lowest, out=planes), layer.sensor.lowest, out=planes)
    for plane, samples in zip(planes, layer.samples_by_value, strict=True):
        values = np.zeros(layer.sensor.highest + 1, np.uint16)
        values[samples] = np.arange(len(samples))
        plane[...] = values.take(plane)
    return planes


def _draw_neighbourhoods(samples: np.ndarray, order: CodingOrder) -> np.ndarray:
    """Draw cells of the raw's `samples` at random, with the cells around them.

    The result is (passes, cells down, cells across, n), with the drawn cell in the middle of the two inner axes.
    `order` gives the side of a cell, and which site of a cell each pass codes.
    """
    side = order.side
    pixels = np.atleast_3d(samples)
    span = (2 * REACH + 1) * side
    shortfall = [(0, max(span - length, 0)) for length in pixels.shape[:2]]
    if np.any(shortfall):
        pixels = np.pad(pixels, [*shortfall, (0, 0)], "wrap")
    windows = np.lib.stride_tricks.sliding_window_view(pixels, (span, span), (0, 1))[::side, ::side]
    count = windows.shape[0] * windows.shape[1]
    drawn = np.arange(count) if count <= _FITTED_CELLS else np.random.default_rng(0).integers(count, size=_FITTED_CELLS)
    patches = windows[np.divmod(np.sort(drawn), windows.shape[1])].transpose(1, 2, 3, 0)
    return np.array([patches[channel, row::side, column::side] for row, column, channel in order.sites])


def _select_columns(gram: np.ndarray, limit: int, sample_count: int) -> list[int]:
    """Choose at most `limit` inputs of a least-squares fit greedily, for as long as each repays its bytes.

    `gram` is the Gram matrix of the inputs and, last, the target. The filter will code `sample_count` samples.

    The result is the chosen inputs' indices. Each becomes a tap of a prediction filter, which takes about three
    bytes in the file.
    """
    gram = gram.copy()
    least_energy = 1e-9 * gram.diagonal().max()
    chosen: list[int] = []
    while len(chosen) < limit:
        gains = gram[-1, :-1] ** 2 / np.maximum(gram.diagonal()[:-1], least_energy)
        gains[chosen] = 0
        best = int(gains.argmax())
        if gains[best] * sample_count / 2 <= _NATS_PER_TAP * max(gram[-1, -1], least_energy):
            break
        chosen.append(best)
        gram -= np.outer(gram[best], gram[best] / gram[best, best])
    return chosen


def _fit_weights(candidates: np.ndarray, colours: np.ndarray, target: np.ndarray, sample_count: int) -> np.ndarray:
    """Return integer weights, mostly 0, by which `candidates` (k, n) predict `target` (n,) for `sample_count` samples.

    `colours` (k,) has the candidates' colours; the first few have the target's. The weights of that colour add up to
    one and those of each other colour to zero, so that any flat or clipped area is predicted exactly.

    The candidates are `k` neighbours of each of `n` drawn samples, whose own values are `target`. `sample_count` is
    how many samples the filter will code in the whole raw, which decides whether a weight repays its bytes. A
    weight of `ONE` stands for one.
    """
    # Each candidate enters as its difference from the first of its colour, its anchor.
    anchors = (colours[:, None] == colours).argmax(1)
    terms = np.vstack([candidates - candidates[anchors], target - candidates[0]])
    # A sample's cost goes with the logarithm of its error, so busy and bright places must not outweigh the others.
    texture = np.abs(terms[1 : 2 * SAME_COLOUR_COUNT]).mean(0) + np.abs(terms[-1]) / 4
    terms /= texture + 1
    gram = (terms @ terms.T).astype(np.float64)
    gram += _RIDGE * (gram.diagonal().mean() + 1) * np.eye(len(gram))

    chosen = _select_columns(gram, _TAPS - len(set(anchors.tolist())), sample_count)
    fitted = np.linalg.solve(gram[np.ix_(chosen, chosen)], gram[chosen, -1])
    weights = np.zeros(len(candidates), np.int64)
    weights[chosen] = np.rint(fitted * min(ONE, 0.4 * MAX_WEIGHT_SUM / max(np.abs(fitted).sum(), 1)))
    np.subtract.at(weights, anchors[chosen], weights[chosen])
    weights[0] += ONE
    return weights


def _expected_errors(layer: LightLayer, reference: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Measure the `PassFilter.expected_errors` of a filter that gives the fixed-point `reference` for `target` values.

    They are geometric means, which stay near the noise even where there are edges. Exact hits are left out, since most
    lie in clipped areas. There is one result for each bin of brightness. The black level and the sensor's range in
    `layer` set the bins.

    An expected error is the log2 of the usual distance between `reference`, the linear prediction, and the true
    `target`. `layer` is the light layer that is being fitted.
    """
    errors = np.abs((target << FRACTION_BITS) - reference) >> ERROR_SHIFT
    bins = brightness_bin(reference >> FRACTION_BITS, layer.black)[errors > 0]
    bin_count = int(brightness_bin(np.array(layer.sensor.highest - layer.sensor.lowest), layer.black)) + 1
    counts = np.bincount(bins, minlength=bin_count)
    means = np.bincount(bins, np.log2(errors[errors > 0] + 1), bin_count) / np.maximum(counts, 1)
    measured = np.flatnonzero(counts >= min(_MIN_SAMPLES_IN_BIN, counts.max()))
    log_errors = np.interp(np.arange(bin_count), measured, means[measured])
    return np.rint(log_errors * (1 << EXPECTED_ERROR_BITS)).clip(0, MAX_EXPECTED_ERROR).astype(np.uint8)


def _fit_filter(layer: LightLayer, index: int, neighbourhoods: np.ndarray) -> PassFilter:
    """Fit the filter of the `layer`'s pass number `index` to the values in its drawn `neighbourhoods`.

    The filter is a linear prediction of each sample from earlier ones nearby, and `layer` is the light layer that
    is being fitted. `neighbourhoods` is (passes, cells down, cells across, n): `n` cells of the raw, each in the
    middle of those around it.
    """
    order = layer.order
    neighbours = order.neighbours[index]
    colours = order.colours[neighbours[:, 0]]
    same_colour = np.flatnonzero(colours == order.colours[index])[:_SAME_COLOUR_CANDIDATES]
    others = [tap for tap in range(min(_NEAREST_CANDIDATES, len(neighbours))) if tap not in same_colour]
    taps = np.array([*same_colour, *others])
    planes, down, across = neighbours[taps].T
    candidates = neighbourhoods[planes, REACH + down, REACH + across]
    target = neighbourhoods[index, REACH, REACH].astype(np.int64)

    sample_count = layer.sensor.height * layer.sensor.width // order.side**2
    weights = _fit_weights(candidates.astype(np.float32), colours[taps], target.astype(np.float32), sample_count)
    used = np.flatnonzero(weights)
    reference = (weights[used] @ candidates[used]).clip(0, layer.tops[index] << FRACTION_BITS)
    return PassFilter(taps[used], weights[used], _expected_errors(layer, reference, target))


def fit_light_layer(samples: np.ndarray, sensor: Sensor, maps: ValueMaps) -> LightLayer:
    """Fit a light layer to the raw's `samples`, which are (height, width) or (height, width, channels).

    `sensor` gives their pattern and levels, and `maps` the samples that occur. Its outliers must be removed already.
    """
    has_plane_maps = any(used is not None for used in maps.by_plane)
    order = _choose_order(_site_colours(sensor, has_plane_maps))
    value_maps = maps.by_plane if has_plane_maps else [maps.shared] * (order.colours.max() + 1)
    layer = LightLayer(sensor, order, value_maps, maps.outliers, black=0, filters=())
    black = int(np.searchsorted(layer.samples_by_value[0], min(sensor.black_level, sensor.highest)))
    layer = dataclasses.replace(layer, black=black)
    neighbourhoods = to_values(layer, _draw_neighbourhoods(samples, order))
    filters = in_threads(lambda index: _fit_filter(layer, index, neighbourhoods), range(len(order.sites)))
    return dataclasses.replace(layer, filters=filters)
