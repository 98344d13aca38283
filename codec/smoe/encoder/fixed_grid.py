"""The paper and realtime profiles: equal blocks, each flat, kept, or four kernels from the network."""

from functools import cache, partial
from math import prod

import numpy as np

from ....models.smoe.settings import BLOCK
from ...common.blas_threads import in_threads
from ...common.tiling import window_shape
from ..bitstream.basis import lattice_side
from ..bitstream.planes import Plane, tile_windows
from ..bitstream.shapes import Family
from ..bitstream.symbols import MAX_GRID, PlaneSettings, grid_shape, whole_step
from ..bitstream.tile import Tile
from .bands import Band, assemble, bands_of
from .blocking import Propose, cut_blocks
from .fitting import fit_free, free_shape_loss
from .leaves import Choice, Leaves
from .proposals import Proposals
from .rate_model import LAMBDA, MEAN_RESIDUALS, Rates, guessed_rates
from .source import Samples, first_level

#: What a block's mean costs, and what a shaped block costs over a flat one beside its shape and coefficients.
_MEAN_BITS, _SHAPED_BITS = 5.0, 2.0
_LEAST_COEFFICIENT_BITS = 8.0
#: To save time, a block is tried only if it would pay with this share of its detail drawn.
_LIKELY_SHARE = 0.5
#: The finer the step, the more exact centres are worth.
_GRID_FACTOR, _GRID_POWER = 330.0, 0.72
_MIN_GRID = 4
#: Fewer samples than this do not repay a second thread.
_LEAST_SHARED = 1 << 18


@cache
def _rates() -> Rates:
    means = np.full(len(MEAN_RESIDUALS), LAMBDA * _MEAN_BITS, np.float32)
    return Rates(
        np.array([0, LAMBDA * _SHAPED_BITS], np.float32), {}, guessed_rates()[BLOCK].coefficients, means, means
    )


class _BandFitter:
    def __init__(self, samples: Samples, band: Band, size: int, propose: Propose) -> None:
        self._samples, self._band, self._propose = samples, band, propose
        rows, self._columns = grid_shape(window_shape(band.window), size)
        self._centres = Proposals(rows * self._columns)

    def choose(self, settings: PlaneSettings, previous: Tile | None) -> list[Choice]:
        size, top = settings.largest, self._band.rows.start
        cells = cut_blocks(self._samples[self._band.window], size, lattice_side(Family.FREE, size, settings.fine))
        leaves = Leaves.flat(cells, cells.means, settings.step / size, _rates())
        if previous is not None:
            leaves.offer_kept(cells, previous, top // size * self._columns)

        least = free_shape_loss(settings.grid) + LAMBDA * (_SHAPED_BITS + _LEAST_COEFFICIENT_BITS)
        hopeful = np.flatnonzero(leaves.losses > LAMBDA * _MEAN_BITS + least / (1 if settings.fine else _LIKELY_SHARE))
        centres = self._centres.get(hopeful, partial(self._propose, cells))
        leaves.offer(Family.FREE, hopeful, fit_free(cells, hopeful, centres, settings.grid), _rates())
        return [leaves.choose(None, cells.means, size, top, self._columns)]


class GridFitter:
    """One plane, ready to be coded at any step. With `fine`, experts are fitted to every pixel of a 16x16 block."""

    def __init__(self, samples: Samples, size: int, fine: bool, propose: Propose, first: bool) -> None:
        self._shape, self._size, self._fine = (samples.shape[0], samples.shape[1]), size, fine
        self._level, self._windows = first_level(samples, size), tile_windows(self._shape)
        # The first plane is most of a frame's work. If it is one tile, two threads should share that.
        count = 2 if first and len(self._windows) == 1 and prod(self._shape) >= _LEAST_SHARED else 1
        self._bands = [
            [_BandFitter(samples, band, size, propose) for band in bands_of(window, count)] for window in self._windows
        ]

    def fit(self, step: float, previous: Plane | None = None) -> Plane:
        grid = min(max(round(_GRID_FACTOR / step**_GRID_POWER), _MIN_GRID), MAX_GRID)
        settings = PlaneSettings(self._size, self._size, whole_step(step), self._level, grid, fine=self._fine)

        def fit_tile(place: int) -> Tile:
            before = previous.tiles[place] if previous else None
            choices = in_threads(lambda band: band.choose(settings, before), self._bands[place])
            return assemble(choices, window_shape(self._windows[place]), settings, before)

        return Plane(self._shape, settings, in_threads(fit_tile, range(len(self._windows)), "fitting"))
