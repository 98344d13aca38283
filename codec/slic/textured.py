"""What encoder and decoder both do between a file's symbols and its texture layer."""

import numpy as np

from .bitstream.dequantiser import Symbols
from .bitstream.setting import Setting
from .bitstream.texture import DecodedPicture
from .transforms import Transforms


def picture_before_texture(
    transforms: Transforms,
    symbols: Symbols,
    setting: Setting,
    scale_indices: np.ndarray,
    shape: tuple[int, ...],
    sample_type: np.dtype,
) -> DecodedPicture:
    """Synthesise `symbols`, at a file's quality and tune, as the texture layer's input for pixels of `shape`.

    `scale_indices` are luma's, and `sample_type` is that of the file. The input has 16 bits whatever that type is:
    rounding to 8 may differ between machines by a level, which the texture's own rounding could make two.
    """
    pixels = transforms.synthesise(symbols, setting, np.empty(shape, np.uint16))
    return DecodedPicture(pixels, setting.quality, symbols[0], scale_indices, sample_type)
