"""A frame's planes as chunks, and back. A still picture is one frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....base.errors import damaged
from ....formats.container import Chunk, Container
from ....formats.fields import FieldReader, number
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

TILE = 1536


def tile_windows(shape: tuple[int, ...]) -> list[Window]:
    return tiles(shape, TILE, MAX_SIZE)


@dataclass(frozen=True)
class Plane:
    shape: Shape
    settings: PlaneSettings
    tiles: Sequence[Tile]
    taps: np.ndarray | None = None

    def joined(self) -> Blocks:
        """The blocks of all tiles."""
        origins = [(rows.start, columns.start) for rows, columns in tile_windows(self.shape)]
        return Blocks.joined([tile.blocks for tile in self.tiles], origins)


def _read_tile(stream: bytes, shape: Shape, settings: PlaneSettings, previous: Tile | None) -> Tile:
    decoder = Decoder(stream)
    symbols = code_tile(decoder, shape, settings, previous is not None, None)
    decoder.finish()
    return build_tile(symbols, shape, settings, previous)


def tile_streams(plane: Plane, key: bool) -> list[bytes]:
    def write(tile: Tile) -> bytes:
        encoder = Encoder()
        code_tile(encoder, tile.shape, plane.settings, not key, tile.symbols)
        return encoder.finish()

    return in_threads(write, plane.tiles)


def frame_chunks(planes: Sequence[Plane], streams: Sequence[Sequence[bytes]], key: bool) -> list[Chunk]:
    """`streams` has the `tile_streams` of each plane."""
    head = number(key) + b"".join(plane.settings.to_bytes() + taps_bytes(plane.taps) for plane in planes)
    return [Chunk(SMOE_FRAME, head), *(Chunk(SMOE_TILE, stream) for own in streams for stream in own)]


def read_frame(segment: Container, shapes: Sequence[Shape], previous: Sequence[Plane] = ()) -> list[Plane]:
    reader, windows = FieldReader(segment.one(SMOE_FRAME)), [tile_windows(shape) for shape in shapes]
    check_tile_count(segment.all(SMOE_TILE), sum(map(len, windows)))
    key, streams = bool(reader.number(1)), iter(segment.all(SMOE_TILE))
    heads = [(PlaneSettings.read(reader), read_taps(reader)) for _ in shapes]
    reader.finish()
    jobs = []
    for index, (settings, _) in enumerate(heads):
        if not key and not (previous and [settings.largest] == settings.sizes == previous[index].settings.sizes):
            raise damaged("a frame leans on blocks that are not there")
        for place, window in enumerate(windows[index]):
            jobs.append((next(streams), window_shape(window), settings, None if key else previous[index].tiles[place]))
    decoded = iter(in_threads(lambda job: _read_tile(*job), jobs, "decoding"))
    return [
        Plane(shape, settings, [next(decoded) for _ in own], taps)
        for shape, (settings, taps), own in zip(shapes, heads, windows, strict=True)
    ]
