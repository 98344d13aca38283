"""From symbols to pixels, tile by tile, without torch. `models/slic/transforms.py` has the same network in torch."""

from collections.abc import Callable, Sequence

import numpy as np

from .... import kernels
from ....formats.slic_constants import BLOCK, CELL, SYNTHESIS_GAIN
from ....models.slic.settings import BranchSettings
from ...common.blas_threads import in_threads
from ...common.lapped import LappedSynthesis
from ...common.layers import Weights, as_float32, cells_to_planes
from ...common.tiling import HaloTile, Window, halo_tiles, scale_window, with_margin
from .blocks import (
    CELL_AREA,
    Layer,
    ResidualUp,
    ShuffleAttention,
    Stem,
    detail_convolution,
    inverse_stem_gain,
    pack_cells,
    residual_blocks,
    run_layers,
)
from .colour import fill_pixels
from .dequantiser import Dequantiser, Symbols
from .setting import Setting

#: One branch's synthesis, with the arguments and the result of `Synthesis.__call__`.
Synthesiser = Callable[[Symbols, Setting, np.ndarray | None, Window], np.ndarray]

#: The side of a transform's tile, in latent positions. It bounds memory, and is no part of the format.
TILE_SIDE = 64


def _add_correction_in_c(
    correction: np.ndarray, gain: float, cells: np.ndarray, luma_share: np.ndarray | None
) -> np.ndarray:
    """Add `gain` times the network's `correction` to the linear transform's `cells` of 4 x 4 pixels.

    `correction`, which may be overwritten, and the result are (rows, columns, 16 * planes). For chroma, `cells` has
    luma as one more plane, and each plane also gets `luma_share` (rows, columns, planes) times luma less its cell mean.
    This is the compiled version of `add_correction`.
    """
    rows, columns, channels = correction.shape
    plane_count = channels // CELL_AREA
    cell_channels = channels if luma_share is None else channels + CELL_AREA
    kernels.require(cells.shape == (rows, columns, cell_channels), "the cells hold the corrected planes and any luma")
    kernels.require(
        luma_share is None or luma_share.shape == (rows, columns, plane_count), "each cell of each plane has a share"
    )
    kernels.compiled().slic_add_correction(correction, rows * columns, plane_count, gain, cells, luma_share)
    return correction


@kernels.reference_for(_add_correction_in_c)
def add_correction(correction: np.ndarray, gain: float, cells: np.ndarray, luma_share: np.ndarray | None) -> np.ndarray:
    """Add `gain` times the network's `correction` to the linear transform's `cells` of 4 x 4 pixels.

    `correction`, which may be overwritten, and the result are (rows, columns, 16 * planes). For chroma, `cells` has
    luma as one more plane, and each plane also gets `luma_share` (rows, columns, planes) times luma less its cell mean.
    """
    corrected = cells[..., : correction.shape[2]] + gain * correction
    if luma_share is not None:
        luma = cells[..., None, -CELL_AREA:]
        corrected += (luma_share[..., None] * (luma - luma.mean(3, keepdims=True))).reshape(correction.shape)
    return corrected


class Synthesis:
    """One branch's synthesis: a linear lapped transform, and a network that corrects its result."""

    def __init__(self, weights: Weights, settings: BranchSettings, plane_count: int, dequantiser: Dequantiser) -> None:
        """Load the synthesis of luma (`plane_count` 1) or chroma (2). `dequantiser` is the format version's."""
        fine_width, middle_width, coarse_width = settings.widths
        fine_depth, middle_depth, coarse_depth = settings.synthesis_depths
        reads_luma = plane_count > 1
        self._plane_count = plane_count
        self.dequantiser = dequantiser
        self.lapped = LappedSynthesis(weights / "lapped", BLOCK, settings.coefficients // plane_count)
        self._from_dc = detail_convolution(weights / "from_levels", plane_count, 1, coarse_width)
        self._from_ac = weights.convolution("from_detail", settings.coefficients - plane_count, coarse_width, 1)

        # The checkpoint numbers the layers of the coarse and middle resolutions in one sequence.
        sequence = weights / "coarse"
        middle_start = coarse_depth + 2
        middle_end = middle_start + middle_depth
        self._coarse_to_middle: list[Layer] = [
            *residual_blocks(sequence, coarse_width, coarse_depth),
            ShuffleAttention(sequence / coarse_depth, coarse_width),
            ResidualUp(sequence / (coarse_depth + 1), coarse_width, middle_width),
            *residual_blocks(sequence, middle_width, middle_depth, middle_start),
            ShuffleAttention(sequence / middle_end, middle_width),
        ]
        self._middle_to_fine = ResidualUp(sequence / (middle_end + 1), middle_width, fine_width)

        stem_planes = plane_count + 1 if reads_luma else plane_count
        self._stem = Stem(weights / "stem", stem_planes, fine_width, settings.tuned)
        self._fine = residual_blocks(weights / "fine", fine_width, fine_depth)
        self._head = weights.convolution("head", fine_width, plane_count * CELL_AREA)
        self._luma_share = weights.convolution("guide_share", fine_width, plane_count, 1) if reads_luma else None
        # The fine layers cost the most and need the least margin: half a block for the lapped transform's edge filter,
        # and a cell for each convolution.
        fine_reach_pixels = BLOCK // 2 + CELL * (2 * fine_depth + 2)
        self._fine_reach = -(-fine_reach_pixels // BLOCK)

    def __call__(self, symbols: Symbols, setting: Setting, luma: np.ndarray | None, window: Window) -> np.ndarray:
        """Synthesise this branch's planes (planes, height, width) under a `window` of latent positions.

        `symbols` cover the window and a margin, and `setting` is the file's quality and tune. The chroma branch is
        also given the decoded `luma` plane (1, height, width) under all of `symbols`.
        """
        latent = self.dequantiser.coefficients(symbols, setting)
        output_gain = inverse_stem_gain(setting.quality)
        dc, ac = latent[..., : self._plane_count], latent[..., self._plane_count :]
        coarse = self._from_ac(ac, add=self._from_dc(dc))
        coarse = self.dequantiser.condition_features(coarse / output_gain, symbols, setting)
        middle = run_layers(self._coarse_to_middle, coarse)

        tile = with_margin(window, self._fine_reach, latent.shape)
        tile_luma = None if luma is None else luma[:, *scale_window(tile.outer, BLOCK)]
        cells = pack_cells(self.lapped(latent[tile.outer]), tile_luma)
        fine = self._stem(cells, setting, add=self._middle_to_fine(middle[scale_window(tile.outer, 2)]))
        fine = run_layers(self._fine, fine)
        luma_share = None if self._luma_share is None else np.tanh(self._luma_share(fine))
        cells = add_correction(self._head(fine), SYNTHESIS_GAIN * output_gain, cells, luma_share)
        return cells_to_planes(as_float32(cells[scale_window(tile.inner, BLOCK // CELL)]), CELL)


def synthesise(
    branches: Sequence[Synthesiser],
    reach: int,
    matrix: np.ndarray,
    symbols: Symbols,
    setting: Setting,
    pixels: np.ndarray,
    tile_side: int = TILE_SIDE,
) -> np.ndarray:
    """Turn a picture's `symbols` into pixels, tile by tile. Fill `pixels`, which gives size and type, and return it.

    `branches` are luma's and chroma's synthesis. `matrix` is the tune's matrix from RGB to YUV, and `setting` the
    file's quality and tune. Tiles have `tile_side` latent positions along a side, and a margin of `reach` more.
    """
    rows, columns = symbols[0].shape[:2]
    tiles = list(halo_tiles((rows, columns), tile_side, reach))
    luma = np.empty((1, rows * BLOCK, columns * BLOCK), np.float32)

    def synthesise_luma(tile: HaloTile) -> None:
        """Synthesise one tile of luma into the whole picture's `luma` plane."""
        luma[:, *scale_window(tile.core, BLOCK)] = branches[0]([symbols[0][tile.outer]], setting, None, tile.inner)

    def finish_tile(tile: HaloTile) -> None:
        """Synthesise one tile's chroma, if the picture has any, and convert the tile into `pixels`."""
        chroma = None
        if len(symbols) > 1:
            tile_symbols = [branch_symbols[tile.outer] for branch_symbols in symbols]
            chroma = branches[1](tile_symbols, setting, luma[:, *scale_window(tile.outer, BLOCK)], tile.inner)
        core = scale_window(tile.core, BLOCK)
        fill_pixels(pixels[core], luma[:, *core], chroma, matrix)

    # All of the luma comes first: chroma reads it, and would otherwise need twice the margin.
    in_threads(synthesise_luma, tiles, "drawing luma")
    in_threads(finish_tile, tiles, "drawing colour")
    return pixels
