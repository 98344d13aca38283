"""The paper and realtime profiles: blocks of one size, each flat, skipped, or four kernels from the network."""

from functools import cache, partial
from math import prod

import numpy as np

from ....models.smoe.settings import BLOCK_SIZE
from ...common.blas_threads import in_threads
from ...common.tiling import window_shape
from ..bitstream.basis import lattice_side
from ..bitstream.planes import Plane, tile_windows
from ..bitstream.shapes import Family
from ..bitstream.symbols import MAX_CENTRE_GRID, PlaneSettings, grid_shape, storable_step
from ..bitstream.tile import Tile
from .bands import Band, assemble_tile, split_into_bands
from .blocking import CentrePredictor, cut_blocks
from .fitting import fit_free, free_shape_cost
from .leaves import BestLeaves, ChosenBlocks
from .proposals import CentreCache
from .rate_model import LAMBDA, MEAN_RESIDUALS, SymbolCosts, initial_cost_model
from .source import Samples, first_block_mean

#: The bits that a block's mean is taken to cost.
_MEAN_BITS = 5.0
#: The bits that it takes to say that a block is FREE rather than FLAT.
_FREE_FAMILY_BITS = 2.0
#: About the fewest bits that a FREE block's three coefficients cost.
_MIN_COEFFICIENT_BITS = 8.0
#: To save time, the realtime profile tries kernels on a cell only if saving this share of its cost would pay.
_LIKELY_GAIN = 0.5
#: The finer the step, the more exact centres are worth: the grid has `_GRID_FACTOR / step**_GRID_POWER` cells a side.
_GRID_FACTOR = 330.0
_GRID_POWER = 0.72
_MIN_CENTRE_GRID = 4
#: Fewer samples than this do not repay a second thread.
_MIN_SAMPLES_FOR_THREADS = 1 << 18


@cache
def _fixed_costs() -> SymbolCosts:
    """Return the costs that the fixed-grid profiles assume for FLAT and FREE blocks. All means cost the same."""
    mean_costs = np.full(len(MEAN_RESIDUALS), LAMBDA * _MEAN_BITS, np.float32)
    return SymbolCosts(
        modes=np.array([0, LAMBDA * _FREE_FAMILY_BITS], np.float32),
        parameters={},
        coefficients=initial_cost_model()[BLOCK_SIZE].coefficients,
        flat_means=mean_costs,
        shaped_means=mean_costs,
    )


class _BandFitter:
    """Chooses the blocks of one band. It remembers the network's centres from one quantiser step to the next."""

    def __init__(self, samples: Samples, band: Band, size: int, predict_centres: CentrePredictor) -> None:
        """Prepare to code `band` of the plane `samples` in blocks of side `size`, by the network `predict_centres`."""
        self._samples = samples
        self._band = band
        self._predict_centres = predict_centres
        rows, self._columns = grid_shape(window_shape(band.window), size)
        self._centres = CentreCache(rows * self._columns)

    def choose_blocks(self, settings: PlaneSettings, previous: Tile | None) -> ChosenBlocks:
        """Make each block of the band FLAT, FREE, or a copy from `previous`, the same tile of the frame before.

        FLAT is one value, and FREE is four radial kernels. `settings` has the plane's block size and quantiser step.
        """
        size = settings.largest
        top = self._band.rows.start
        side = lattice_side(Family.FREE, size, settings.fine_lattice)
        cells = cut_blocks(self._samples[self._band.window], size, side)
        leaves = BestLeaves.all_flat(cells, cells.means, settings.step / size, _fixed_costs())
        if previous is not None:
            leaves.try_skip(cells, previous, top // size * self._columns)

        min_free_cost = free_shape_cost(settings.centre_grid) + LAMBDA * (_FREE_FAMILY_BITS + _MIN_COEFFICIENT_BITS)
        expected_gain = 1 if settings.fine_lattice else _LIKELY_GAIN
        candidates = np.flatnonzero(leaves.costs > LAMBDA * _MEAN_BITS + min_free_cost / expected_gain)
        centres = self._centres.get(candidates, partial(self._predict_centres, cells))
        fits = fit_free(cells, candidates, centres, settings.centre_grid)
        leaves.try_family(Family.FREE, candidates, fits, _fixed_costs())
        return leaves.to_blocks(None, cells.means, size, top, self._columns)


class GridFitter:
    """Fits blocks of one size to one plane, at any quantiser step."""

    def __init__(
        self, samples: Samples, size: int, fine_lattice: bool, predict_centres: CentrePredictor, is_luma: bool
    ) -> None:
        """Prepare to code the plane `samples` in blocks of `size` pixels, with the network `predict_centres`.

        With `fine_lattice`, experts are fitted on 16 by 16 points of a block rather than 8 by 8. Luma is most of a
        frame's work, so if `is_luma` and the plane is one large tile, two threads share it.
        """
        self._shape = (samples.shape[0], samples.shape[1])
        self._size = size
        self._fine_lattice = fine_lattice
        self._first_mean = first_block_mean(samples, size)
        self._windows = tile_windows(self._shape)
        is_one_large_tile = len(self._windows) == 1 and prod(self._shape) >= _MIN_SAMPLES_FOR_THREADS
        band_count = 2 if is_luma and is_one_large_tile else 1
        self._bands_by_tile = [
            [_BandFitter(samples, band, size, predict_centres) for band in split_into_bands(window, band_count)]
            for window in self._windows
        ]

    def fit(self, step: float, previous: Plane | None = None) -> Plane:
        """Code the plane at the quantiser `step`. Blocks may be copied from `previous`, the last frame's plane."""
        centre_grid = min(max(round(_GRID_FACTOR / step**_GRID_POWER), _MIN_CENTRE_GRID), MAX_CENTRE_GRID)
        settings = PlaneSettings(
            self._size, self._size, storable_step(step), self._first_mean, centre_grid, fine_lattice=self._fine_lattice
        )

        def fit_tile(index: int) -> Tile:
            """Choose the blocks of the plane's tile number `index`, and quantise their means."""
            previous_tile = previous.tiles[index] if previous else None
            bands = in_threads(lambda band: [band.choose_blocks(settings, previous_tile)], self._bands_by_tile[index])
            return assemble_tile(bands, window_shape(self._windows[index]), settings, previous_tile)

        return Plane(self._shape, settings, in_threads(fit_tile, range(len(self._windows)), "fitting"))
