"""From symbols to chunks and back. Each branch of each tile is an ANS stream of its own."""

from collections.abc import Callable

import numpy as np

from ....formats.container import Chunk, Container
from ....formats.slic_constants import HYPER_BLOCK
from ...common.blas_threads import in_threads
from ...common.chunks import SLIC_STREAMS
from ...common.tiling import Window, check_tile_count, split_evenly
from ...entropy import Coder, Decoder, Encoder
from .context import IntegerEntropyModel
from .dequantiser import Symbols
from .network import Network, latent_shape
from .setting import MIN_TILE_ROWS, Setting, read_tile_rows
from .versions import VERSIONS, FormatVersion
from .wavefront import code_latent

#: The most columns of latent positions in a tile. Wide tiles have the longest wavefronts for their area.
_TILE_COLUMNS = 384
#: An encoder makes tiles for this many threads, as far as each tile then has this many positions: about a megapixel.
#: Every tile starts without context, which costs some dozens of bytes.
_WANTED_TILES = 8
_MIN_TILE_POSITIONS = 4096


def column_spans(columns: int) -> list[slice]:
    """Split a latent's `columns` into the ranges that the ANS streams' tiles cover."""
    return split_evenly(columns, _TILE_COLUMNS)


def choose_tile_rows(version: FormatVersion, shape: tuple[int, ...]) -> int:
    """Return the most rows that an encoder gives the tiles of a latent of `shape`, in a file of this `version`.

    Only the rows are free. The trellis restarts at a tile's left edge, so other columns would change the pixels.
    """
    if not version.is_extended:
        return version.tile_rows
    rows, columns = shape[:2]
    wanted_tiles = min(max(rows * columns // _MIN_TILE_POSITIONS, 1), _WANTED_TILES)
    tiles_down = -(-wanted_tiles // len(column_spans(columns)))
    return min(max(-(-rows // tiles_down), MIN_TILE_ROWS), version.tile_rows)


def stream_windows(shape: tuple[int, ...], tile_rows: int) -> list[Window]:
    """Return the tile of each ANS stream, in file order, for a latent of `shape` and at most `tile_rows` in a tile."""
    return [(rows, columns) for rows in split_evenly(shape[0], tile_rows) for columns in column_spans(shape[1])]


def empty_scale_indices(network: Network, shape: tuple[int, ...]) -> np.ndarray:
    """Return an array that coding can fill with the scale index of each of luma's symbols, in a latent of `shape`.

    It is `uint8` (rows, columns, channels). The last channel group is left out, since most of it is never coded.
    """
    return np.empty((*shape[:2], sum(network.settings.luma.groups[:-1])), np.uint8)


def _tile_scale_indices(scale_indices: np.ndarray | None, branch: int, window: Window) -> np.ndarray | None:
    """Return the part of luma's `scale_indices` that the stream of this `branch` and `window` fills, if any."""
    return None if scale_indices is None or branch else scale_indices[window]


def code_tile(
    model: IntegerEntropyModel,
    coder: Coder,
    setting: Setting,
    symbols: np.ndarray,
    hyper_symbols: np.ndarray | None,
    luma: np.ndarray | None = None,
    scale_indices: np.ndarray | None = None,
) -> None:
    """Encode or decode one branch of one tile with `coder`: first its hyper-latent, then its latent.

    `symbols` are `int16` (rows, columns, channels). A decoder passes zeros, which are filled in, and None for
    `hyper_symbols`. `setting` is the file's quality and tune. `luma` is luma's symbols in the same tile, for a model
    that reads them. Any `scale_indices`, the tile's part of `empty_scale_indices`, are filled in.
    """
    rows, columns = symbols.shape[:2]
    shape = (-(-rows // HYPER_BLOCK), -(-columns // HYPER_BLOCK), model.settings.hyper_channels)
    mean, scale = model.hyper_prior(setting)
    hyper_symbols = coder.logistic(np.broadcast_to(mean, shape), np.broadcast_to(scale, shape), hyper_symbols)
    code_latent(model, coder, hyper_symbols, setting, symbols, luma, scale_indices)


def encode_streams(
    network: Network,
    symbols: Symbols,
    setting: Setting,
    hyper_analysis: Callable[[int, np.ndarray], np.ndarray],
    scale_indices: np.ndarray | None = None,
) -> list[Chunk]:
    """Entropy-code a picture's `symbols` at its quality and tune, and return a chunk for each tile of each branch.

    `hyper_analysis` is called with a branch's index and a tile's symbols, and returns that tile's hyper-latent.
    Any `scale_indices`, from `empty_scale_indices`, are filled in.
    """

    def encode(branch: int, window: Window) -> Chunk:
        """Encode the symbols in one `window` of luma (`branch` 0) or chroma (1) as an ANS stream."""
        encoder = Encoder()
        tile = symbols[branch][window]
        scales = _tile_scale_indices(scale_indices, branch, window)
        hyper_symbols = hyper_analysis(branch, tile)
        code_tile(network.entropy[branch], encoder, setting, tile, hyper_symbols, symbols[0][window], scales)
        return Chunk(SLIC_STREAMS[branch], encoder.finish())

    windows = stream_windows(symbols[0].shape, choose_tile_rows(network.version, symbols[0].shape))
    jobs = [(branch, window) for branch in range(len(symbols)) for window in windows]
    return in_threads(lambda job: encode(*job), jobs, "encoding")


def decode_streams(
    network: Network, container: Container, setting: Setting, scale_indices: np.ndarray | None = None
) -> Symbols:
    """Decode the ANS streams of a parsed file, whose quality and tune are `setting`, to each branch's symbols.

    Any `scale_indices`, from `empty_scale_indices`, are filled in.
    """
    shape = latent_shape(container.header.height, container.header.width)
    windows = stream_windows(shape, read_tile_rows(container, VERSIONS[container.header.version].tile_rows))
    luma_streams, chroma_streams = map(container.all, SLIC_STREAMS)
    has_chroma = bool(chroma_streams) and container.header.channels > 1
    check_tile_count(luma_streams, len(windows))
    check_tile_count(chroma_streams, len(windows) if has_chroma else 0)
    streams = [luma_streams, chroma_streams] if has_chroma else [luma_streams]
    symbols = [np.zeros((*shape, model.settings.channels), np.int16) for model in network.entropy[: len(streams)]]

    def decode(branch: int, tile_index: int) -> None:
        """Decode one tile's stream of luma (`branch` 0) or chroma (1) into its part of `symbols`."""
        decoder = Decoder(streams[branch][tile_index])
        window = windows[tile_index]
        scales = _tile_scale_indices(scale_indices, branch, window)
        code_tile(network.entropy[branch], decoder, setting, symbols[branch][window], None, symbols[0][window], scales)
        decoder.finish()

    def decode_both(tile_index: int) -> None:
        """Decode one tile's luma, and then any chroma, whose probabilities depend on that luma."""
        for branch in range(len(streams)):
            decode(branch, tile_index)

    if network.settings.chroma.sees_luma:
        in_threads(decode_both, range(len(windows)), "decoding")
    else:
        in_threads(lambda job: decode(*job), np.ndindex(len(streams), len(windows)), "decoding")
    return symbols
