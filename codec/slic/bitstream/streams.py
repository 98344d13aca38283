"""From symbols to chunks and back. Each branch of each tile is a stream of its own."""

import numpy as np
import torch

from ....formats.container import Chunk, Container
from ....formats.errors import damaged
from ....models.distribution import ONE
from ....models.slic.settings import HYPER_BLOCK
from ...common.chunks import SLIC_STREAMS
from ...common.threads import in_threads
from ...common.tiling import Window, joined, spans, window_shape
from ...entropy import Coder, Decoder, Encoder
from ...entropy.adaptive import RunningFlags
from .context import IntegerEntropyModel
from .network import Network
from .transforms import SYMBOL_RANGE, Symbols, latent_shape, to_symbols, to_tensor

#: Latent positions in a tile, at most. Wide tiles have the longest fronts for their area.
_TILE_ROWS, _TILE_COLUMNS = 128, 384
_HYPER_BAND, _HYPER_MARGIN = 32, 8


def _windows(shape: tuple[int, ...]) -> list[Window]:
    return [(rows, columns) for rows in spans(shape[0], _TILE_ROWS) for columns in spans(shape[1], _TILE_COLUMNS)]


class _Exchange:
    """Passes a tile's symbols to an encoder, or fills them, from all zeros, with a decoder's."""

    def __init__(self, coder: Coder, tile: np.ndarray) -> None:
        self._coder, self._tile, self._encoding = coder, tile, isinstance(coder, Encoder)
        self._flags = RunningFlags(coder, tile.shape[2].bit_length() + 1)

    def occupied(self, row: np.ndarray, column: np.ndarray, group: slice, busy: np.ndarray) -> np.ndarray:
        flags = np.asarray(self._tile[row, column, group].any(1)) if self._encoding else None
        return self._flags.code(np.frexp(busy)[1], flags)  # The exponent is the count's bit length.

    def symbols(
        self, row: np.ndarray, column: np.ndarray, group: slice, mean: np.ndarray, scale: np.ndarray
    ) -> np.ndarray:
        coded = self._coder.logistic(mean, scale, self._tile[row, column, group] if self._encoding else None)
        if not self._encoding:
            self._tile[row, column, group] = coded = coded.clip(SYMBOL_RANGE.min, SYMBOL_RANGE.max)
        return coded


def code_tile(
    model: IntegerEntropyModel, coder: Coder, level: int, symbols: np.ndarray, hyper_symbols: np.ndarray | None
) -> None:
    """Code one stream, in either direction. A decoder has no `hyper_symbols`, and passes `symbols` of zero."""
    rows, columns = symbols.shape[:2]
    shape = (-(-rows // HYPER_BLOCK), -(-columns // HYPER_BLOCK), model.settings.hyper_channels)
    mean, scale = (np.broadcast_to(each, shape) for each in model.hyper_prior(level - ONE))
    model.walk(coder.logistic(mean, scale, hyper_symbols), level - ONE, rows, columns, _Exchange(coder, symbols))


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

    def decode(branch: int, index: int) -> np.ndarray:
        model, decoder = network.exact[branch], Decoder(branches[branch][index])
        tile = np.zeros((*window_shape(windows[index]), model.settings.channels), np.int16)
        code_tile(model, decoder, level, tile, None)
        decoder.finish()
        return tile

    tiles = in_threads(lambda job: decode(*job), np.ndindex(len(branches), len(windows)))
    return [joined(shape, windows, tiles[start : start + len(windows)]) for start in range(0, len(tiles), len(windows))]
