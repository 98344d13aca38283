"""The adaptive profile: passes of a quadtree search, each with the last one's statistics, and then a post-filter."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from ...common.blas_threads import in_threads
from ...common.tiling import Window, window_shape
from ..bitstream.planes import Plane, tile_windows
from ..bitstream.render import render
from ..bitstream.shapes import MAX_SIZE, MIN_SIZE
from ..bitstream.symbols import PlaneSettings, ceil_div, storable_step
from ..bitstream.tile import Tile
from .bands import Band, assemble_tile, split_into_bands
from .blocking import CentrePredictor
from .filter_fit import add_post_filter
from .quadtree import BandSamples, BandSearch, Tree
from .rate_model import initial_cost_model, learn_cost_model
from .source import Samples, first_block_mean

#: The values of these two `PlaneSettings` in this profile.
_OVERLAP = 3
_CENTRE_GRID = 12
#: Blending changes the blocks' samples. The next pass subtracts this share of that change from its target in advance.
_OVERLAP_COMPENSATION = 0.7
#: About the most samples in a band.
_BAND_SAMPLES = 1 << 19
#: A tile with fewer samples than this does not repay a second thread.
_MIN_SAMPLES_FOR_THREADS = 1 << 17


def _first_pass_samples(samples: Samples, band: Band) -> BandSamples:
    """Return what the first pass searches on in `band` of the plane `samples`.

    Nothing is coded yet, so the source stands in for the reconstruction too.
    The result holds the samples to aim at, and an estimate of the decoded ones in the band and the row above.
    """
    rows, columns = band.window
    rows_above = 1 if band.rows.start > 0 else 0
    extended = np.ascontiguousarray(samples[rows.start - rows_above : rows.stop, columns], np.float32)
    source = extended[rows_above:]
    return BandSamples(target=source, reconstruction=source, row_above=extended[0] if rows_above else None)


def _later_pass_samples(samples: Samples, band: Band, last_tile: Tile) -> BandSamples:
    """Return what a later pass searches on in `band` of the plane `samples`, given the tile that the last pass coded.

    The target is the source, minus most of what blending the overlaps changed in the last pass.
    The result holds the samples to aim at, and an estimate of the decoded ones in the band and the row above.
    """
    blocks = last_tile.blocks
    rows_above = 1 if band.rows.start > 0 else 0
    extended_rows = slice(band.rows.start - rows_above, band.rows.stop)
    extended = np.ascontiguousarray(render(blocks, last_tile.shape, overlap=0, rows=extended_rows))
    unblended = extended[rows_above:]
    target = render(blocks, last_tile.shape, _OVERLAP, band.rows)
    target -= unblended
    target *= -_OVERLAP_COMPENSATION
    target += samples[band.window]
    return BandSamples(target, reconstruction=unblended, row_above=extended[0] if rows_above else None)


@dataclass(frozen=True)
class _Pass:
    """The result of one pass over a tile: the coded tile, and the quadtree of each of its bands."""

    tile: Tile
    trees: Sequence[Tree]


class _TileFitter:
    """Runs the passes of the quadtree search over one tile."""

    def __init__(self, samples: Samples, window: Window, passes: int, predict_centres: CentrePredictor | None) -> None:
        """Prepare for `passes` passes over the tile `window` of the plane `samples`.

        FREE blocks are tried only if there is a network, `predict_centres`.
        A FREE block has four radial kernels, whose centres that network predicts.
        """
        self._samples = samples
        self._shape = window_shape(window)
        area = prod(self._shape)
        min_bands = 2 if area >= _MIN_SAMPLES_FOR_THREADS else 1
        self._bands = split_into_bands(window, max(ceil_div(area, _BAND_SAMPLES), min_bands))
        self._searches = [BandSearch(predict_centres) for _ in self._bands]
        self._passes = passes
        self._penultimate_pass: _Pass | None = None

    def _run_pass(self, settings: PlaneSettings, last_pass: _Pass | None) -> _Pass:
        """Search every band of the tile once, with the statistics and reconstruction of `last_pass` if there is one.

        `settings` has the plane's coding parameters, such as its block sizes and quantiser step.
        """
        cost_model = learn_cost_model(last_pass.tile.symbols) if last_pass else initial_cost_model()

        def search_band(index: int) -> Tree:
            """Choose the quadtree of the tile's band number `index`."""
            band = self._bands[index]
            if last_pass is None:
                band_samples = _first_pass_samples(self._samples, band)
            else:
                band_samples = _later_pass_samples(self._samples, band, last_pass.tile)
            last_tree = last_pass.trees[index] if last_pass else None
            return self._searches[index].choose_tree(band_samples, band.rows.start, settings, cost_model, last_tree)

        trees = in_threads(search_band, range(len(self._bands)))
        return _Pass(assemble_tile([tree.leaves for tree in trees], self._shape, settings), trees)

    def fit(self, settings: PlaneSettings, resume: bool) -> Tile:
        """Code the tile with `settings`. With `resume`, run only the final pass, after the last call's earlier ones.

        `settings` has the plane's coding parameters, such as its block sizes and quantiser step.
        """
        if not resume:
            self._penultimate_pass = None
            for _ in range(self._passes - 1):
                self._penultimate_pass = self._run_pass(settings, self._penultimate_pass)
        return self._run_pass(settings, self._penultimate_pass).tile


class AdaptiveFitter:
    """Fits a quadtree of blocks to one plane, at any quantiser step."""

    def __init__(self, samples: Samples, passes: int, predict_centres: CentrePredictor | None) -> None:
        """Prepare for `passes` passes over the plane `samples`. FREE blocks need a network, `predict_centres`.

        A FREE block has four radial kernels, whose centres that network predicts.
        """
        self._samples = samples
        self._shape = (samples.shape[0], samples.shape[1])
        self._first_mean = first_block_mean(samples, MAX_SIZE)
        self._tiles = [_TileFitter(samples, window, passes, predict_centres) for window in tile_windows(self._shape)]

    def fit(self, step: float, resume: bool = False) -> Plane:
        """Code the plane at the quantiser `step`, with a post-filter if that pays.

        With `resume`, only the final pass is run again. That is quicker, and as good for a step near the last one.
        """
        settings = PlaneSettings(MAX_SIZE, MIN_SIZE, storable_step(step), self._first_mean, _CENTRE_GRID, _OVERLAP)
        tiles = in_threads(lambda fitter: fitter.fit(settings, resume), self._tiles, "fitting")
        return add_post_filter(Plane(self._shape, settings, tiles), self._samples)
