"""The arrays that the context model for Canon's C-RAW reads, and the weighted sums that it takes of them.

The subbands of one wavelet level differ a little in size. Each is laid on a canvas of one common shape, so that an
index means the same place in all of them. A canvas is `int16`, has a margin, and is zero where it has no value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from ... import kernels
from .coding import Shape
from .crx_subbands import Subband

#: A tap reaches two places, from a subband that may begin one place before the others.
MARGIN = 3
_MAX_STORED = (1 << 15) - 1
_BOX_SIZE = 9

#: Places relative to a coefficient: rows down, and columns to the right.
Offsets = tuple[Shape, ...]


def canvas_shape(subbands: Sequence[Subband]) -> Shape:
    """Return the shape of the canvases for the `subbands` of one level.

    A canvas is an array with a margin, large enough to hold any of those subbands.
    """
    rows, columns = (max(each.shape[axis] - each.lead[axis] for each in subbands) for axis in range(2))
    return rows + 2 * MARGIN, columns + 2 * MARGIN


def inside(canvas: np.ndarray) -> np.ndarray:
    """Return a view of `canvas` without its margin."""
    return canvas[MARGIN:-MARGIN, MARGIN:-MARGIN]


def saturated(values: np.ndarray) -> np.ndarray:
    """Clip the integers `values` to what a canvas, the context model's `int16` copy of a subband, can hold."""
    return values.clip(-_MAX_STORED, _MAX_STORED)


def resample(array: np.ndarray, shape: Shape, halvings: int = 0) -> np.ndarray:
    """Spread `array`, which has no margin, over a whole canvas of `shape`. Places beyond its edges repeat the edge.

    Each of its items covers `2 ** halvings` rows and columns. The result has the array's type.
    """
    rows, columns = ((np.arange(side) - MARGIN) >> halvings for side in shape)
    return array.take(columns, 1, mode="clip").take(rows, 0, mode="clip")


def box_mean(canvas: np.ndarray, spacing: int) -> np.ndarray:
    """Return a canvas with the rounded mean of 3 x 3 items, `spacing` apart, around each place of `canvas`.

    Places in the margin and beyond count as the nearest one inside.
    """
    padded = np.pad(inside(canvas), MARGIN + spacing, "edge")
    across = padded[:, : -2 * spacing].astype(np.int32)
    across += padded[:, spacing:-spacing]
    across += padded[:, 2 * spacing :]
    total = across[: -2 * spacing] + across[spacing:-spacing]
    total += across[2 * spacing :]
    total += _BOX_SIZE // 2
    total //= _BOX_SIZE
    return total.astype(np.int16)


@dataclass(frozen=True)
class Feature:
    """What one weight multiplies: the sum of the items of a `canvas` at some `offsets` from a coefficient."""

    canvas: np.ndarray
    offsets: Offsets = ((0, 0),)


@dataclass(frozen=True)
class Grid:
    """Some coefficients of a subband, as places on its canvases: all of them, or those of one pass."""

    #: The row and column of the first.
    start: Shape
    shape: Shape
    #: The distance between neighbours: 1 or 2.
    spacing: int

    @classmethod
    def of_subband(cls, subband: Subband) -> "Grid":
        """Return the grid of all the coefficients of `subband`.

        A grid is a rectangle of places on a canvas, one or two apart, at which a subband's coefficients lie. `subband`
        gives the shape, and how many of the first rows and columns lie in the tile before.
        """
        return cls((MARGIN - subband.lead[0], MARGIN - subband.lead[1]), subband.shape, 1)

    def at_site(self, site: Shape) -> "Grid":
        """Return the part of this grid, of spacing 1, that has this `site` in each 2 x 2 cell.

        A grid is a rectangle of places on a canvas, one or two apart, at which a subband's coefficients lie. `site` is
        a (row, column), each 0 or 1.
        """
        rows, columns = ((side - first + 1) // 2 for side, first in zip(self.shape, site, strict=True))
        return Grid((self.start[0] + site[0], self.start[1] + site[1]), (rows, columns), 2)

    def view(self, canvas: np.ndarray, offset: Shape = (0, 0)) -> np.ndarray:
        """Return a view, in the grid's shape, of the items of `canvas` that lie at `offset` from its places.

        A grid is a rectangle of places on a canvas, one or two apart, at which a subband's coefficients lie. An offset
        is (rows down, columns to the right).
        """
        top = self.start[0] + offset[0]
        left = self.start[1] + offset[1]
        return canvas[top :: self.spacing, left :: self.spacing][: self.shape[0], : self.shape[1]]

    def flat_index(self, stride: int, offset: Shape) -> int:
        """Return the index of the item at `offset` from the first place, in a flattened canvas of `stride` columns.

        A grid is a rectangle of places on a canvas, one or two apart, at which a subband's coefficients lie. An offset
        is (rows down, columns to the right).
        """
        return (self.start[0] + offset[0]) * stride + self.start[1] + offset[1]

    def weighted_sums(self, features: Sequence[Feature], weights: np.ndarray) -> np.ndarray:
        """Return the sum of `features` times their `int16` `weights` at each place, as `int32` that wraps.

        A grid is a rectangle of places on a canvas, one or two apart, at which a subband's coefficients lie. A feature
        is a canvas and some offsets. Its value at a place is the sum of the items at those offsets from it.
        """
        sums = np.zeros(self.shape, np.int32)
        used = [(feature, weight) for feature, weight in zip(features, weights.tolist(), strict=True) if weight]
        for _, group in groupby(used, lambda pair: id(pair[0].canvas)):
            pairs = list(group)
            taps = [(offset, weight) for feature, weight in pairs for offset in feature.offsets]
            _add_taps(self, pairs[0][0].canvas, taps, sums)
        return sums

    def sample(self, features: Sequence[Feature], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the `features` as `float32` (features, n), at the grid's `rows` and `columns`, which are (n,).

        A grid is a rectangle of places on a canvas, one or two apart, at which a subband's coefficients lie. A feature
        is a canvas and some offsets. Its value at a place is the sum of the items at those offsets from it.
        """
        values = np.zeros((len(features), len(rows)), np.float32)
        if features:
            stride = features[0].canvas.shape[1]
            starts = self.spacing * (rows * stride + columns)
            for value, feature in zip(values, features, strict=True):
                for offset in feature.offsets:
                    value += feature.canvas.ravel()[self.flat_index(stride, offset) :].take(starts)
        return values


def _add_taps_in_c(grid: Grid, canvas: np.ndarray, taps: list[tuple[Shape, int]], sums: np.ndarray) -> None:
    """Add items of `canvas` to the `int32` `sums` of a `grid`. Each of `taps` is an item's offset and its weight.

    This is the compiled version of `_add_taps`. A grid is a rectangle of places on a canvas, one or two apart, at which
    a subband's coefficients lie. An offset is (rows down, columns to the right).
    """
    rows, columns = sums.shape
    stride = canvas.shape[1]
    offsets = [grid.flat_index(stride, offset) for offset, _ in taps]
    last_index = max(offsets) + grid.spacing * ((rows - 1) * stride + columns - 1)
    kernels.require(grid.spacing in (1, 2), "a grid has every place or every other")
    kernels.require(min(offsets) >= 0 and last_index < canvas.size, "the taps lie within their canvas")
    weights = np.array([weight for _, weight in taps], np.int16)
    kernels.compiled().add_crx_taps(
        canvas, stride, grid.spacing, np.array(offsets, np.int64), weights, len(taps), rows, columns, sums
    )


@kernels.reference_for(_add_taps_in_c)
def _add_taps(grid: Grid, canvas: np.ndarray, taps: list[tuple[Shape, int]], sums: np.ndarray) -> None:
    """Add items of `canvas` to the `int32` `sums` of a `grid`. Each of `taps` is an item's offset and its weight.

    A grid is a rectangle of places on a canvas, one or two apart, at which a subband's coefficients lie. An offset is
    (rows down, columns to the right).
    """
    for offset, weight in taps:
        sums += weight * grid.view(canvas, offset).astype(np.int32)
