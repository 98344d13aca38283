"""A smaller picture from the latent's low frequencies, by the linear transform alone. This is no part of the format.

The synthesis networks mostly repair what the quantiser did to fine detail, and averaging down hides that anyway.
"""

import numpy as np

from ...formats.container import Header
from ...formats.slic_constants import BLOCK, SCALAR_CHANNELS
from ..common.blas_threads import in_threads
from ..common.picture_chunks import sample_type
from ..common.resizing import average_down, scale_shape
from ..common.tiling import HaloTile, halo_tiles, scale_window
from .bitstream.colour import fill_pixels
from .bitstream.dequantiser import Symbols
from .bitstream.network import BRANCHES, Network
from .bitstream.setting import Setting
from .bitstream.synthesis import TILE_SIDE

#: By what factors the transform itself can reduce, and how many of each plane's channels then still matter.
_CHANNELS_BY_FACTOR = {8: 24, 4: 72, 2: BLOCK**2 + 1, 1: BLOCK**2 + 1}
#: Above a quarter of the size, the networks are missed in a picture that has both a quality under this, from -1 to 1,
#: and much coarsely quantised detail: more than this mean squared step of a non-zero symbol, per pixel of luma.
_LOW_QUALITY = Setting.from_quality(25).quality
_MAX_STEP_ENERGY = 8e-4
#: That energy is estimated on every so manyth row and column of the latent.
_SAMPLING_STRIDE = 3
#: Where the transform cannot give the wanted size itself, it leaves this many times the resolution, so that the
#: averaging that follows adds little blur.
_OVERSAMPLING = 3


def _step_energy(network: Network, luma: np.ndarray, setting: Setting) -> float:
    """Return the squared quantiser steps of the non-zero detail in `luma`'s symbols, summed and divided by the pixels.

    That is a measure of the ringing which the synthesis has to remove. `setting` is the file's quality and tune.
    """
    signs = luma[::_SAMPLING_STRIDE, ::_SAMPLING_STRIDE].copy()
    signs[..., SCALAR_CHANNELS:] = np.sign(signs[..., SCALAR_CHANNELS:])
    steps = network.synthesis[0].dequantiser.coefficients([signs], setting)[..., SCALAR_CHANNELS:]
    return float(np.square(steps).sum(2).mean()) / BLOCK**2


def can_skip_networks(
    network: Network, symbols: Symbols, setting: Setting, header: Header, shape: tuple[int, int]
) -> bool:
    """Return whether `synthesise_reduced` would come within about 35 dB of the full picture, averaged down to `shape`.

    `symbols`, `setting` and `header` are the file's, and `shape` is a height and a width.
    """
    full_shape = (header.height, header.width)

    def is_within(scale: float) -> bool:
        """Return whether `shape` is no larger than the picture at this `scale`."""
        return bool(np.less_equal(shape, scale_shape(full_shape, scale)).all())

    if shape == full_shape or not is_within(1 / 2):
        return False
    if is_within(1 / 4) or setting.quality >= _LOW_QUALITY:
        return True
    return _step_energy(network, symbols[0], setting) <= _MAX_STEP_ENERGY


def _choose_factor(header: Header, shape: tuple[int, int]) -> int:
    """Return the factor by which the transform should reduce the picture of `header`, on its way to `shape`."""
    height, width = shape
    for factor in _CHANNELS_BY_FACTOR:
        is_exact = (factor * height, factor * width) == (header.height, header.width)
        if is_exact or _OVERSAMPLING * factor <= min(header.height / height, header.width / width):
            return factor
    return 1


def synthesise_reduced(
    network: Network,
    symbols: Symbols,
    setting: Setting,
    header: Header,
    shape: tuple[int, int],
    alpha: np.ndarray | None,
) -> np.ndarray:
    """Turn a file's `symbols` into pixels of `shape`, a height and a width, without running the synthesis networks.

    `setting` is the file's quality and tune, and `header` gives its full size and its type. Any `alpha`, at the full
    size, keeps hidden colour from bleeding into what shows. The hidden colour's share in the transform's own averages
    cannot be told apart, so with alpha the transform works at the full size.
    """
    factor = _choose_factor(header, shape) if alpha is None else 1
    extent = (header.height / factor, header.width / factor)
    pixels = np.empty((-(-header.height // factor), -(-header.width // factor), header.channels), sample_type(header))
    plane_counts = [plane_count for _, plane_count in BRANCHES[: len(symbols)]]
    low_symbols = [
        branch_symbols[..., : plane_count * _CHANNELS_BY_FACTOR[factor]]
        for branch_symbols, plane_count in zip(symbols, plane_counts, strict=True)
    ]
    transforms = [branch.lapped.reduced(factor) for branch in network.synthesis]

    def synthesise_tile(tile: HaloTile) -> None:
        """Fill one tile of `pixels`."""
        tile_symbols = [branch_symbols[tile.outer] for branch_symbols in low_symbols]
        planes = []
        for branch, plane_count in enumerate(plane_counts):
            coefficients = network.synthesis[branch].dequantiser.coefficients(tile_symbols, setting)
            planes.append(transforms[branch](coefficients, plane_count)[:, *scale_window(tile.inner, BLOCK // factor)])
        chroma = planes[1] if len(planes) > 1 else None
        core = scale_window(tile.core, BLOCK // factor)
        fill_pixels(pixels[core], planes[0], chroma, network.colour_matrices[setting.tune])

    in_threads(synthesise_tile, halo_tiles(symbols[0].shape, TILE_SIDE, 1), "drawing")
    return average_down(pixels if header.channels > 1 else pixels[..., 0], shape, alpha, extent)
