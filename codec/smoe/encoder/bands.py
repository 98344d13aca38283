"""A tile's blocks are chosen in bands of rows, which threads share. Only the means' prediction needs the whole tile."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ...common.tiling import Window, split_evenly, window_shape
from ..bitstream.dc_prediction import TargetMeans
from ..bitstream.shapes import MAX_SIZE
from ..bitstream.symbols import PlaneSettings, Shape, Symbols, ceil_div
from ..bitstream.tile import Tile, build_tile
from .leaves import ChosenBlocks

#: The rounding offset for the means' residuals. It is a little under a half, since a smaller residual is cheaper.
_MEAN_ROUNDING = 0.44
_SYMBOL_ARRAYS = [field.name for field in dataclasses.fields(Symbols)]


@dataclass(frozen=True)
class Band:
    """Some consecutive rows of a tile."""

    #: The rows, counted from the tile's top.
    rows: slice
    #: The band's rows and columns in the plane.
    window: Window


def split_into_bands(tile: Window, count: int) -> list[Band]:
    """Split the window `tile` of a plane into at most `count` nearly equal bands that start on whole blocks.

    Each band costs calls that hold the interpreter lock, so there should be few.
    """
    tile_rows, tile_columns = tile
    top = tile_rows.start
    height, _ = window_shape(tile)
    return [
        Band(rows, (slice(top + rows.start, top + rows.stop), tile_columns))
        for rows in split_evenly(height, ceil_div(height, count), MAX_SIZE)
    ]


def _concatenate(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Join `arrays` along their first axis, without a copy if there is only one."""
    return np.concatenate(arrays) if len(arrays) > 1 else arrays[0]


def assemble_tile(
    bands: Sequence[Sequence[ChosenBlocks]], shape: Shape, settings: PlaneSettings, previous: Tile | None = None
) -> Tile:
    """Join the blocks that were chosen in each band into one tile of `shape` pixels, and quantise their means.

    `bands` has a list for each band from the top, with the blocks of each size from the largest. `previous` is the same
    tile of the frame before, if blocks may be skipped.
    """
    parts = list(chain.from_iterable(zip(*bands, strict=True)))  # By size, and then by band: the order in a file.
    symbols = Symbols(*(_concatenate([getattr(part.symbols, name) for part in parts]) for name in _SYMBOL_ARRAYS))
    targets = TargetMeans(_concatenate([part.means for part in parts]), _MEAN_ROUNDING)
    return build_tile(symbols, shape, settings, previous, targets)
