"""From pixels to latents, tile by tile, without torch. `models/slic/transforms.py` has the same network in torch."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from ....formats.slic_constants import ANALYSIS_GAIN, BLOCK, CELL, STEP_CHANNEL
from ....models.slic.settings import BranchSettings
from ...common.blas_threads import in_threads
from ...common.lapped import LappedAnalysis
from ...common.layers import Weights
from ...common.tiling import HaloTile, Window, halo_tiles, scale_window, window_shape, with_margin
from ..bitstream.blocks import (
    Layer,
    ResidualDown,
    ShuffleAttention,
    Stem,
    inverse_stem_gain,
    pack_cells,
    residual_blocks,
    run_layers,
)
from ..bitstream.colour import FIXED_MATRIX, to_yuv
from ..bitstream.network import latent_shape
from ..bitstream.setting import Setting
from ..bitstream.synthesis import TILE_SIDE
from .step_map import StepMap

#: One branch's analysis, with the arguments and the result of `Analysis.__call__`.
Analyser = Callable[[np.ndarray, Setting, np.ndarray | None, Window], np.ndarray]

_CELLS_PER_BLOCK = BLOCK // CELL


class Analysis:
    """One branch's analysis: a linear lapped transform, and a network that corrects its coefficients."""

    def __init__(self, model_weights: Weights, name: str, settings: BranchSettings, plane_count: int) -> None:
        """Load the analysis of the branch called `name`, which has `plane_count` planes, from a model's weights."""
        fine_width, middle_width, coarse_width = settings.widths
        fine_depth, middle_depth, coarse_depth = settings.analysis_depths
        weights = model_weights / name / "analysis"
        reads_luma = plane_count > 1
        stem_planes = plane_count + 1 if reads_luma else plane_count
        self._step_map = StepMap(model_weights / "step_analysis", 2 * coarse_width) if settings.step_map else None
        self._lapped = LappedAnalysis(weights / "lapped", BLOCK, settings.coefficients // plane_count)
        self._stem = Stem(weights / "stem", stem_planes, fine_width, settings.tuned)
        self._fine = residual_blocks(weights / "fine", fine_width, fine_depth)
        self._middle: list[Layer] = [
            ResidualDown(weights / "middle" / 0, fine_width, middle_width),
            *residual_blocks(weights / "middle", middle_width, middle_depth, first=1),
            ShuffleAttention(weights / "middle" / (middle_depth + 1), middle_width),
        ]
        self._coarse: list[Layer] = [
            ResidualDown(weights / "down", middle_width, coarse_width),
            *residual_blocks(weights / "coarse", coarse_width, coarse_depth),
            ShuffleAttention(weights / "coarse" / coarse_depth, coarse_width),
        ]
        self._fine_tap = weights.convolution(
            "fine_tap", fine_width, coarse_width, _CELLS_PER_BLOCK, stride=_CELLS_PER_BLOCK
        )
        self._middle_tap = weights.convolution("middle_tap", middle_width, coarse_width, 2, stride=2)
        self._head = weights.convolution("head", 2 * coarse_width, settings.coefficients, 1)

    def _coefficients_and_features(
        self, planes: np.ndarray, setting: Setting, luma: np.ndarray | None, window: Window
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the transform coefficients in a `window` of latent positions, and the network's last features there.

        `planes` are (planes, height, width), and chroma also gets the `luma` plane. `setting` is the quality and tune.
        """
        fine = run_layers(self._fine, self._stem(pack_cells(planes, luma), setting))
        middle = run_layers(self._middle, fine)
        taps = self._fine_tap(
            fine[scale_window(window, _CELLS_PER_BLOCK)], add=self._middle_tap(middle[scale_window(window, 2)])
        )
        features = np.dstack([run_layers(self._coarse, middle)[window], taps])
        tile = with_margin(window, 1, latent_shape(*planes.shape[1:]))
        linear = self._lapped(planes[:, *scale_window(tile.outer, BLOCK)])[tile.inner]
        gain = ANALYSIS_GAIN * inverse_stem_gain(setting.quality)
        return self._head(features * gain, add=linear, in_place=True), features

    def __call__(self, planes: np.ndarray, setting: Setting, luma: np.ndarray | None, window: Window) -> np.ndarray:
        """Return this branch's latent (rows, columns, channels) in a `window` of positions, not yet divided by steps.

        `planes` (planes, height, width) cover the window and a margin, and chroma also gets the `luma` plane there.
        `setting` is the quality and tune. In version 2, one channel of luma's latent is the step map.
        """
        if self._step_map is None:
            return self._coefficients_and_features(planes, setting, luma, window)[0]
        tile = with_margin(window, 1, latent_shape(*planes.shape[1:]))
        coefficients, features = self._coefficients_and_features(planes, setting, luma, tile.outer)
        step_map = self._step_map(coefficients, features, setting)
        return np.insert(coefficients[tile.inner], STEP_CHANNEL, step_map[tile.inner], 2)


def has_colour(pixels: np.ndarray) -> bool:
    """Return whether a grey (height, width) or RGB (height, width, 3) picture has any pixel that is not grey."""
    return pixels.ndim == 3 and any((row != row[:, :1]).any() for row in pixels)


def yuv_in_window(pixels: np.ndarray, window: Window, matrix: np.ndarray = FIXED_MATRIX) -> np.ndarray:
    """Convert the `pixels` under a `window` of latent positions to YUV (3, height, width), by the colour `matrix`."""
    pixel_window = scale_window(window, BLOCK)
    return to_yuv(pixels[pixel_window], *window_shape(pixel_window), matrix)


def analyse_in_bands(
    branches: Sequence[Analyser],
    reach: int,
    matrix: np.ndarray,
    pixels: np.ndarray,
    setting: Setting,
    tile_side: int = TILE_SIDE,
) -> Iterator[tuple[slice, Callable[[], list[np.ndarray]]]]:
    """Cut a picture into horizontal bands. Yield each band's latent rows, and a function that computes its latents.

    `branches` are the analyses of luma and any chroma. `matrix` is the tune's matrix from RGB to YUV, and `setting` the
    quality and tune. A band is a row of tiles of `tile_side` latent positions, each read with a margin of `reach`.
    """

    def analyse_tile(tile: HaloTile) -> list[np.ndarray]:
        """Return each branch's latent in the core of one tile."""
        luma, chroma = np.split(yuv_in_window(pixels, tile.outer, matrix), [1])
        arguments = [(luma, setting, None, tile.inner), (chroma, setting, luma, tile.inner)]
        return in_threads(lambda branch: branches[branch](*arguments[branch]), range(len(branches)))

    def analyse_band(tiles: list[HaloTile]) -> list[np.ndarray]:
        """Return each branch's latent over a row of `tiles`, joined from left to right."""
        return [np.hstack(latents) for latents in zip(*in_threads(analyse_tile, tiles), strict=True)]

    all_tiles = halo_tiles(latent_shape(*pixels.shape[:2]), tile_side, reach)
    for rows, tiles in groupby(all_tiles, lambda tile: tile.core[0]):
        yield rows, partial(analyse_band, list(tiles))
