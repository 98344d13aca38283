"""The texture layer's decoder: it puts back, from seeded noise, the texture that the quantiser removed.

It is a filter on the decoded pixels of the `perceptual` tune. `models/slic/texture.py` is the same network in torch,
and draws its parts. Nothing here chooses a probability, so all of it may use floats.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ....formats import texture_constants as constants
from ....formats.checkpoint import Checkpoint
from ....formats.slic_constants import BLOCK, CELL, MAX_STEP_INDEX
from ....formats.texture_constants import BANDS, BLOCK_FACTS, TextureSettings
from ...common.blas_threads import in_threads
from ...common.lapped import LappedSynthesis
from ...common.layers import GELU, Convolution, ResidualBlock, Weights, cells_to_planes, planes_to_cells
from ...common.tiling import HaloTile, Window, halo_tiles, scale_window, tiles, window_shape
from .blocks import detail_convolution
from .colour import fill_pixels, to_yuv
from .network import latent_shape
from .steps import step_table_rows
from .texture_noise import block_noise

_CELL_AREA = CELL * CELL
#: The side of a tile, in blocks. It bounds memory, and does not change the result.
_TILE_BLOCKS = 48
#: How many blocks away an input still matters: to the features of a block, and to the pixels.
_FEATURE_REACH = 4
_PIXEL_REACH = 2


@dataclass(frozen=True)
class DecodedPicture:
    """What a decoder knows of a picture before it adds texture."""

    #: Grey or RGB, of 8 or 16 bits.
    pixels: np.ndarray
    #: From -1 to 1.
    quality: float
    #: Luma's symbols (rows, columns, channels), which hold the step map.
    luma_symbols: np.ndarray
    #: The scale index with which each of luma's leading symbols was coded: (rows, columns, scale channels).
    scale_indices: np.ndarray
    #: The type of the textured pixels, if it is not that of `pixels`.
    textured_type: np.dtype | None = None

    @property
    def blocks_shape(self) -> tuple[int, int]:
        """The rows and columns of blocks that cover the picture."""
        return latent_shape(*self.pixels.shape[:2])


def planes_in(pixels: np.ndarray, blocks: Window) -> np.ndarray:
    """Return the Y, U and V planes (3, height, width) of `pixels` within a window of `blocks`, padded to whole ones."""
    window = scale_window(blocks, BLOCK)
    return to_yuv(pixels[window], *window_shape(window))


@lru_cache(maxsize=1)
def _band_layers() -> tuple[Convolution, Convolution]:
    """Return the two dense layers that take a block to its DCT, and the squares of that to the bands' energies."""
    return Convolution(constants.block_dct()), Convolution(constants.band_means())


def band_features(luma: np.ndarray) -> np.ndarray:
    """Return the log energies of each block's bands, (rows, columns, BANDS), of `luma` (1, height, width)."""
    to_spectrum, to_energies = _band_layers()
    energies = to_energies(np.square(to_spectrum(planes_to_cells(luma, BLOCK))))
    return np.log(energies + constants.ENERGY_FLOOR) * constants.ENERGY_GAIN + constants.ENERGY_OFFSET


def block_tiles(picture: DecodedPicture) -> list[Window]:
    """Cover the blocks of `picture` with tiles that have no margin, for work that looks at each block alone."""
    return tiles(picture.blocks_shape, _TILE_BLOCKS)


def describe_blocks(picture: DecodedPicture) -> np.ndarray:
    """Return each decoded block's band features, quality, step and brightness: (rows, columns, channels)."""
    blocks = np.empty((*picture.blocks_shape, BANDS + BLOCK_FACTS), np.float32)
    blocks[..., BANDS] = picture.quality
    blocks[..., BANDS + 1] = constants.STEP_INDEX_GAIN * (step_table_rows(picture.luma_symbols) - MAX_STEP_INDEX)

    def describe_tile(window: Window) -> None:
        """Fill in the band features and the brightness of the blocks in `window`."""
        luma = planes_in(picture.pixels, window)[:1]
        blocks[window][..., :BANDS] = band_features(luma)
        blocks[window][..., BANDS + 2] = constants.BRIGHTNESS_GAIN * planes_to_cells(luma, BLOCK).mean(2)

    in_threads(describe_tile, block_tiles(picture))
    return blocks


class TextureSynthesis:
    """The decoder's part of a texture `checkpoint`, ready for use."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint = checkpoint
        self.settings = settings = checkpoint.parse_settings(TextureSettings)
        weights = Weights(checkpoint.tensors)
        block_width = settings.block_width
        cell_width = settings.cell_width

        inputs = BANDS + BLOCK_FACTS + settings.scale_channels
        self._from_blocks = weights.convolution("from_blocks", inputs, block_width, 1, bias=True)
        self._before_side = ResidualBlock(weights / "before_side", block_width)
        self._from_side = weights.convolution("from_side", settings.side_channels, 4 * block_width, bias=True)
        self._after_side = ResidualBlock(weights / "after_side", block_width)

        self._log_amplitudes = weights.convolution("log_amplitudes", block_width, BLOCK * BLOCK - 1, 1, bias=True)
        self._lapped = LappedSynthesis(weights / "lapped", BLOCK, BLOCK * BLOCK)

        self._first_up = weights.convolution("first_up", block_width, 4 * cell_width, 1, bias=True)
        self._second_up = weights.convolution("second_up", cell_width, 4 * cell_width, 1, bias=True)
        self._from_planes = detail_convolution(weights / "from_planes", 3, _CELL_AREA, cell_width)
        # The planes' gain is applied after the sum of both inputs, so the noise's is relative to it.
        noise_weight = weights.array("from_noise.weight", cell_width, _CELL_AREA, 1, 1)
        self._from_noise = Convolution(noise_weight * (constants.NOISE_GAIN / constants.DETAIL_GAIN))
        self._body = [ResidualBlock(weights / "body" / index, cell_width) for index in range(settings.cell_depth)]
        head = weights.array("head.weight", 4 * _CELL_AREA, cell_width, 3, 3)
        self._correction = Convolution(constants.CORRECTION_GAIN * head[: 3 * _CELL_AREA])
        self._gate = Convolution(head[3 * _CELL_AREA :])

    def _block_features(self, picture: DecodedPicture, side: np.ndarray) -> np.ndarray:
        """Return features (rows, columns, block width) that say what texture each block needs, from `side`."""
        blocks = describe_blocks(picture)
        features = self._from_side(side, up=True)[: blocks.shape[0], : blocks.shape[1]]
        result = np.empty(features.shape, np.float32)

        def fill_tile(tile: HaloTile) -> None:
            """Work out the features of the blocks in the core of `tile`."""
            scales = picture.scale_indices[tile.outer] - np.float32(constants.SCALE_INDEX_CENTRE)
            inputs = np.dstack([blocks[tile.outer], scales * constants.SCALE_INDEX_GAIN])
            hidden = self._before_side(self._from_blocks(inputs))
            result[tile.core] = self._after_side(hidden + features[tile.outer])[tile.inner]

        in_threads(fill_tile, list(halo_tiles(picture.blocks_shape, 2 * _TILE_BLOCKS, _FEATURE_REACH)))
        return result

    def _shaped_noise(self, features: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Give `noise` (rows, columns, 255) the spectrum that the blocks' `features` ask for. Return it as cells."""
        amplitudes = np.exp(np.minimum(self._log_amplitudes(features), constants.MAX_LOG_AMPLITUDE))
        coefficients = np.zeros((*noise.shape[:2], BLOCK * BLOCK), np.float32)
        coefficients[..., 1:] = constants.NOISE_RANGE * amplitudes * noise
        return planes_to_cells(self._lapped(coefficients), CELL)

    def _textured_cells(self, planes: np.ndarray, features: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Add texture to `planes` (3, height, width), given their blocks' `features` and `noise`. Return cells."""
        shaped_noise = self._shaped_noise(features, noise)
        cells = planes_to_cells(planes, CELL)
        gains = self._second_up(self._first_up(features, GELU, up=True), up=True)
        gains += 1
        gains *= constants.DETAIL_GAIN
        hidden = self._from_planes(cells, add=self._from_noise(shaped_noise), in_place=True)
        hidden *= gains
        for block in self._body:
            hidden = block(hidden)
        shaped_noise *= 1 + np.tanh(self._gate(hidden))
        cells[..., :_CELL_AREA] += shaped_noise
        return self._correction(hidden, add=cells, in_place=True)

    def __call__(self, picture: DecodedPicture, side: np.ndarray, seed: int) -> np.ndarray:
        """Return the pixels of `picture` with texture, given its `side` latent and the `seed` of its noise."""
        features = self._block_features(picture, side)
        textured = np.empty_like(picture.pixels, picture.textured_type)

        def draw_tile(tile: HaloTile) -> None:
            """Add texture to the pixels in the core of `tile`."""
            planes = planes_in(picture.pixels, tile.outer)
            cells = self._textured_cells(planes, features[tile.outer], block_noise(seed, tile.outer))
            planes = cells_to_planes(cells[scale_window(tile.inner, BLOCK // CELL)], CELL)
            chroma = planes[1:] if textured.ndim == 3 else None
            fill_pixels(textured[scale_window(tile.core, BLOCK)], planes[:1], chroma)

        in_threads(draw_tile, list(halo_tiles(picture.blocks_shape, _TILE_BLOCKS, _PIXEL_REACH)), "adding texture")
        return textured


@lru_cache(maxsize=2)
def load_texture_synthesis(checkpoint: Checkpoint) -> TextureSynthesis:
    """Return the decoder's part of a texture `checkpoint`, loading it only once."""
    return TextureSynthesis(checkpoint)
