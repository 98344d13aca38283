"""The context model for the quantised subbands of Canon's C-RAW.

The camera codes each subband of each colour plane on its own. But the four planes sample one scene half a place apart,
so much of a subband follows from the others of its level and from the low-pass pictures. A weighted sum of those
predicts it. Then it is coded in four passes, one for each site of a 2 x 2 cell, so that a pass is one batch for ANS:

    1 3
    4 2

In each pass, the errors of known neighbours correct the prediction, and a weighted sum of the magnitudes of known
residuals gives the scale. All sums are of dequantised values, since neighbours may have other steps. The encoder fits
the weights and stores them, so nothing here is trained on any camera.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...formats.distribution import FRACTION_BITS, ONE
from ..entropy import Coder, table_sets, tables
from ..entropy.adaptive import code_signed
from .coding import Shape
from .crx_canvas import Feature, Grid, Offsets, box_mean, canvas_shape, inside, resample, saturated
from .crx_fit import fit_deviation_weights, fit_mean_weights, sample_positions
from .crx_subbands import Subband

TABLE_SET = table_sets.LOGISTIC


def _rectangle(rows: range, columns: range) -> Offsets:
    """Return the offsets of all these `rows` and `columns`, row by row."""
    return tuple((row, column) for row in rows for column in columns)


_SQUARE = _rectangle(range(-1, 2), range(-1, 2))
_HORIZONTAL: Offsets = ((0, -1), (0, 1))
_VERTICAL: Offsets = ((-1, 0), (1, 0))
_DIAGONAL: Offsets = ((-1, -1), (-1, 1), (1, -1), (1, 1))
_FAR_HORIZONTAL: Offsets = ((-2, -1), (-2, 1), (2, -1), (2, 1))
_FAR_VERTICAL: Offsets = ((-1, -2), (-1, 2), (1, -2), (1, 2))
#: For each pass, its site in the cell, and the groups of its neighbours that earlier passes have coded.
_PASSES: tuple[tuple[Shape, tuple[Offsets, ...]], ...] = (
    ((0, 0), ()),
    ((1, 1), (_DIAGONAL,)),
    ((0, 1), (_HORIZONTAL, _VERTICAL, _FAR_HORIZONTAL, _FAR_VERTICAL)),
    ((1, 0), (_HORIZONTAL, _VERTICAL, _DIAGONAL, _FAR_HORIZONTAL, _FAR_VERTICAL)),
)
#: For HL, LH and HH, the axes along which they are high-pass.
_HIGH_AXES = ((1,), (0,), (0, 1))

#: The bits after the point of the weights, of stored magnitudes, and of an expected deviation.
_WEIGHT_BITS = 7
_MAGNITUDE_BITS = 4
_DEVIATION_BITS = _WEIGHT_BITS + _MAGNITUDE_BITS
_MAX_MEAN_SUM = 1 << 26
#: Deviations below this are looked up exactly, and larger ones without their lowest `_COARSE_BITS`.
_LOOKUP_SIZE = 1 << 15
_COARSE_BITS = 7


@dataclass(frozen=True)
class _CodedSubband:
    """The canvases that later subbands read of one that is coded."""

    dequantised: np.ndarray
    #: The magnitudes of its residuals, and their means over 3 x 3 and over 9 x 9 places.
    magnitudes: np.ndarray
    near_magnitudes: np.ndarray
    wide_magnitudes: np.ndarray


@cache
def _scale_lookups() -> tuple[np.ndarray, np.ndarray]:
    """Return the scale index for each expected deviation below `_LOOKUP_SIZE`, and for each coarse one.

    It is that of the first table whose own mean magnitude, averaged with the next table's, is above the deviation. A
    deviation is the magnitude that a residual is expected to have, in fixed point. A coarse one has lost its lowest
    `_COARSE_BITS` bits.
    """
    magnitudes = []
    for table in tables.TABLE_OF[:, ONE // 2].tolist():
        radius = int(tables.RADII[table])
        frequencies = table_sets.frequencies(TABLE_SET, table)[:-1].astype(np.int64)
        magnitudes.append(int(frequencies @ np.abs(np.arange(-radius, radius + 1))))
    bounds = (np.add(magnitudes[:-1], magnitudes[1:], dtype=np.int64) << _DEVIATION_BITS) // (2 * tables.TOTAL)
    deviations = np.arange(_LOOKUP_SIZE)
    fine, coarse = (bounds.searchsorted(deviations << shift, "right") for shift in (0, _COARSE_BITS))
    return fine.astype(np.uint8), coarse.astype(np.uint8)


def _scale_indices(deviations: np.ndarray) -> np.ndarray:
    """Return the scale index for each of `deviations`, the magnitudes that residuals are expected to have.

    The magnitudes are integers with `_DEVIATION_BITS` fraction bits.
    """
    fine, coarse = _scale_lookups()
    return np.maximum(fine.take(deviations, mode="clip"), coarse.take(deviations >> _COARSE_BITS, mode="clip"))


def _code_weights(coder: Coder, count: int, weights: np.ndarray | None) -> np.ndarray:
    """Entropy-code `count` integer `weights`, and return them as `int16`. A decoder passes None."""
    return code_signed(coder, np.zeros(count, np.intp), weights).astype(np.int16)


def _code_prediction(
    coder: Coder, grid: Grid, features: Sequence[Feature], steps: np.ndarray, target: np.ndarray | None
) -> np.ndarray:
    """Fit weights with which `features` predict `target` on a `grid`, entropy-code them, and return the prediction.

    The prediction has `_WEIGHT_BITS` fraction bits. It, the dequantised coefficients `target` and the quantiser's
    `steps` have the grid's shape. A decoder passes None for `target`, and reads the weights. The grid is the places on
    a canvas of the coefficients to be coded. A feature is the sum of one canvas's items at some offsets from such a
    place.
    """
    weights = None
    if target is not None:
        sample = sample_positions(grid.shape, len(features))
        weights = fit_mean_weights(grid.sample(features, *sample), target[sample], steps[sample], _WEIGHT_BITS)
    return grid.weighted_sums(features, _code_weights(coder, len(features), weights))


def _code_scales(
    coder: Coder, grid: Grid, features: Sequence[Feature], steps: np.ndarray, distances: np.ndarray | None
) -> np.ndarray:
    """Fit weights with which `features` predict the residuals' magnitudes `distances`, and entropy-code them.

    Return the scale indices. They, the `distances` and the quantiser's `steps` have the shape of the `grid`. A decoder
    passes None for the distances. Two more weights are the square roots of constants: one in dequantised units, and one
    in steps. The grid is the places on a canvas of the coefficients to be coded. A feature is the sum of one canvas's
    items at some offsets from such a place.
    """
    weights = None
    if distances is not None:
        sample = sample_positions(grid.shape, len(features))
        unit = steps[sample] << _MAGNITUDE_BITS
        terms = np.vstack([grid.sample(features, *sample), np.ones(len(unit)), steps[sample]])
        weights = fit_deviation_weights(terms / unit, distances[sample], _WEIGHT_BITS)
    weights = _code_weights(coder, len(features) + 2, weights)
    constant, constant_in_steps = weights[-2:].astype(np.int32) ** 2
    sums = grid.weighted_sums(features, weights[:-2]) + constant
    return _scale_indices(sums // steps + constant_in_steps)


def _code_subband(
    coder: Coder,
    grid: Grid,
    shape: Shape,
    mean_features: list[Feature],
    scale_features: list[Feature],
    steps: np.ndarray,
    values: np.ndarray | None,
) -> tuple[np.ndarray, _CodedSubband]:
    """Entropy-code the `values` of a subband, on a `grid` of canvases of `shape`. A decoder passes None.

    The features are those of other subbands. The values and the quantiser's `steps` are `int32` of the grid's shape.
    Return the values, and what later subbands read of them. The grid is the places on a canvas of the coefficients to
    be coded. A feature is the sum of one canvas's items at some offsets from such a place. `mean_features` predict the
    values, and `scale_features` the size of that prediction's errors.
    """
    result = np.empty(grid.shape, np.int32) if values is None else values
    dequantised, errors, magnitudes = (np.zeros(shape, np.int16) for _ in range(3))
    prediction = _code_prediction(coder, grid, mean_features, steps, None if values is None else values * steps)
    # Where the prediction is large, so is its error.
    strength = np.zeros(shape, np.int16)
    grid.view(strength)[...] = saturated(np.abs(prediction) >> (_WEIGHT_BITS - _MAGNITUDE_BITS))
    scale_features = [*scale_features, Feature(strength), Feature(box_mean(strength, 1))]
    for site, groups in _PASSES:
        part = grid.at_site(site)
        if not min(part.shape):
            continue
        window = np.s_[site[0] :: 2, site[1] :: 2]
        part_steps = np.ascontiguousarray(steps[window])
        part_prediction = np.ascontiguousarray(prediction[window])
        whole_prediction = (part_prediction + (1 << _WEIGHT_BITS >> 1)) >> _WEIGHT_BITS
        given = None if values is None else np.ascontiguousarray(values[window])

        target = None if given is None else given * part_steps - whole_prediction
        correction = _code_prediction(coder, part, [Feature(errors, group) for group in groups], part_steps, target)
        sums = (part_prediction + correction).clip(-_MAX_MEAN_SUM, _MAX_MEAN_SUM)
        means = (sums << (FRACTION_BITS - _WEIGHT_BITS)) // part_steps
        rounded_means = (means + ONE // 2) >> FRACTION_BITS
        features = scale_features + [Feature(magnitudes, group) for group in groups]
        distances = None if given is None else np.abs(given - rounded_means)
        coded = coder.logistic(means, _code_scales(coder, part, features, part_steps, distances), given)

        if values is None:
            result[window] = coded
        scaled = coded * part_steps
        part.view(dequantised)[...] = saturated(scaled)
        part.view(errors)[...] = saturated(scaled - whole_prediction)
        part.view(magnitudes)[...] = saturated((np.abs(coded - rounded_means) * part_steps) << _MAGNITUDE_BITS)
    near = box_mean(magnitudes, 1)
    return result, _CodedSubband(dequantised, magnitudes, near, box_mean(near, 3))


def _synthesise_rows(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Undo the 5/3 wavelet transform down the columns of `low` and `high`, `int32` of one shape. Edges are mirrored.

    `low` and `high` are the low-pass and high-pass coefficients. The result has twice their rows.
    """
    result = np.empty((2 * len(low), low.shape[1]), np.int32)
    even = low - ((np.concatenate([high[:1], high[:-1]]) + high + 2) >> 2)
    result[::2] = even
    result[1::2] = high + ((even + np.concatenate([even[1:], even[-1:]])) >> 1)
    return result


def _slopes(picture: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Return a canvas with each item's difference to the next in `picture`, taken along each of `axes` in turn."""
    for axis in axes:
        picture = np.diff(picture, axis=axis, append=picture.take([-1], axis))
    return saturated(picture).astype(np.int16)


class Level:
    """Codes the `subbands` of one wavelet level for all colour planes, and keeps what later ones read of them.

    The subbands are HL, LH and HH, whose indices are their directions. `low_pass` then has each plane's low-pass
    picture, dequantised, and `coarser` is the level before. Or there is a single subband, and neither.
    """

    def __init__(
        self, subbands: Sequence[Subband], low_pass: Sequence[np.ndarray] = (), coarser: "Level | None" = None
    ) -> None:
        """Prepare to code the `subbands` of one wavelet level, which are given by their geometry.

        `low_pass` has each colour plane's dequantised low-pass picture, and `coarser` is the level coded before, if
        there is one.
        """
        self._subbands = subbands
        self._shape = canvas_shape(subbands)
        self._low_pass = [resample(picture, self._shape) for picture in low_pass]
        #: By direction and plane, in the order of coding.
        self._coded: dict[tuple[int, int], _CodedSubband] = {}
        self._parents = {key: coded.near_magnitudes for key, coded in coarser._coded.items()} if coarser else {}
        #: What `_slope_features` has last given, by its direction.
        self._slopes: dict[int, list[Feature]] = {}

    def _slope_features(self, direction: int) -> list[Feature]:
        """Return the features of the low-pass pictures for subbands of this `direction`: slopes along its high axes.

        `direction` is the subband's index in its wavelet level: 0 for HL, 1 for LH and 2 for HH. Its high axes are
        those along which it is high-pass. Each feature is a canvas of slopes with one offset into it.
        """
        if direction not in self._slopes:
            axes = _HIGH_AXES[direction]
            offsets = _rectangle(*(range(-2, 3) if axis in axes else range(-1, 2) for axis in range(2)))
            canvases = [_slopes(picture, axes) for picture in self._low_pass]
            # Directions come one after another, so only the latest is kept.
            self._slopes = {direction: [Feature(canvas, (offset,)) for canvas in canvases for offset in offsets]}
        return self._slopes[direction]

    def _scale_features(self, direction: int, plane: int) -> list[Feature]:
        """Return the features that predict the scale of the subband of this `direction` and `plane`.

        `direction` is the subband's index in its wavelet level: 0 for HL, 1 for LH and 2 for HH. `plane` numbers the
        colour plane. Each feature is a canvas of the magnitudes of an earlier subband's residuals.
        """
        canvases = []
        for (other_direction, other_plane), coded in self._coded.items():
            if other_direction == direction or other_plane == plane:
                canvases += [coded.magnitudes, coded.near_magnitudes]
            canvases.append(coded.wide_magnitudes)
        if (direction, plane) in self._parents:
            canvases.append(resample(inside(self._parents[direction, plane]), self._shape, 1))
        return [Feature(canvas) for canvas in canvases]

    def code(
        self, coder: Coder, direction: int, plane: int, steps: np.ndarray, values: np.ndarray | None
    ) -> np.ndarray:
        """Entropy-code the `values` of the subband of this `direction` and `plane`, and return them.

        They and the quantiser's `steps` are `int32` of the subband's shape. A decoder passes None for the values.
        `direction` is the subband's index in its wavelet level: 0 for HL, 1 for LH and 2 for HH. `plane` is the number
        of a colour plane.
        """
        mean_features = self._slope_features(direction) + [
            Feature(coded.dequantised, (offset,)) for coded in self._coded.values() for offset in _SQUARE
        ]
        grid = Grid.of_subband(self._subbands[direction])
        scale_features = self._scale_features(direction, plane)
        values, coded = _code_subband(coder, grid, self._shape, mean_features, scale_features, steps, values)
        self._coded[direction, plane] = coded
        return values

    def synthesise(self, plane: int) -> np.ndarray:
        """Return the next finer level's low-pass picture of a `plane`. It need not be the camera's at the edges.

        `plane` is the number of a colour plane. It is the inverse wavelet transform of this level's low-pass picture
        and its three subbands.
        """
        low = inside(self._low_pass[plane])
        hl, lh, hh = (
            inside(self._coded[direction, plane].dequantised).astype(np.int32)
            if (direction, plane) in self._coded
            else np.zeros_like(low)
            for direction in range(len(_HIGH_AXES))
        )
        return _synthesise_rows(_synthesise_rows(low.T, hl.T).T, _synthesise_rows(lh.T, hh.T).T)
