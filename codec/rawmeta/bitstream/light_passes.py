"""The passes of the light layer: the order in which a cell's sites are coded, and the filter that predicts each.

A picture is covered with square *cells*. A *site* is one channel of one pixel of the cell, and its *plane* holds that
sample from every cell of a tile. Each pass codes one plane. A usual order for a Bayer sensor starts with the greens:

    0  8  2 10
   12  4 14  6
    3 11  1  9
   15  7 13  5

The first pass of each colour has no earlier sample of that colour around it. So it goes row by row, and also sees its
own plane's rows above. Every other pass is predicted and coded all at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....base.errors import damaged
from ....formats.distribution import ONE
from ....formats.fields import FieldReader, signed_varints, varint
from .fixed_point import fixed_log2

#: Neighbours lie at most this many cells away along each axis.
REACH = 2
MAX_CELL_SIDE = 6
MAX_SITES = 64
MAX_TAPS = 32
#: The most that the magnitudes of a filter's weights may add up to. It keeps the filter's sum within 31 bits.
MAX_WEIGHT_SUM = 16 * ONE
#: The context model reads so many of the nearest neighbours, and so many of the nearest that have the site's colour.
NEAREST_COUNT = 16
SAME_COLOUR_COUNT = 4
#: An expected error is stored as a log2 with this many fraction bits, of a number of sixteenths of a step.
EXPECTED_ERROR_BITS = 3
MAX_EXPECTED_ERROR = 20 << EXPECTED_ERROR_BITS
#: Values are raised by this much before they are sorted into bins of half an octave.
_BRIGHTNESS_FLOOR = 16


def brightness_bin(values: np.ndarray, black: int) -> np.ndarray:
    """Sort `values` into bins, from 0, that are each about half an octave of their height above the value `black`."""
    raised = np.maximum(values - black, 0) + _BRIGHTNESS_FLOOR
    return fixed_log2(raised, 1) - fixed_log2(np.array(_BRIGHTNESS_FLOOR), 1)


@dataclass(frozen=True)
class CodingOrder:
    """The sites of a cell, in the order of their passes."""

    #: The cell's height and width in pixels.
    side: int
    #: (passes, 3): each site's row, column and channel.
    sites: np.ndarray
    #: (passes,): sites with the same number have the same colour.
    colours: np.ndarray

    @classmethod
    def read(cls, reader: FieldReader, channels: int) -> "CodingOrder":
        """Parse the cell's side, and then each pass's site and colour, for a picture with so many `channels`.

        `reader` stands at these fields in the light layer's chunk, and is moved past them.
        """
        side = reader.varint(MAX_CELL_SIDE, 1)
        count = side * side * channels
        if count > MAX_SITES:
            raise damaged("its cell has too many sites")
        places, colours = np.array([(reader.varint(count - 1), reader.varint(count - 1)) for _ in range(count)]).T
        if len(set(places.tolist())) != count:
            raise damaged("its passes do not cover their cell")
        return cls(side, np.stack(np.unravel_index(places, (side, side, channels)), 1), colours)

    def to_bytes(self) -> bytes:
        """Serialise the cell's side, and then each pass's site and colour."""
        places = np.ravel_multi_index(tuple(self.sites.T), (self.side, self.side, len(self.sites) // self.side**2))
        return varint(self.side, *np.stack([places, self.colours], 1).ravel())

    def goes_by_rows(self, index: int) -> bool:
        """Return whether pass number `index` is the first of its colour, and so is coded a row at a time."""
        return self.colours[index] not in self.colours[:index]

    def _find_neighbours(self, index: int) -> np.ndarray:
        """List the samples around one of pass number `index` that are coded before it, nearest first.

        Each is a row of three numbers: its pass, and how many cells down and to the right it lies, up to `REACH`
        each way.
        """
        steps = slice(-REACH, REACH + 1)
        planes, down, across = np.mgrid[: index + 1, steps, steps].reshape(3, -1)
        is_coded = (planes < index) | ((down < 0) & self.goes_by_rows(index))
        rows = self.sites[planes, 0] + self.side * down - self.sites[index, 0]
        columns = self.sites[planes, 1] + self.side * across - self.sites[index, 1]
        nearest_first = np.argsort((rows**2 + columns**2)[is_coded], kind="stable")
        return np.stack([planes, down, across], 1)[is_coded][nearest_first]

    @cached_property
    def neighbours(self) -> list[np.ndarray]:
        """For each pass, the samples around one of its own that are coded before it, nearest first.

        Each is a row of three numbers: its pass, and how many cells down and to the right it lies.
        """
        return [self._find_neighbours(index) for index in range(len(self.sites))]

    def context_neighbours(self, index: int) -> np.ndarray:
        """Return the rows of `neighbours` that the context model reads in pass number `index`.

        The nearest come first, and are repeated if there are too few. The nearest of the pass's own colour follow.

        A row stands for a sample that is coded earlier, as its pass and how many cells down and to the right it
        lies.
        """
        neighbours = self.neighbours[index]
        same_colour = neighbours[self.colours[neighbours[:, 0]] == self.colours[index]]
        return np.vstack([np.resize(neighbours, (NEAREST_COUNT, 3)), same_colour[:SAME_COLOUR_COUNT]])

    def plane_views(self, tile: np.ndarray) -> Sequence[np.ndarray]:
        """Return a view of each pass's samples in `tile`, which is (rows, columns) or (rows, columns, channels)."""
        pixels = np.atleast_3d(tile)
        return [pixels[row :: self.side, column :: self.side, channel] for row, column, channel in self.sites.tolist()]

    def planes_shape(self, tile_shape: tuple[int, ...]) -> tuple[int, int, int]:
        """Return the shape (passes, rows, columns) of a tile's planes. A cell that the tile's edge cuts counts too.

        `tile_shape` starts with the tile's height and width in pixels. A plane has one sample for each cell.
        """
        return len(self.sites), -(-tile_shape[0] // self.side), -(-tile_shape[1] // self.side)

    def to_planes(self, tile: np.ndarray) -> np.ndarray:
        """Split `tile` into its planes (passes, rows, columns).

        A site past the tile's edge repeats the last sample of its plane, or is 0 if the plane has none.

        `tile` is a window of the raw, as (rows, columns) or (rows, columns, channels).
        """
        planes = np.zeros(self.planes_shape(tile.shape), tile.dtype)
        for plane, view in zip(planes, self.plane_views(tile), strict=True):
            rows, columns = view.shape
            if view.size:
                plane[:rows, :columns] = view
                plane[:rows, columns:] = view[:, -1:]
                plane[rows:] = plane[rows - 1]
        return planes


@dataclass(frozen=True)
class PassFilter:
    """The linear prediction of one pass, which was fitted to one photograph."""

    #: (taps,): indices into the pass's `CodingOrder.neighbours`, and their weights with `FRACTION_BITS`.
    taps: np.ndarray
    weights: np.ndarray
    #: For each `brightness_bin`, the log2 of the prediction's usual error; see `EXPECTED_ERROR_BITS`.
    expected_errors: np.ndarray

    @classmethod
    def read(cls, reader: FieldReader, neighbour_count: int, bin_count: int) -> "PassFilter":
        """Parse the filter of a pass that has so many neighbours, with `bin_count` expected errors.

        The filter is the pass's linear prediction, and its taps are chosen among `neighbour_count` earlier samples
        nearby. An expected error is the log2 of its usual error in one bin of brightness. `reader` stands at the
        filter in the light layer's chunk, and is moved past it.
        """
        count = reader.varint(MAX_TAPS, 1)
        taps = np.array([reader.varint(neighbour_count - 1) for _ in range(count)])
        weights = reader.signed_varints(MAX_WEIGHT_SUM, count)
        if np.abs(weights).sum() > MAX_WEIGHT_SUM:
            raise damaged("a filter's weights are too large")
        return cls(taps, weights, np.frombuffer(reader.take(bin_count), np.uint8).clip(0, MAX_EXPECTED_ERROR))

    def to_bytes(self) -> bytes:
        """Serialise the count of taps, the taps, their weights, and then a byte for each expected error.

        A tap is the index of a neighbouring sample that this linear prediction reads. An expected error is the log2
        of its usual error in one bin of brightness.
        """
        filter_bytes = varint(len(self.taps), *self.taps) + signed_varints(self.weights)
        return filter_bytes + self.expected_errors.astype(np.uint8).tobytes()
