"""The adaptive profile: a quadtree search, repeated with what the last pass taught, and then the post-filter."""

import dataclasses

import numpy as np

from ...common.threads import in_threads
from ...common.tiling import Window, window_shape
from ..bitstream.planes import Plane, tile_windows
from ..bitstream.post_filter import fit_taps
from ..bitstream.render import draw
from ..bitstream.shapes import MAX_SIZE, MIN_SIZE
from ..bitstream.symbols import PlaneSettings, whole_step
from ..bitstream.tile import Tile, build_tile
from .quadtree import Propose, choose_tree
from .rate_model import BIT_PRICE, Costs

_OVERLAP = 3
_GRID = 12
#: The share of what blending will change that the next pass makes up for in advance.
_FORESIGHT = 0.7


def _fit_tile(
    samples: np.ndarray, window: Window, settings: PlaneSettings, passes: int, propose: Propose | None
) -> Tile:
    shape, costs = window_shape(window), Costs.guessed()
    target = around = pixels = samples[window].astype(np.float32)
    while True:
        symbols, means = choose_tree(target, around, settings, costs, propose)
        tile = build_tile(symbols, shape, settings, wanted=means)
        if not (passes := passes - 1):
            return tile
        costs, around = Costs(symbols), draw(tile.blocks, shape)
        target = pixels + _FORESIGHT * (around - draw(tile.blocks, shape, settings.overlap))


def fit_adaptive(samples: np.ndarray, step: float, passes: int, propose: Propose | None) -> Plane:
    shape = samples.shape[0], samples.shape[1]
    level = min(max(round(float(samples[:MAX_SIZE, :MAX_SIZE].mean())), 0), 255)
    settings = PlaneSettings(MAX_SIZE, MIN_SIZE, whole_step(step), level, _GRID, _OVERLAP)
    tiles = in_threads(lambda window: _fit_tile(samples, window, settings, passes, propose), tile_windows(shape))
    plane = Plane(shape, settings, tiles)
    return dataclasses.replace(plane, taps=fit_taps(plane.draw(), samples, BIT_PRICE * step**2))
