"""The encoder of `--tune texture`: it compares the decoded picture with its source, and codes what was lost."""

from functools import lru_cache

import numpy as np

from ....formats.checkpoint import Checkpoint
from ....formats.texture_constants import BANDS, BLOCK_FACTS, MAX_SIDE_SYMBOL, SIDE_STRIDE, TextureSettings
from ...common.blas_threads import in_threads
from ...common.layers import GELU, ResidualBlock, Weights
from ...common.tiling import Window
from ...entropy import Encoder
from ..bitstream.texture import DecodedPicture, band_features, block_tiles, describe_blocks, planes_in
from ..bitstream.texture_chunk import check_model_fits, code_side_latent


class SideAnalysis:
    """The network of a texture `checkpoint` that makes the side latent, as in `models/slic/texture.py`."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.settings = checkpoint.parse_settings(TextureSettings)
        weights = Weights(checkpoint.tensors) / "analysis"
        width = self.settings.block_width
        self._stem = weights.convolution("stem", 3 * BANDS + BLOCK_FACTS, width, 1, bias=True)
        self._body = ResidualBlock(weights / "body", width)
        self._down = weights.convolution("down", width, width, SIDE_STRIDE, SIDE_STRIDE, bias=True)
        self._head = weights.convolution("head", width, self.settings.side_channels, bias=True)

    def __call__(self, source: np.ndarray, picture: DecodedPicture) -> np.ndarray:
        """Return the unrounded side latent (rows, columns, channels) of a decoded `picture` and its `source`."""
        blocks = describe_blocks(picture)
        losses = np.empty((*picture.blocks_shape, 2 * BANDS), np.float32)

        def compare_tile(window: Window) -> None:
            """Measure, for each block and band in `window`, how much energy was lost and how large the error is."""
            source_luma = planes_in(source, window)[:1]
            decoded_luma = planes_in(picture.pixels, window)[:1]
            losses[window][..., :BANDS] = band_features(source_luma) - blocks[window][..., :BANDS]
            losses[window][..., BANDS:] = band_features(source_luma - decoded_luma)

        in_threads(compare_tile, block_tiles(picture), "measuring texture")
        features = self._body(self._stem(np.dstack([blocks, losses])))
        padding = [(0, -length % SIDE_STRIDE) for length in picture.blocks_shape]
        return self._head(self._down(np.pad(features, [*padding, (0, 0)]), GELU))


@lru_cache(maxsize=2)
def _load_analysis(checkpoint: Checkpoint) -> SideAnalysis:
    """Return the side latent's analysis from a texture `checkpoint`, loading it only once."""
    return SideAnalysis(checkpoint)


def texture_payload(checkpoint: Checkpoint, source: np.ndarray, picture: DecodedPicture) -> bytes:
    """Return the payload of the texture chunk for the decoded `picture`, given its `source` pixels.

    `checkpoint` holds the texture layer's weights.
    """
    analysis = _load_analysis(checkpoint)
    check_model_fits(analysis.settings, picture)
    latent = np.nan_to_num(analysis(source, picture)).clip(-MAX_SIDE_SYMBOL, MAX_SIDE_SYMBOL)
    encoder = Encoder()
    code_side_latent(encoder, analysis.settings, picture, np.rint(latent).astype(np.int32))
    return checkpoint.hash + encoder.finish()
