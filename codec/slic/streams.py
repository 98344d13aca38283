"""From symbols to chunks and back. Each branch of each tile is a stream of its own."""

import numpy as np
import torch

from ...formats.container import Chunk, Container
from ...formats.errors import damaged
from ...models.distribution import ONE
from ...models.slic.entropy_integer import IntegerEntropyModel
from ...models.slic.settings import HYPER_BLOCK
from ..entropy import Coder, Decoder, Encoder
from ..layout import SLIC_STREAMS
from ..parallel import Window, in_threads, spans
from .network import Network
from .transforms import SYMBOL_RANGE, Symbols, latent_shape, to_symbols, to_tensor

#: Latent positions in a tile, at most. Wide tiles have the longest fronts for their area.
_TILE_ROWS, _TILE_COLUMNS = 128, 384
_HYPER_BAND, _HYPER_MARGIN = 32, 8


def _windows(shape: tuple[int, ...]) -> list[Window]:
    return [(rows, columns) for rows in spans(shape[0], _TILE_ROWS) for columns in spans(shape[1], _TILE_COLUMNS)]


def code_tile(
    model: IntegerEntropyModel, coder: Coder, level: int, symbols: np.ndarray, hyper_symbols: np.ndarray | None
) -> None:
    """Code one stream, in either direction. A decoder has no `hyper_symbols`, and fills `symbols`."""
    encoding = hyper_symbols is not None
    rows, columns = symbols.shape[:2]
    shape = (-(-rows // HYPER_BLOCK), -(-columns // HYPER_BLOCK), model.settings.hyper_channels)
    mean, scale = (np.broadcast_to(each, shape) for each in model.hyper_prior(level - ONE))
    hyper_symbols = coder.logistic(mean, scale, hyper_symbols)

    def exchange(row: np.ndarray, column: np.ndarray, group: slice, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        coded = coder.logistic(mean, scale, symbols[row, column, group] if encoding else None)
        if not encoding:
            symbols[row, column, group] = coded = coded.clip(SYMBOL_RANGE.min, SYMBOL_RANGE.max)
        return coded

    model.walk(hyper_symbols, level - ONE, rows, columns, exchange)


@torch.no_grad()
def hyper_symbols(network: Network, branch: int, symbols: np.ndarray) -> np.ndarray:
    """A tile's hyper-latent, found in bands to bound the memory."""
    entropy, bands = (network.model.luma, network.model.chroma)[branch].entropy, []
    for start in range(0, len(symbols), _HYPER_BAND):
        first = max(start - _HYPER_MARGIN, 0)
        band = entropy.hyper_latent(to_tensor(network, symbols[first : start + _HYPER_BAND]))
        bands.append(to_symbols(band)[(start - first) // HYPER_BLOCK :])
    return np.concatenate(bands)


def encode_streams(network: Network, symbols: Symbols, level: int) -> list[Chunk]:
    tiles = [(branch, whole[window]) for branch, whole in enumerate(symbols) for window in _windows(whole.shape)]

    def encode(branch: int, tile: np.ndarray, hyper: np.ndarray) -> Chunk:
        encoder = Encoder()
        code_tile(network.exact[branch], encoder, level, tile, hyper)
        return Chunk(SLIC_STREAMS[branch], encoder.finish())

    return in_threads(lambda job: encode(*job), [(*tile, hyper_symbols(network, *tile)) for tile in tiles])


def decode_streams(network: Network, container: Container, level: int) -> Symbols:
    shape = latent_shape(container.header.height, container.header.width)
    windows, (luma, chroma) = _windows(shape), map(container.all, SLIC_STREAMS)
    if len(luma) != len(windows) or len(chroma) not in (0, len(windows) * (container.header.channels > 1)):
        raise damaged("it has the wrong number of tiles")
    branches = [luma, chroma] if chroma else [luma]
    symbols = [np.empty((*shape, model.settings.channels), np.int16) for model in network.exact[: len(branches)]]

    def decode(branch: int, index: int) -> None:
        decoder = Decoder(branches[branch][index])
        code_tile(network.exact[branch], decoder, level, symbols[branch][windows[index]], None)
        decoder.finish()

    in_threads(lambda job: decode(*job), np.ndindex(len(branches), len(windows)))
    return symbols
