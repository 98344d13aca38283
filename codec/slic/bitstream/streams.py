"""From symbols to chunks and back. Each branch of each tile is a stream of its own."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ....formats.container import Chunk, Container
from ....models.slic.settings import HYPER_BLOCK
from ...common.blas_threads import in_threads
from ...common.chunks import SLIC_STREAMS
from ...common.tiling import Window, check_tile_count, spans
from ...entropy import Coder, Decoder, Encoder
from .context import IntegerEntropyModel
from .network import Network, latent_shape
from .setting import Setting
from .synthesis import Symbols
from .walk import walk

#: Latent positions in a tile, at most, by version. Wide tiles have the longest fronts for their area.
#: In version 2, chroma waits for its luma, so it takes more tiles to keep the cores busy.
_TILE_ROWS, _TILE_COLUMNS = {1: 128, 2: 64}, 384


def column_spans(columns: int) -> list[slice]:
    return spans(columns, _TILE_COLUMNS)


def stream_windows(network: Network, shape: tuple[int, ...]) -> list[Window]:
    return [
        (rows, columns) for rows in spans(shape[0], _TILE_ROWS[network.version]) for columns in column_spans(shape[1])
    ]


def code_tile(
    model: IntegerEntropyModel,
    coder: Coder,
    setting: Setting,
    symbols: np.ndarray,
    hyper_symbols: np.ndarray | None,
    luma: np.ndarray | None = None,
) -> None:
    """Code one stream, in either direction. A decoder has no `hyper_symbols`, and passes `symbols` of zero."""
    rows, columns = symbols.shape[:2]
    shape = (-(-rows // HYPER_BLOCK), -(-columns // HYPER_BLOCK), model.settings.hyper_channels)
    mean, scale = (np.broadcast_to(each, shape) for each in model.hyper_prior(setting))
    walk(model, coder, coder.logistic(mean, scale, hyper_symbols), setting, symbols, luma)


def encode_streams(
    network: Network, symbols: Symbols, setting: Setting, hyper_symbols: Callable[[int, np.ndarray], np.ndarray]
) -> list[Chunk]:
    """`hyper_symbols` chooses the hyper-latent, given a branch's number and a tile's symbols."""

    def encode(branch: int, window: Window) -> Chunk:
        encoder, tile = Encoder(), symbols[branch][window]
        code_tile(network.entropy[branch], encoder, setting, tile, hyper_symbols(branch, tile), symbols[0][window])
        return Chunk(SLIC_STREAMS[branch], encoder.finish())

    jobs = [(branch, window) for branch, whole in enumerate(symbols) for window in stream_windows(network, whole.shape)]
    return in_threads(lambda job: encode(*job), jobs, "encoding")


def decode_streams(network: Network, container: Container, setting: Setting) -> Symbols:
    shape = latent_shape(container.header.height, container.header.width)
    windows, (luma, chroma) = stream_windows(network, shape), map(container.all, SLIC_STREAMS)
    check_tile_count(luma, len(windows))
    check_tile_count(chroma, len(windows) if chroma and container.header.channels > 1 else 0)
    streams = [luma, chroma] if chroma else [luma]
    symbols = [np.zeros((*shape, model.settings.channels), np.int16) for model in network.entropy[: len(streams)]]

    def decode(branch: int, index: int) -> None:
        decoder, window = Decoder(streams[branch][index]), windows[index]
        code_tile(network.entropy[branch], decoder, setting, symbols[branch][window], None, symbols[0][window])
        decoder.finish()

    if network.settings.chroma.sees_luma:
        for branch in range(len(streams)):
            in_threads(partial(decode, branch), range(len(windows)), "decoding")
    else:
        in_threads(lambda job: decode(*job), np.ndindex(len(streams), len(windows)), "decoding")
    return symbols
