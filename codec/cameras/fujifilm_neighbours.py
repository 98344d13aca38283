"""The neighbours from which a pack predicts each sample of a lossy RAF, and their weights.

A pack codes all of green, then red, then blue; each line by line, with a line's even positions before its odd ones. So
what is known around a sample depends only on its **site**: its place in a small cell that repeats over the block.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...formats.distribution import ONE
from .fujifilm_lines import BAND_ROWS, BLOCK_COLUMNS, BLUE, GAP, GREEN, RED, band_sites

COLOUR_ORDER = (GREEN, RED, BLUE)
#: Each sample has this many neighbours, which lie at most `MARGIN` rows and columns away.
NEIGHBOURS = 24
MARGIN = 4
#: The columns of a block with a margin on either side.
STRIDE = BLOCK_COLUMNS + 2 * MARGIN
#: A site has up to this many sets of weights, from quiet areas to busy ones.
WEIGHT_SETS = 3
#: A sample's weight is a multiple of `1 / ONE`, and no further from zero than this.
MAX_WEIGHT = 4 * ONE
#: A **deviation** is a sample's distance from its mean. It has this many fraction bits, and lies below the limit.
DEVIATION_BITS = 3
DEVIATION_LIMIT = 1 << 16
#: The same for a deviation's weight.
DEVIATION_WEIGHT_BITS = 7
DEVIATION_WEIGHT_LIMIT = 64
#: So many of the nearest samples of the same colour are neighbours, however near those of other colours are.
_OWN_COLOUR_NEIGHBOURS = 10


@dataclass(frozen=True)
class Neighbourhoods:
    """The neighbours of each site of a cell, those of its colour first. Each array is (sites, `NEIGHBOURS`)."""

    cell: tuple[int, int]
    #: The distance to each neighbour in a flattened block with margins. Where there are too few, the rest are 0.
    offsets: np.ndarray
    #: Each neighbour's place in `COLOUR_ORDER`, less the site's. So it is 0 for the same colour.
    colour_differences: np.ndarray

    def sites_of(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the number of the site of each sample at these `rows` and `columns` of a block.

        A site is a place in the small cell that repeats over a RAF's block. The sites are numbered row by row.
        """
        return rows % self.cell[0] * self.cell[1] + columns % self.cell[1]


def _coding_order(is_x_trans: bool, bands: int) -> np.ndarray:
    """Return three sort keys that put samples in their coding order, as (rows, 768, 3), for `bands` bands of six rows.

    The keys are the place of the sample's colour in `COLOUR_ORDER`, its line among those of that colour, and 1 if its
    position in the line is odd. The pattern is X-Trans if `is_x_trans`, and otherwise Bayer.
    """
    order = np.zeros((bands, BAND_ROWS * BLOCK_COLUMNS, 3), int)
    for rank, colour in enumerate(COLOUR_ORDER):
        sites = band_sites(is_x_trans, colour)
        lines, positions = np.nonzero(sites != GAP)
        for band in range(bands):
            keys = np.full_like(lines, rank), band * len(sites) + lines, positions % 2
            order[band, sites[lines, positions]] = np.column_stack(keys)
    return order.reshape(-1, BLOCK_COLUMNS, 3)


@cache
def neighbourhoods(is_x_trans: bool) -> Neighbourhoods:
    """Return the neighbours of each site of an X-Trans or a Bayer block. They are part of the pack's format.

    A site is a place in the small cell that repeats over a RAF's block. The sites are numbered row by row. `is_x_trans`
    chooses the sensor. A site's neighbours are the nearby samples that a pack codes before it.
    """
    cell = (6, 6) if is_x_trans else (2, 4)
    # The cell that is looked at lies this far in, where it has all its surroundings.
    top, left = BAND_ROWS, 12
    order = _coding_order(is_x_trans, bands=3)[:, : 2 * left].tolist()
    reach = range(-MARGIN, MARGIN + 1)
    nearest_first = sorted((down**2 + right**2, down, right) for down in reach for right in reach)
    offsets, colour_differences = np.zeros((2, cell[0] * cell[1], NEIGHBOURS), np.int32)
    for site, (row, column) in enumerate(np.ndindex(cell)):
        own = order[top + row][left + column]
        known = [
            (down * STRIDE + right, other[0] - own[0])
            for _, down, right in nearest_first
            if (other := order[top + row + down][left + column + right]) < own
        ]
        of_own_colour = [neighbour for neighbour in known if neighbour[1] == 0][:_OWN_COLOUR_NEIGHBOURS]
        others = [neighbour for neighbour in known if neighbour not in of_own_colour]
        for index, (offset, difference) in enumerate((of_own_colour + others)[:NEIGHBOURS]):
            offsets[site, index] = offset
            colour_differences[site, index] = difference
    return Neighbourhoods(cell, offsets, colour_differences)


@dataclass(frozen=True)
class Weights:
    """How the neighbours of each site of one block count. All are `int32`, and zero where they are not used."""

    #: (sites,): the sets of sample weights in use. With none, the camera's own prediction is the mean.
    set_counts: np.ndarray
    #: (sites, `WEIGHT_SETS` - 1): the estimated deviations at which the second and the third set take over.
    set_thresholds: np.ndarray
    #: (sites, `WEIGHT_SETS`, `NEIGHBOURS`): the weights of the neighbours' samples, which give a sample's mean.
    of_samples: np.ndarray
    #: (sites, `NEIGHBOURS`): the weights of their deviations, which give an estimate of its own.
    of_deviations: np.ndarray

    @property
    def has_set(self) -> np.ndarray:
        """Booleans (sites, `WEIGHT_SETS`) that mark the sets in use.

        A set of weights predicts a sample from its neighbours. A site has up to three, from quiet areas to busy ones.
        """
        return np.arange(WEIGHT_SETS) < self.set_counts[:, None]

    @classmethod
    def unfitted(cls, model: Neighbourhoods) -> "Weights":
        """Return weights for the sites of `model` that keep the camera's predictions, and count deviations alike.

        A site is a place in the small cell that repeats over a RAF's block. The sites are numbered row by row. `model`
        lists each site's neighbours. A deviation is a neighbour's distance from its own prediction.
        """
        sites = len(model.offsets)
        is_neighbour = model.offsets != 0
        equal_shares = is_neighbour * ((1 << DEVIATION_WEIGHT_BITS) // is_neighbour.sum(1, keepdims=True))
        return cls(
            set_counts=np.zeros(sites, np.int32),
            set_thresholds=np.zeros((sites, WEIGHT_SETS - 1), np.int32),
            of_samples=np.zeros((sites, WEIGHT_SETS, NEIGHBOURS), np.int32),
            of_deviations=equal_shares.astype(np.int32),
        )
