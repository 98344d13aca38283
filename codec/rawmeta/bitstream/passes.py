"""The order in which the residual layer codes a tile's samples.

A tile's four planes (the sites of a 2x2 cell) are coded one after another, those on the main diagonal first. Each plane
is coded from coarse to fine. At each level, three passes fill in the samples between the known ones, `o`:

    o 1 o 1 o
    2 0 2 0 2
    o 1 o 1 o

The digit is the pass's `kind`. Each new sample has four near neighbours and eight far ones that are already known.
"""

from dataclasses import dataclass

import numpy as np

from ...common.tiling import Window

#: The (row, column) of each plane's site in a 2x2 cell, in coding order; and the slices that cut it from a mosaic.
PLANE_SITES = ((0, 0), (1, 1), (0, 1), (1, 0))
PLANE_WINDOWS = tuple(np.s_[row::2, column::2] for row, column in PLANE_SITES)
#: For each kind of pass, the (row, column) of its first sample on its level's grid.
PASS_STARTS = ((1, 1), (0, 1), (1, 0))


@dataclass(frozen=True)
class Pass:
    """A set of samples in one plane that are predicted and coded together."""

    #: An index into `PLANE_SITES`.
    plane: int
    #: The samples and their neighbours lie on a grid of every `2 ** level`-th row and column of the plane.
    level: int
    #: An index into `PASS_STARTS`. The pass has every second row and column of that grid, from there.
    kind: int

    @property
    def where(self) -> Window:
        """The row and column slices that select the pass's samples from the tile."""
        rows, columns = (
            slice(site + (2 * start << self.level), None, 4 << self.level)
            for site, start in zip(PLANE_SITES[self.plane], PASS_STARTS[self.kind], strict=True)
        )
        return rows, columns

    def size(self, shape: tuple[int, ...]) -> int:
        """Count the samples that the pass has in a tile of `shape` (rows, columns)."""
        rows, columns = self.where
        return len(range(shape[0])[rows]) * len(range(shape[1])[columns])


def plane_passes(plane: int, shape: tuple[int, ...]) -> list[Pass]:
    """List the passes of plane number `plane` in coding order, for a tile of `shape`. Empty passes are left out.

    They cover the whole plane except its first sample, which is coded before them.
    """
    level_count = (max(shape) // 2 - 1).bit_length()
    passes = (Pass(plane, level, kind) for level in reversed(range(level_count)) for kind in range(len(PASS_STARTS)))
    return [coding_pass for coding_pass in passes if coding_pass.size(shape)]
