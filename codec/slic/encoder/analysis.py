"""From pixels to latents, tile by tile: the twin of `Analysis` in `models/slic/transforms.py`."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby

import numpy as np

from ....formats.slic_constants import ANALYSIS_GAIN, CELL, STEP_CHANNEL
from ....models.slic.settings import BLOCK, BranchSettings
from ...common.blas_threads import in_threads
from ...common.lapped import LappedAnalysis
from ...common.layers import Weights
from ...common.tiling import HaloTile, Window, halo_tiles, scaled, window_shape, with_margin
from ..bitstream.blocks import Block, ResidualDown, ShuffleAttention, Stem, cells_of, residuals, shrink, through
from ..bitstream.colour import PLAIN_MATRIX, to_yuv
from ..bitstream.network import latent_shape
from ..bitstream.setting import Setting
from ..bitstream.synthesis import TILE
from .step_map import StepMap

#: A branch's planes, the setting, the luma or None, and a window of positions -> the latent there, before its gain.
#: With tunes, luma's has the step map among its channels.
Analyser = Callable[[np.ndarray, Setting, np.ndarray | None, Window], np.ndarray]


class Analysis:
    def __init__(self, model: Weights, name: str, settings: BranchSettings, planes: int) -> None:
        (fine, middle, coarse), depths, weights = settings.widths, settings.analysis_depths, model / name / "analysis"
        self._step_map = StepMap(model / "step_analysis", 2 * coarse) if settings.step_map else None
        self._lapped = LappedAnalysis(weights / "lapped", BLOCK, settings.coefficients // planes)
        self._stem = Stem(weights / "stem", planes + (planes > 1), fine, settings.tuned)
        self._fine = residuals(weights / "fine", fine, depths[0])
        self._middle: list[Block] = [
            ResidualDown(weights / "middle" / 0, fine, middle),
            *residuals(weights / "middle", middle, depths[1], 1),
            ShuffleAttention(weights / "middle" / (depths[1] + 1), middle),
        ]
        self._coarse: list[Block] = [
            ResidualDown(weights / "down", middle, coarse),
            *residuals(weights / "coarse", coarse, depths[2]),
            ShuffleAttention(weights / "coarse" / depths[2], coarse),
        ]
        self._fine_tap = weights.convolution("fine_tap", fine, coarse, BLOCK // CELL, stride=BLOCK // CELL)
        self._middle_tap = weights.convolution("middle_tap", middle, coarse, 2, stride=2)
        self._head = weights.convolution("head", 2 * coarse, settings.coefficients, 1)

    def _coefficients(
        self, planes: np.ndarray, setting: Setting, guide: np.ndarray | None, window: Window
    ) -> tuple[np.ndarray, np.ndarray]:
        """And the features that they came from."""
        fine = through(self._fine, self._stem(cells_of(planes, guide), setting))
        middle = through(self._middle, fine)
        taps = self._fine_tap(fine[scaled(window, BLOCK // CELL)], add=self._middle_tap(middle[scaled(window, 2)]))
        features = np.dstack([through(self._coarse, middle)[window], taps])
        near = with_margin(window, 1, latent_shape(*planes.shape[1:]))
        linear = self._lapped(planes[:, *scaled(near.outer, BLOCK)])[near.inner]
        return self._head(features * (ANALYSIS_GAIN * shrink(setting.quality)), add=linear, in_place=True), features

    def __call__(self, planes: np.ndarray, setting: Setting, guide: np.ndarray | None, window: Window) -> np.ndarray:
        if self._step_map is None:
            return self._coefficients(planes, setting, guide, window)[0]
        near = with_margin(window, 1, latent_shape(*planes.shape[1:]))
        coefficients, features = self._coefficients(planes, setting, guide, near.outer)
        step_map = self._step_map(coefficients, features, setting)
        return np.insert(coefficients[near.inner], STEP_CHANNEL, step_map[near.inner], 2)


def has_colour(pixels: np.ndarray) -> bool:
    return pixels.ndim == 3 and any((row != row[:, :1]).any() for row in pixels)


def yuv_under(pixels: np.ndarray, window: Window, matrix: np.ndarray = PLAIN_MATRIX) -> np.ndarray:
    """The planes under a window of latent positions."""
    return to_yuv(pixels[scaled(window, BLOCK)], *window_shape(scaled(window, BLOCK)), matrix)


def analyse(
    branches: Sequence[Analyser], reach: int, matrix: np.ndarray, pixels: np.ndarray, setting: Setting, tile: int = TILE
) -> Iterator[tuple[slice, Callable[[], list[np.ndarray]]]]:
    """Bands of rows, each with a function that gives every branch's latent there. `matrix` is the tune's colour."""

    def run(part: HaloTile) -> list[np.ndarray]:
        luma, chroma = np.split(yuv_under(pixels, part.outer, matrix), [1])
        inputs = (luma, setting, None, part.inner), (chroma, setting, luma, part.inner)
        return in_threads(lambda index: branches[index](*inputs[index]), range(len(branches)))

    def run_band(parts: list[HaloTile]) -> list[np.ndarray]:
        return [np.hstack(own) for own in zip(*in_threads(run, parts), strict=True)]

    for rows, parts in groupby(halo_tiles(latent_shape(*pixels.shape[:2]), tile, reach), lambda part: part.core[0]):
        yield rows, partial(run_band, list(parts))
