"""The adaptive profile: a quadtree search, repeated with what the last pass taught, and then the post-filter."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from ...common.blas_threads import in_threads
from ...common.tiling import Window, window_shape
from ..bitstream.planes import Plane, tile_windows
from ..bitstream.render import render
from ..bitstream.shapes import MAX_SIZE, MIN_SIZE
from ..bitstream.symbols import PlaneSettings, whole_step
from ..bitstream.tile import Tile
from .bands import Band, assemble, bands_of
from .blocking import Propose
from .filter_fit import with_filter
from .quadtree import Aim, BandSearch, Tree
from .rate_model import guessed_rates, learn_rates
from .source import Samples, first_level

_OVERLAP = 3
_GRID = 12
#: The share of what blending will change that the next pass makes up for in advance.
_FORESIGHT = 0.7
#: About the most samples in a band, and the fewest in a tile that two threads should share.
_BAND_SAMPLES, _LEAST_SHARED = 1 << 19, 1 << 17


def _first_aim(samples: Samples, band: Band) -> Aim:
    (rows, columns), inner = band.window, band.rows.start > 0
    both = np.ascontiguousarray(samples[rows.start - inner : rows.stop, columns], np.float32)
    return Aim(both[inner:], both[inner:], both[0] if inner else None)


def _later_aim(samples: Samples, band: Band, last: Tile) -> Aim:
    blocks, inner = last.blocks, band.rows.start > 0
    both = np.ascontiguousarray(render(blocks, last.shape, 0, slice(band.rows.start - inner, band.rows.stop)))
    target = render(blocks, last.shape, _OVERLAP, band.rows)
    target -= both[inner:]
    target *= -_FORESIGHT
    target += samples[band.window]
    return Aim(target, both[inner:], both[0] if inner else None)


@dataclass(frozen=True)
class _Pass:
    """A coded tile, and the tree of each of its bands."""

    tile: Tile
    trees: Sequence[Tree]


class _TileFitter:
    def __init__(self, samples: Samples, window: Window, passes: int, propose: Propose | None) -> None:
        self._samples, self._shape = samples, window_shape(window)
        area = prod(self._shape)
        self._bands = bands_of(window, max(-(-area // _BAND_SAMPLES), 1 + (area >= _LEAST_SHARED)))
        self._searches = [BandSearch(propose) for _ in self._bands]
        self._passes = passes
        self._last_but_one: _Pass | None = None

    def _pass(self, settings: PlaneSettings, last: _Pass | None) -> _Pass:
        model = learn_rates(last.tile.symbols) if last else guessed_rates()

        def choose(index: int) -> Tree:
            band = self._bands[index]
            aim = _later_aim(self._samples, band, last.tile) if last else _first_aim(self._samples, band)
            return self._searches[index].choose(
                aim, band.rows.start, settings, model, last.trees[index] if last else None
            )

        trees = in_threads(choose, range(len(self._bands)))
        return _Pass(assemble([tree.choices for tree in trees], self._shape, settings), trees)

    def fit(self, settings: PlaneSettings, resume: bool) -> Tile:
        if not resume:
            self._last_but_one = None
            for _ in range(self._passes - 1):
                self._last_but_one = self._pass(settings, self._last_but_one)
        return self._pass(settings, self._last_but_one).tile


class AdaptiveFitter:
    """One plane, ready to be coded at any step."""

    def __init__(self, samples: Samples, passes: int, propose: Propose | None) -> None:
        self._samples, self._shape = samples, (samples.shape[0], samples.shape[1])
        self._level = first_level(samples, MAX_SIZE)
        self._tiles = [_TileFitter(samples, window, passes, propose) for window in tile_windows(self._shape)]

    def fit(self, step: float, resume: bool = False) -> Plane:
        """With `resume`, only the last pass is made anew. That is quicker, and as good for a step near the last one."""
        settings = PlaneSettings(MAX_SIZE, MIN_SIZE, whole_step(step), self._level, _GRID, _OVERLAP)
        tiles = in_threads(lambda fitter: fitter.fit(settings, resume), self._tiles, "fitting")
        return with_filter(Plane(self._shape, settings, tiles), self._samples)
