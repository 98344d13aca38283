"""From pixels to symbols, tile by tile: the twin of `Analysis` in `models/slic/transforms.py`."""

from collections.abc import Callable, Sequence

import numpy as np

from .... import kernels
from ....models.slic.constants import ANALYSIS_GAIN, CELL, LEAN
from ....models.slic.settings import BLOCK, BranchSettings
from ...common.lapped import LappedAnalysis
from ...common.layers import Weights, floats
from ...common.threads import in_threads
from ...common.tiling import HaloTile, Window, halo_tiles, scaled, window_shape, with_margin
from ..bitstream.blocks import Block, Gain, ResidualDown, ShuffleAttention, Stem, cells_of, residuals, shrink, through
from ..bitstream.colour import to_yuv
from ..bitstream.network import latent_shape
from ..bitstream.synthesis import TILE
from ..bitstream.walk import SYMBOL_RANGE

#: A branch's planes, the quality, the luma or None, and a window of positions -> the latent there, before its gain.
Analyser = Callable[[np.ndarray, float, np.ndarray | None, Window], np.ndarray]


class Analysis:
    def __init__(self, branch: Weights, settings: BranchSettings, planes: int, guided: bool) -> None:
        (fine, middle, coarse), depths, weights = settings.widths, settings.analysis_depths, branch / "analysis"
        self._lapped = LappedAnalysis(weights / "lapped", BLOCK, settings.channels // planes)
        self._stem = Stem(weights / "stem", planes + guided, fine)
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
        self._head = weights.convolution("head", 2 * coarse, settings.channels, 1)

    def __call__(self, planes: np.ndarray, quality: float, guide: np.ndarray | None, window: Window) -> np.ndarray:
        fine = through(self._fine, self._stem(cells_of(planes, guide), quality))
        middle = through(self._middle, fine)
        taps = self._fine_tap(fine[scaled(window, BLOCK // CELL)], add=self._middle_tap(middle[scaled(window, 2)]))
        features = np.dstack([through(self._coarse, middle)[window], taps]) * (ANALYSIS_GAIN * shrink(quality))
        near = with_margin(window, 1, latent_shape(*planes.shape[1:]))
        return self._head(features, add=self._lapped(planes[:, *scaled(near.outer, BLOCK)])[near.inner], in_place=True)


def whole_symbols(values: np.ndarray) -> np.ndarray:
    return np.rint(np.nan_to_num(values)).clip(SYMBOL_RANGE.min, SYMBOL_RANGE.max).astype(np.int16)


class Quantiser:
    """Rounds to whole steps. All but the first group, which is predicted, lean towards zero."""

    def __init__(self, branch: Weights, settings: BranchSettings) -> None:
        self._gain = Gain(branch / "gain", settings.channels)
        self._lean = floats(LEAN * (np.arange(settings.channels) >= settings.groups[0]))

    def __call__(self, latent: np.ndarray, quality: float) -> np.ndarray:
        gain = self._gain(quality)
        assert latent.shape[2:] == gain.shape
        if library := kernels.active():
            symbols = np.empty(latent.shape, np.int16)
            library.slic_quantise(floats(latent), latent.size // len(gain), len(gain), gain, self._lean, symbols)
            return symbols
        steps = latent * gain
        return whole_symbols(steps - self._lean * np.sign(steps))


def has_colour(pixels: np.ndarray) -> bool:
    return pixels.ndim == 3 and any((row != row[:, :1]).any() for row in pixels)


def yuv_under(pixels: np.ndarray, window: Window) -> np.ndarray:
    """The planes under a window of latent positions."""
    return to_yuv(pixels[scaled(window, BLOCK)], *window_shape(scaled(window, BLOCK)))


def analyse(
    branches: Sequence[Analyser],
    reach: int,
    pixels: np.ndarray,
    quality: float,
    keep: Callable[[int, Window, np.ndarray], None],
    tile: int = TILE,
) -> None:
    """Give `keep` the latent of each branch, by its number, in each window. Several threads may call it at once."""

    def run(part: HaloTile) -> None:
        luma, chroma = np.split(yuv_under(pixels, part.outer), [1])

        def run_branch(index: int) -> None:
            planes, guide = (chroma, luma) if index else (luma, None)
            keep(index, part.core, branches[index](planes, quality, guide, part.inner))

        in_threads(run_branch, range(len(branches)))

    in_threads(run, halo_tiles(latent_shape(*pixels.shape[:2]), tile, reach))
