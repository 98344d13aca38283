"""From symbols to pixels, tile by tile: the twin of `Synthesis` in `models/slic/transforms.py`."""

from collections.abc import Callable, Sequence

import numpy as np

from .... import kernels
from ....formats.slic_constants import CELL, CONDITIONS, OCCUPANCY_GAIN, STEP_MAP_GAIN, SYNTHESIS_GAIN
from ....models.slic.settings import BLOCK, BranchSettings
from ...common.blas_threads import in_threads
from ...common.lapped import LappedSynthesis
from ...common.layers import Convolution, Weights, floats, unpack
from ...common.tiling import HaloTile, Window, halo_tiles, scaled, with_margin
from .blocks import (
    Block,
    Gain,
    ResidualUp,
    ShuffleAttention,
    Stem,
    cells_of,
    detail_convolution,
    residuals,
    shrink,
    through,
)
from .colour import fill_pixels
from .setting import Setting
from .steps import STEP_INDICES, Steps, step_rows, without_step_map

#: `int16` arrays (rows, columns, channels): luma, then chroma if there is any colour.
Symbols = list[np.ndarray]
#: Symbols, their setting, the luma under them or None, and a window of positions -> one branch's planes in that window.
Synthesiser = Callable[[Symbols, Setting, np.ndarray | None, Window], np.ndarray]

#: Latent positions along a tile's side; this bounds memory and changes nothing else.
TILE = 64


def correct(correction: np.ndarray, gain: float, cells: np.ndarray, share: np.ndarray | None) -> np.ndarray:
    """The linear path's `cells`, corrected. With `share`, their last plane is the guide, whose detail is shared out."""
    shape, area = correction.shape, CELL * CELL
    planes = shape[2] // area
    assert cells.shape == (*shape[:2], shape[2] + (share is not None) * area)
    assert share is None or share.shape == (*shape[:2], planes)
    if library := kernels.active():
        library.slic_correct(correction, shape[0] * shape[1], planes, gain, cells, share)
        return correction
    corrected = cells[..., : shape[2]] + gain * correction
    if share is not None:
        guide = cells[..., None, -area:]
        corrected += (share[..., None] * (guide - guide.mean(3, keepdims=True))).reshape(shape)
    return corrected


class _PlainStart:
    """What symbols stand for, and where the non-linear path starts: in a model without tunes."""

    def __init__(self, branch: Weights, settings: BranchSettings, planes: int) -> None:
        self._planes, self._gain = planes, Gain(branch / "gain", settings.channels)

    def latent(self, symbols: Symbols, setting: Setting) -> np.ndarray:
        return symbols[self._planes - 1] / self._gain(setting.quality)

    def features(self, coarse: np.ndarray, symbols: Symbols, setting: Setting) -> np.ndarray:
        return coarse


class _TunedStart:
    """The same with tunes: the twin of `TunedBranch.synthesise` in `models/slic/tuned.py`."""

    def __init__(self, branch: Weights, settings: BranchSettings, planes: int) -> None:
        coarse, self._detail = settings.widths[2], settings.coefficients - planes
        self._planes, self._steps = planes, Steps(branch / "steps", settings.coefficients, planes)
        self._from_occupancy = Convolution(
            OCCUPANCY_GAIN * branch.array("from_occupancy.weight", coarse, self._detail, 1, 1)
        )
        self._coarse_gain = branch.array("coarse_gain.weight", coarse, CONDITIONS + 1)

    def latent(self, symbols: Symbols, setting: Setting) -> np.ndarray:
        own = without_step_map(symbols[0]) if self._planes == 1 else symbols[1]
        return self._steps.restore(own, step_rows(symbols[0]), setting)

    def features(self, coarse: np.ndarray, symbols: Symbols, setting: Setting) -> np.ndarray:
        coarse = self._from_occupancy(symbols[self._planes - 1][..., -self._detail :] != 0, add=coarse, in_place=True)
        by_conditions, by_step = self._coarse_gain[:, :CONDITIONS], self._coarse_gain[:, CONDITIONS]
        gains = np.exp(by_conditions @ setting.conditions + by_step * STEP_MAP_GAIN * STEP_INDICES)
        return coarse * gains.take(step_rows(symbols[0]), 0)


class Synthesis:
    def __init__(self, branch: Weights, settings: BranchSettings, planes: int) -> None:
        (fine, middle, coarse), depths, weights = settings.widths, settings.synthesis_depths, branch / "synthesis"
        self._planes, guided = planes, planes > 1
        self._start = (_TunedStart if settings.tuned else _PlainStart)(branch, settings, planes)
        self._lapped = LappedSynthesis(weights / "lapped", BLOCK, settings.coefficients // planes)
        self._from_levels = detail_convolution(weights / "from_levels", planes, 1, coarse)
        self._from_detail = weights.convolution("from_detail", settings.coefficients - planes, coarse, 1)
        stack, second = weights / "coarse", depths[2] + 2
        self._coarse: list[Block] = [
            *residuals(stack, coarse, depths[2]),
            ShuffleAttention(stack / depths[2], coarse),
            ResidualUp(stack / (depths[2] + 1), coarse, middle),
            *residuals(stack, middle, depths[1], second),
            ShuffleAttention(stack / (second + depths[1]), middle),
        ]
        self._up = ResidualUp(stack / (second + depths[1] + 1), middle, fine)
        self._stem = Stem(weights / "stem", planes + guided, fine, settings.tuned)
        self._fine = residuals(weights / "fine", fine, depths[0])
        self._head = weights.convolution("head", fine, planes * CELL * CELL)
        self._guide_share = weights.convolution("guide_share", fine, planes, 1) if guided else None
        # The finest layers cost the most and see the least far: half a block for the edge filter, and a cell each.
        self._fine_reach = -(-(BLOCK // 2 + CELL * (2 * depths[0] + 2)) // BLOCK)

    def __call__(self, symbols: Symbols, setting: Setting, guide: np.ndarray | None, window: Window) -> np.ndarray:
        latent, quality = self._start.latent(symbols, setting), setting.quality
        coarse = self._from_detail(latent[..., self._planes :], add=self._from_levels(latent[..., : self._planes]))
        middle = through(self._coarse, self._start.features(coarse / shrink(quality), symbols, setting))

        near = with_margin(window, self._fine_reach, latent.shape)
        cells = cells_of(
            self._lapped(latent[near.outer]), None if guide is None else guide[:, *scaled(near.outer, BLOCK)]
        )
        features = through(self._fine, self._stem(cells, setting, add=self._up(middle[scaled(near.outer, 2)])))
        share = None if self._guide_share is None else np.tanh(self._guide_share(features))
        cells = correct(self._head(features), SYNTHESIS_GAIN * shrink(quality), cells, share)
        return unpack(floats(cells[scaled(near.inner, BLOCK // CELL)]), CELL)


def synthesise(
    branches: Sequence[Synthesiser],
    reach: int,
    matrix: np.ndarray,
    symbols: Symbols,
    setting: Setting,
    pixels: np.ndarray,
    tile: int = TILE,
) -> np.ndarray:
    """Fill `pixels`, which gives the size, the channels and the type, and return it. `matrix` is the tune's colour."""
    rows, columns = symbols[0].shape[:2]
    parts, luma = (
        list(halo_tiles((rows, columns), tile, reach)),
        np.empty((1, rows * BLOCK, columns * BLOCK), np.float32),
    )

    def draw_luma(part: HaloTile) -> None:
        luma[:, *scaled(part.core, BLOCK)] = branches[0]([symbols[0][part.outer]], setting, None, part.inner)

    def draw_pixels(part: HaloTile) -> None:
        core, chroma = scaled(part.core, BLOCK), None
        if len(symbols) > 1:
            near = [each[part.outer] for each in symbols]
            chroma = branches[1](near, setting, luma[:, *scaled(part.outer, BLOCK)], part.inner)
        fill_pixels(pixels[core], luma[:, *core], chroma, matrix)

    # All of the luma comes first: the chroma looks at it, and would otherwise need twice the margin.
    in_threads(draw_luma, parts, "drawing luma")
    in_threads(draw_pixels, parts, "drawing colour")
    return pixels
