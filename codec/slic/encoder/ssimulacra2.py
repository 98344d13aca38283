"""SSIMULACRA 2 without torch, quick enough for a search. `models/ssimulacra2.py` describes the measure.

It works on tiles that fit the cache, and blurs by matrix products. The edges are padded as in PyPI's `ssimulacra2`.
"""

from functools import cache, lru_cache

import numpy as np

from ....formats.ssimulacra2_constants import (
    CONTRAST_FLOOR,
    MIN_SIDE,
    OPSIN,
    OPSIN_BIAS,
    RADIUS,
    SCALES,
    SIGMA,
    TO_XYB,
    WEIGHTS,
    XYB_OFFSETS,
    score_of,
)
from ...common.blas_threads import in_threads
from ...common.tiling import HaloTile, Window, tiles, with_margin

#: A tile's side in pixels. It is even, so that each tile can be halved alone.
_TILE_SIDE = 128
_OPSIN = np.array(OPSIN, np.float32)
_TO_XYB = np.array(TO_XYB, np.float32)
_XYB_OFFSETS = (np.array(XYB_OFFSETS) - np.sum(TO_XYB, 1) * np.cbrt(OPSIN_BIAS)).astype(np.float32)[:, None]
#: At the finest of all six scales, X and B have less than a ten-thousandth of the weight, and are left out.
_Y_PLANE = slice(1, 2)
_ALL_PLANES = slice(0, 3)
#: The means of the three error maps, and then the means of their fourth powers.
_MOMENTS = 6


@cache
def _light_table(peak: int) -> np.ndarray:
    """Return the linear light, from 0 to 1, of each sRGB sample value from 0 to `peak`."""
    values = np.arange(peak + 1) / peak
    return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4).astype(np.float32)


def _light(picture: np.ndarray, window: Window) -> np.ndarray:
    """Return a `window` of `picture` (3, height, width) in linear light. An integer picture is taken as sRGB."""
    part = picture[:, *window]
    return np.ascontiguousarray(part) if part.dtype == np.float32 else _light_table(np.iinfo(part.dtype).max).take(part)


def _to_xyb(light: np.ndarray, planes: slice) -> np.ndarray:
    """Convert linear RGB (3, height, width) to these `planes` of SSIMULACRA 2's XYB."""
    roots = np.cbrt(_OPSIN @ light.reshape(3, -1) + OPSIN_BIAS)
    return (_TO_XYB[planes] @ roots + _XYB_OFFSETS[planes]).reshape(-1, *light.shape[1:])


@lru_cache(maxsize=64)
def _blur_matrix(length: int, start: int, stop: int, mirror: bool) -> np.ndarray:
    """Return the matrix (stop - start, length) that blurs `length` samples, and keeps those from `start` to `stop`.

    Beyond their ends the samples are mirrored if `mirror` is set, and are zero otherwise.
    """
    offsets = np.arange(-RADIUS, RADIUS + 1)
    taps = np.exp(-0.5 * (offsets / SIGMA) ** 2)
    padded = np.pad(np.eye(length), ((RADIUS, RADIUS), (0, 0)), "symmetric" if mirror else "constant")
    windows = np.lib.stride_tricks.sliding_window_view(padded, len(taps), 0)
    return (windows[start:stop] @ (taps / taps.sum())).astype(np.float32)


def _error_sums(original: np.ndarray, decoded: np.ndarray, inner: Window) -> np.ndarray:
    """Compare two tiles of XYB (planes, height, width) in their window `inner`, and return (planes, 6).

    The six are the sums of SSIM's error, of added edges and of lost edges, and then the sums of their fourth powers.
    """
    rows, columns = inner
    down = _blur_matrix(original.shape[1], rows.start, rows.stop, True)
    across = _blur_matrix(original.shape[2], columns.start, columns.stop, False)
    error = decoded - original
    # SSIM is written in terms of the error, so that float32 keeps the small variances.
    products = np.stack([original, error, error * error, original * decoded])
    mean, error_mean, error_mean_square, mean_product = down @ products @ across.T
    decoded_mean = mean + error_mean
    squared_bias = error_mean * error_mean
    error_variance = error_mean_square - squared_bias
    variance_sum = 2 * (mean_product - mean * decoded_mean) + error_variance
    ssim_error = squared_bias + (1 - squared_bias) * error_variance / (variance_sum + CONTRAST_FLOOR)
    edge_gain = (1 + np.abs(decoded[:, *inner] - decoded_mean)) / (1 + np.abs(original[:, *inner] - mean)) - 1
    maps = np.maximum(np.stack([ssim_error, edge_gain, -edge_gain], 1), 0).reshape(len(original), 3, -1)
    squares = maps * maps
    return np.hstack([maps.sum(2), np.vecdot(squares, squares)])


def _halve(light: np.ndarray) -> np.ndarray:
    """Average `light` (3, height, width) over cells of 2 x 2. An odd last row or column is averaged alone."""
    _, height, width = light.shape
    if height % 2 or width % 2:
        light = np.pad(light, ((0, 0), (0, height % 2), (0, width % 2)), "edge")
    rows = light[:, ::2] + light[:, 1::2]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def _compare_scale(pair: list[np.ndarray], planes: slice) -> tuple[np.ndarray, list[np.ndarray]]:
    """Compare a `pair` of pictures (3, height, width), the original and the decoded, in these `planes` of XYB.

    This is one scale of SSIMULACRA 2, and XYB is that measure's colour space. Return each plane's six norms (3, 6): the
    mean and the 4-norm of its SSIM error, added edges and lost edges. Also return the pair halved, in linear light.
    """
    shape = pair[0].shape[1:]
    halves = [np.empty((3, -(-shape[0] // 2), -(-shape[1] // 2)), np.float32) for _ in pair]

    def compare_tile(tile: HaloTile) -> np.ndarray:
        """Return one tile's error sums, and fill its part of `halves`."""
        lights = [_light(picture, tile.outer) for picture in pair]
        rows, columns = (slice(span.start // 2, -(-span.stop // 2)) for span in tile.core)
        for half, light in zip(halves, lights, strict=True):
            half[:, rows, columns] = _halve(light[:, *tile.inner])
        return _error_sums(_to_xyb(lights[0], planes), _to_xyb(lights[1], planes), tile.inner)

    all_tiles = [with_margin(core, RADIUS, shape) for core in tiles(shape, _TILE_SIDE, 2)]
    norms = np.zeros((3, _MOMENTS))
    norms[planes] = np.sum(in_threads(compare_tile, all_tiles), 0, np.float64) / np.prod(shape)
    norms[:, _MOMENTS // 2 :] **= 0.25
    return norms, halves


def _as_rgb_planes(pixels: np.ndarray) -> np.ndarray:
    """View grey or RGB `pixels` as (3, height, width). A side that is too short to be measured is mirrored first."""
    pixels = np.atleast_3d(pixels)
    if min(pixels.shape[:2]) < MIN_SIDE:
        pixels = np.pad(pixels, [*((0, max(MIN_SIDE - side, 0)) for side in pixels.shape[:2]), (0, 0)], "symmetric")
    return np.broadcast_to(pixels.transpose(2, 0, 1), (3, *pixels.shape[:2]))


def ssimulacra2(original: np.ndarray, decoded: np.ndarray) -> float:
    """Return the SSIMULACRA 2 score of two grey or RGB pictures of 8 or 16 bits, which are taken as sRGB."""
    pair = [_as_rgb_planes(original), _as_rgb_planes(decoded)]
    shortest_side = min(pair[0].shape[1:])
    scale_count = sum(-(-shortest_side >> scale) >= MIN_SIDE for scale in range(SCALES))
    norms_by_scale = []
    for scale in range(scale_count):
        norms, pair = _compare_scale(pair, _Y_PLANE if scale == 0 and scale_count == SCALES else _ALL_PLANES)
        norms_by_scale.append(norms)
    # With fewer than six scales, the original program takes its weights in order all the same.
    flat = np.stack(norms_by_scale, 1).ravel()
    return float(score_of(flat @ np.ravel(WEIGHTS)[: len(flat)]))
