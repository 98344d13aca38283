"""From pixels to symbols and back, tile by tile.

Symbols are a list of `int16` arrays (rows, columns, channels): luma, then chroma if there is any colour.
"""

import numpy as np
import torch
from torch import Tensor

from ....models.slic.model import rgb_to_yuv, yuv_to_rgb
from ....models.slic.settings import BLOCK
from ...common.tiling import Window, cut, halo_tiles, paste, scaled
from .network import Network

Symbols = list[np.ndarray]

#: Latent positions along a tile's side; this bounds memory and changes nothing else.
TILE = 64
SYMBOL_RANGE = np.iinfo(np.int16)


def latent_shape(height: int, width: int) -> tuple[int, int]:
    return -(-height // BLOCK), -(-width // BLOCK)


def has_colour(pixels: np.ndarray) -> bool:
    return pixels.ndim == 3 and any((row != row[:, :1]).any() for row in pixels)


def to_rgb(network: Network, pixels: np.ndarray, window: Window) -> Tensor:
    """The pixels under a window of latent positions: (1, 3, H, W) from 0 to 1."""
    part = np.atleast_3d(cut(pixels, scaled(window, BLOCK))).transpose(2, 0, 1).astype(np.float32, order="C")
    return (torch.from_numpy(part).to(network.device) / np.iinfo(pixels.dtype).max).expand(1, 3, -1, -1)


def to_tensor(network: Network, symbols: np.ndarray) -> Tensor:
    return torch.from_numpy(symbols.astype(np.float32))[None].to(network.device)


def to_symbols(latent: Tensor) -> np.ndarray:
    return latent[0].nan_to_num().round().clamp(SYMBOL_RANGE.min, SYMBOL_RANGE.max).to(torch.int16).cpu().numpy()


@torch.no_grad()
def analyse(network: Network, pixels: np.ndarray, level: int, tile: int = TILE) -> Symbols:
    model, quality, shape = network.model, network.quality(level), latent_shape(*pixels.shape[:2])
    branches = (model.luma, model.chroma)[: 1 + has_colour(pixels)]
    symbols = [np.empty((*shape, branch.entropy.settings.channels), np.int16) for branch in branches]
    for part in halo_tiles(shape, tile, model.settings.reach):
        luma, chroma = rgb_to_yuv(to_rgb(network, pixels, part.outer)).split([1, 2], 1)
        for whole, branch, planes, guide in zip(symbols, branches, (luma, chroma), (None, luma), strict=False):
            whole[part.core] = to_symbols(branch.quantise(branch.analyse(planes, quality, guide)))[part.inner]
    return symbols


@torch.no_grad()
def synthesise(network: Network, symbols: Symbols, level: int, pixels: np.ndarray, tile: int = TILE) -> np.ndarray:
    """Fill `pixels`, which gives the size, the channels and the type, and return it."""
    model, quality, shape = network.model, network.quality(level), symbols[0].shape
    parts = list(halo_tiles(shape, tile, model.settings.reach))
    # All of the luma comes first: the chroma looks at it, and would otherwise need twice the margin.
    luma = torch.empty(1, 1, shape[0] * BLOCK, shape[1] * BLOCK, device=network.device)
    for part in parts:
        decoded = model.luma.synthesise(to_tensor(network, symbols[0][part.outer]), quality)
        luma[0, 0][scaled(part.core, BLOCK)] = decoded[0, 0][scaled(part.inner, BLOCK)]
    peak = np.iinfo(pixels.dtype).max
    for part in parts:
        guide = luma[0, 0][scaled(part.outer, BLOCK)][None, None]
        if len(symbols) > 1:
            chroma = model.chroma.synthesise(to_tensor(network, symbols[1][part.outer]), quality, guide)
            decoded = yuv_to_rgb(torch.cat([guide, chroma], 1))
        else:
            decoded = guide + 0.5
        levels = decoded[0].nan_to_num_().clamp_(0, 1).mul_(peak).round_().cpu().numpy()
        for channel, plane in enumerate(np.atleast_3d(pixels).transpose(2, 0, 1)):
            paste(plane, scaled(part.core, BLOCK), levels[channel % len(levels)][scaled(part.inner, BLOCK)])
    return pixels
