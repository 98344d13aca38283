"""Replacing the colour under fully clear pixels with whatever is cheapest to code."""

import dataclasses

import numpy as np

from ....formats.picture import Picture
from ...common.tiling import halo_tiles, paste, scale_window

#: Visible colour is continued outwards through this many halvings of the resolution, and fades to one flat colour.
_LEVELS = 5
#: The picture is filled in tiles of this side, to bound memory, each of which reads this margin. Both are in cells of
#: the coarsest level.
_TILE_CELLS = 32
_MARGIN_CELLS = 3
#: At the coarsest level, the flat colour counts as much as this share of visible pixels.
_FLAT_WEIGHT = 0.02


def _halve(values: np.ndarray) -> np.ndarray:
    """Average `values` (height, width, channels), whose sides are even, over cells of 2 x 2."""
    rows = values[::2] + values[1::2]
    return (rows[:, ::2] + rows[:, 1::2]) / 4


def _double(values: np.ndarray) -> np.ndarray:
    """Enlarge `values` (height, width, channels) to twice the height and width, by linear interpolation."""
    for _ in range(2):
        padded = np.concatenate([values[:1], values, values[-1:]])
        pairs = np.stack([padded[:-2], padded[2:]], 1) / 4 + values[:, None] * 0.75
        values = pairs.reshape(-1, *values.shape[1:]).swapaxes(0, 1)
    return values


def _push_pull(weighted: np.ndarray, weights: np.ndarray, flat: np.ndarray, levels: int) -> np.ndarray:
    """Fill the holes of a picture smoothly from ever coarser copies of it, `levels` times over, and return it.

    `weights` (height, width, 1) run from 0 in holes to 1, and `weighted` (height, width, channels) is the colour times
    them. Far inside a hole, the result is the colour `flat`.
    """
    if not levels:
        return (weighted + _FLAT_WEIGHT * flat) / (weights + _FLAT_WEIGHT)
    coarse = _push_pull(_halve(weighted), _halve(weights), flat, levels - 1)
    return weighted + (1 - weights) * _double(coarse)


def with_smooth_invisible(picture: Picture) -> Picture:
    """Return `picture` with the colour under its fully clear pixels made smooth and then flat, for lossy coding.

    The visible colour is continued outwards, since an edge at the outline would cost bits, and ring into what shows.
    """
    if picture.alpha is None or picture.alpha.all():
        return picture
    visible = picture.alpha[..., None] > 0
    source = np.atleast_3d(picture.pixels)
    flat = (source.sum((0, 1), np.float64, where=visible) / max(np.count_nonzero(visible), 1)).astype(np.float32)
    filled = source.copy()
    cell = 1 << _LEVELS
    cell_shape = (-(-picture.height // cell), -(-picture.width // cell))
    for tile in halo_tiles(cell_shape, _TILE_CELLS, _MARGIN_CELLS):
        core, outer, inner = (scale_window(window, cell) for window in (tile.core, tile.outer, tile.inner))
        if visible[core].all():
            continue
        padding = [(0, -side % cell) for side in visible[outer].shape[:2]] + [(0, 0)]
        weights = np.pad(visible[outer], padding).astype(np.float32)
        smooth = _push_pull(np.pad(source[outer], padding) * weights, weights, flat, _LEVELS)
        paste(filled, core, np.rint(smooth[inner]))
    return dataclasses.replace(picture, pixels=filled.reshape(picture.pixels.shape))


def with_black_invisible(picture: Picture) -> Picture:
    """Return `picture` with black under its fully clear pixels, which is cheapest for lossless coding."""
    if picture.alpha is None:
        return picture
    pixels = picture.pixels.copy()
    pixels[picture.alpha == 0] = 0
    return dataclasses.replace(picture, pixels=pixels)
