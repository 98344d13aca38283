"""A tile's blocks are chosen in bands, which threads can share. Only their means' prediction needs the whole tile."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ...common.tiling import Window, spans, window_shape
from ..bitstream.dc_prediction import WantedMeans
from ..bitstream.shapes import MAX_SIZE
from ..bitstream.symbols import PlaneSettings, Shape, Symbols
from ..bitstream.tile import Tile, build_tile
from .leaves import Choice

#: A little under a half, since a smaller residual is cheaper.
_MEAN_ROUNDING = 0.44


@dataclass(frozen=True)
class Band:
    #: The rows within the tile, and the window within the plane.
    rows: slice
    window: Window


def bands_of(tile: Window, count: int) -> list[Band]:
    """At most `count` nearly equal ones. Each costs calls that hold the interpreter lock, so there should be few."""
    height, top = window_shape(tile)[0], tile[0].start
    return [
        Band(rows, (slice(top + rows.start, top + rows.stop), tile[1]))
        for rows in spans(height, -(-height // count), MAX_SIZE)
    ]


def assemble(
    choices: Sequence[Sequence[Choice]], shape: Shape, settings: PlaneSettings, previous: Tile | None = None
) -> Tile:
    """`choices` has those of each band, for each size from the largest."""
    ordered = list(chain.from_iterable(zip(*choices, strict=True)))
    parts = zip(*((*vars(each.symbols).values(), each.means) for each in ordered), strict=True)
    *arrays, means = (np.concatenate(own) if len(own) > 1 else own[0] for own in parts)
    return build_tile(Symbols(*arrays), shape, settings, previous, WantedMeans(means, _MEAN_ROUNDING))
