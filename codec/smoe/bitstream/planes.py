"""A frame's planes as chunks, and back. A still picture is one frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....formats.container import Chunk, Container
from ....formats.errors import check_range, damaged
from ....formats.fields import FieldReader, number
from ....formats.limits import check_pixels
from ...common.chunks import SMOE_FRAME, SMOE_TILE
from ...common.tiling import Window, tiles, window_shape
from ...entropy import Decoder, Encoder
from .blocks import Blocks
from .post_filter import correction, read_taps, taps_bytes
from .render import draw
from .shapes import MAX_SIZE
from .symbols import PlaneSettings
from .syntax import code_tile
from .tile import Tile, build_tile

TILE = 1536
MIN_SCALE, MAX_SCALE = 0.001, 64
Shape = tuple[int, int]


def tile_windows(shape: tuple[int, ...]) -> list[Window]:
    return tiles(shape, TILE, MAX_SIZE)


def scaled_shape(shape: Shape, scale: float, max_pixels: int) -> Shape:
    check_range("the scale", scale, MIN_SCALE, MAX_SCALE)
    height, width = (max(int(side * scale + 0.5), 1) for side in shape)
    check_pixels(width, height, max_pixels)
    return height, width


def resized(plane: np.ndarray, target: Shape) -> np.ndarray:
    """By bicubic interpolation, for what is held as samples and not as a model."""
    if plane.shape == target:
        return plane
    from PIL import Image

    return np.asarray(Image.fromarray(plane.astype(np.float32)).resize(target[::-1], Image.Resampling.BICUBIC))


@dataclass(frozen=True)
class Plane:
    shape: Shape
    settings: PlaneSettings
    tiles: Sequence[Tile]
    taps: np.ndarray | None = None

    @property
    def blocks(self) -> Blocks:
        origins = [(rows.start, columns.start) for rows, columns in tile_windows(self.shape)]
        return Blocks.joined([tile.blocks for tile in self.tiles], origins)

    def draw(self, target: Shape | None = None) -> np.ndarray:
        blocks, target = self.blocks, target or self.shape
        samples = draw(blocks, self.shape, self.settings.overlap, target)
        if self.taps is not None:
            native = samples if target == self.shape else draw(blocks, self.shape, self.settings.overlap)
            samples += resized(correction(native, self.taps), target)
        return samples

    def streams(self, key: bool) -> list[bytes]:
        streams = []
        for tile in self.tiles:
            encoder = Encoder()
            code_tile(encoder, tile.shape, self.settings, not key, tile.symbols)
            streams.append(encoder.finish())
        return streams


def frame_chunks(planes: Sequence[Plane], key: bool = True) -> list[Chunk]:
    head = number(key) + b"".join(plane.settings.to_bytes() + taps_bytes(plane.taps) for plane in planes)
    return [Chunk(SMOE_FRAME, head), *(Chunk(SMOE_TILE, stream) for plane in planes for stream in plane.streams(key))]


def read_frame(segment: Container, shapes: Sequence[Shape], previous: Sequence[Plane] = ()) -> list[Plane]:
    reader, streams = FieldReader(segment.one(SMOE_FRAME)), segment.all(SMOE_TILE)[::-1]
    key = bool(reader.number(1))
    if len(streams) != sum(len(tile_windows(shape)) for shape in shapes):
        raise damaged("it has the wrong number of tiles")
    planes = []
    for index, shape in enumerate(shapes):
        settings, taps, decoded = PlaneSettings.read(reader), read_taps(reader), []
        if not key and not (previous and [settings.largest] == settings.sizes == previous[index].settings.sizes):
            raise damaged("a frame leans on blocks that are not there")
        for place, window in enumerate(tile_windows(shape)):
            decoder = Decoder(streams.pop())
            symbols = code_tile(decoder, window_shape(window), settings, not key, None)
            decoder.finish()
            decoded.append(
                build_tile(symbols, window_shape(window), settings, None if key else previous[index].tiles[place])
            )
        planes.append(Plane(shape, settings, decoded, taps))
    reader.finish()
    return planes
