"""Writing a frame's planes as chunks, and reading them back. A still picture is one key frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....base.errors import damaged
from ....formats.container import Chunk, Container
from ....formats.fields import FieldReader, varint
from ...common.blas_threads import in_threads
from ...common.chunks import SMOE_FRAME, SMOE_TILE
from ...common.tiling import Window, check_tile_count, tiles, window_shape
from ...entropy import Decoder, Encoder
from .blocks import Blocks
from .post_filter import read_taps, taps_bytes
from .shapes import MAX_SIZE
from .symbols import PlaneSettings, Shape
from .syntax import code_tile
from .tile import Tile, build_tile

#: In pixels.
MAX_TILE_SIDE = 1536


def tile_windows(shape: tuple[int, ...]) -> list[Window]:
    """Return the rows and columns of each tile of a plane of `shape` pixels, row by row."""
    return tiles(shape, MAX_TILE_SIDE, MAX_SIZE)


@dataclass(frozen=True)
class Plane:
    """The model of one plane of a frame, as a decoder has it."""

    shape: Shape
    settings: PlaneSettings
    #: In the order of `tile_windows`.
    tiles: Sequence[Tile]
    #: The post-filter's integer taps, or None if the plane is not filtered.
    taps: np.ndarray | None = None

    def all_blocks(self) -> Blocks:
        """Return the blocks of all tiles together, with their corners counted from the plane's top left."""
        origins = [(rows.start, columns.start) for rows, columns in tile_windows(self.shape)]
        return Blocks.joined([tile.blocks for tile in self.tiles], origins)


def write_tile_streams(plane: Plane, key_frame: bool) -> list[bytes]:
    """Entropy-code the symbols of each tile of `plane`. Unless it is of a key frame, its blocks may be skipped."""

    def write(tile: Tile) -> bytes:
        """Entropy-code one tile's symbols as an ANS stream."""
        encoder = Encoder()
        code_tile(encoder, tile.shape, plane.settings, not key_frame, tile.symbols)
        return encoder.finish()

    return in_threads(write, plane.tiles)


def frame_chunks(planes: Sequence[Plane], streams: Sequence[Sequence[bytes]], key_frame: bool) -> list[Chunk]:
    """Return a frame's chunks: one with the key-frame flag and each plane's settings, and then one for each tile.

    `streams` has, for each of `planes`, the result of `write_tile_streams`.
    """
    header = varint(key_frame) + b"".join(plane.settings.to_bytes() + taps_bytes(plane.taps) for plane in planes)
    tile_chunks = [Chunk(SMOE_TILE, stream) for plane_streams in streams for stream in plane_streams]
    return [Chunk(SMOE_FRAME, header), *tile_chunks]


@dataclass(frozen=True)
class _CodedTile:
    """A tile's ANS stream, with all that is needed to decode it."""

    stream: bytes
    shape: Shape
    settings: PlaneSettings
    #: The same tile of the frame before, or None in a key frame.
    previous: Tile | None

    def decode(self) -> Tile:
        """Read the tile's symbols from its stream, and rebuild its blocks from them."""
        decoder = Decoder(self.stream)
        symbols = code_tile(decoder, self.shape, self.settings, self.previous is not None, None)
        decoder.finish()
        return build_tile(symbols, self.shape, self.settings, self.previous)


def _check_may_skip(settings: PlaneSettings, previous: Plane | None) -> None:
    """Raise unless a plane with `settings` can copy blocks from `previous`, the same plane of the frame before.

    `settings` gives its largest and smallest block sides, which must equal each other and those of `previous`.
    """
    if previous is None:
        raise damaged("a frame refers to an earlier one that is not there")
    if settings.largest != settings.smallest:
        raise damaged("a frame that is not a key frame has blocks of several sizes")
    if settings.sizes != previous.settings.sizes:
        raise damaged("a frame refers to blocks of another size than those of the frame before")


def read_frame(segment: Container, shapes: Sequence[Shape], previous: Sequence[Plane] = ()) -> list[Plane]:
    """Decode the chunks of one frame, in `segment`, to the model of each of its planes.

    `shapes` has each plane's height and width. `previous` has the planes of the frame before, if there is one.
    """
    reader = FieldReader(segment.one(SMOE_FRAME))
    windows = [tile_windows(shape) for shape in shapes]
    check_tile_count(segment.all(SMOE_TILE), sum(map(len, windows)))
    key_frame = bool(reader.varint(1))
    plane_headers = [(PlaneSettings.read(reader), read_taps(reader)) for _ in shapes]
    reader.finish()

    streams = iter(segment.all(SMOE_TILE))
    coded_tiles = []
    for plane_index, (settings, _) in enumerate(plane_headers):
        if not key_frame:
            _check_may_skip(settings, previous[plane_index] if previous else None)
        for tile_index, window in enumerate(windows[plane_index]):
            previous_tile = None if key_frame else previous[plane_index].tiles[tile_index]
            coded_tiles.append(_CodedTile(next(streams), window_shape(window), settings, previous_tile))
    decoded = iter(in_threads(_CodedTile.decode, coded_tiles, "decoding"))
    return [
        Plane(shape, settings, [next(decoded) for _ in plane_windows], taps)
        for shape, (settings, taps), plane_windows in zip(shapes, plane_headers, windows, strict=True)
    ]
