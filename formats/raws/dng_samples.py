"""A DNG's samples as it stores them: decompressed, with their borders, and with nothing applied."""

import zlib
from dataclasses import dataclass

import numpy as np

from ...base.errors import TriptychError, cut_short, damaged
from ...base.limits import check_pixels
from ..tiff import (
    PHOTOMETRIC_CFA,
    PHOTOMETRIC_LINEAR_RAW,
    UNCOMPRESSED,
    Directory,
    Field,
    Tag,
    longs,
    picture_fields,
    read_directory,
    write_tiff,
)
from .camera_records import segment_spans
from .dng import JPEG, mosaic_fields, version_fields
from .sensor import KEEP_IT
from .tags import INTERLEAVING

DEFLATE, LOSSY_JPEG = 8, 34892
_CONVERT = "convert it to an uncompressed DNG first"
_UNREADABLE = {9: "a GoPro GPR file", 52546: "a DNG compressed with JPEG XL"}
_UNSIGNED, _FLOAT, _PLANAR = 1, 3, 2
#: For each predictor, how many pixels to the left the one lies that is subtracted.
_PREDICTOR_DISTANCES = {1: 0, 2: 1, 34892: 2, 34893: 4}


@dataclass(frozen=True)
class _Layout:
    """Strips are taken as tiles of the picture's width."""

    height: int
    width: int
    channels: int
    bits: int
    tile_height: int
    tile_width: int
    #: One, or as many as there are channels.
    planes: int

    @classmethod
    def of(cls, sensor: Directory, max_pixels: int) -> "_Layout":
        height, width = sensor.integer(Tag.HEIGHT), sensor.integer(Tag.WIDTH)
        channels = sensor.integer(Tag.SAMPLES_PER_PIXEL, 1)
        tile_height, tile_width = min(sensor.integer(Tag.ROWS_PER_STRIP) or height, height), width
        if Tag.TILE_WIDTH in sensor.fields:
            tile_height, tile_width = sensor.integer(Tag.TILE_HEIGHT), sensor.integer(Tag.TILE_WIDTH)
        check_pixels(width, height, max_pixels)
        check_pixels(tile_width, tile_height, max_pixels)
        planes = channels if sensor.integer(Tag.PLANAR_CONFIGURATION) == _PLANAR else 1
        return cls(height, width, channels, sensor.integer(Tag.BITS_PER_SAMPLE), tile_height, tile_width, planes)

    @property
    def grid(self) -> tuple[int, int, int]:
        return self.planes, -(-self.height // self.tile_height), -(-self.width // self.tile_width)


def _refuse_by_name(sensor: Directory, layout: _Layout) -> None:
    compression, sample_format = sensor.integer(Tag.COMPRESSION, UNCOMPRESSED), sensor.integer(Tag.SAMPLE_FORMAT, 1)
    if kind := _UNREADABLE.get(compression):
        raise TriptychError(f"it is {kind}, which LibRaw cannot read", _CONVERT)
    if compression not in (UNCOMPRESSED, JPEG, DEFLATE, LOSSY_JPEG):
        raise TriptychError(f"its samples have compression {compression}, which we cannot read", _CONVERT)
    if sample_format == _FLOAT:
        raise TriptychError("its samples are floating-point, as in a merged HDR", KEEP_IT)
    if sample_format != _UNSIGNED or not 1 <= layout.bits <= 16 or np.ptp(sensor.numbers(Tag.BITS_PER_SAMPLE)):
        raise TriptychError("its samples are signed, uneven or over 16 bits", KEEP_IT)
    if any((sensor.numbers(tag) > 1).any() for tag in INTERLEAVING):
        raise TriptychError("its rows, columns or blocks are interleaved", _CONVERT)
    if compression == JPEG and layout.planes > 1:
        raise TriptychError("its colours are compressed as separate planes", _CONVERT)
    if sensor.integer(Tag.PREDICTOR, 1) not in _PREDICTOR_DISTANCES:
        raise TriptychError("its samples have a predictor that is meant for floating-point", _CONVERT)


def _unpacked(data: bytes, rows: int, count: int, bits: int, order: str) -> np.ndarray:
    """(rows, count). Depths other than 8 and 16 are packed with the highest bit first, and rows start on bytes."""
    row_bytes = -(-count * bits // 8)
    if len(data) < rows * row_bytes:
        raise cut_short()
    stored = np.frombuffer(data, np.uint8, rows * row_bytes).reshape(rows, row_bytes)
    if bits in (8, 16):
        return stored.view(f"{order}u{bits // 8}")
    # Eight samples fill `bits` bytes, and each lies within three of them.
    groups = np.pad(stored, ((0, 0), (0, -row_bytes % bits))).reshape(rows, -1, bits)
    samples = np.empty((*groups.shape[:2], 8), np.uint16)
    for index in range(8):
        first, last = index * bits // 8, ((index + 1) * bits - 1) // 8
        joined = sum(groups[..., place].astype(np.uint32) << (8 * (last - place)) for place in range(first, last + 1))
        samples[..., index] = (joined >> (8 * (last + 1) - (index + 1) * bits)) & ((1 << bits) - 1)
    return samples.reshape(rows, -1)[:, :count]


def _lossy_tile(data: bytes, layout: _Layout) -> np.ndarray:
    from ..pictures import jpeg, jpeg_damage

    if fault := jpeg_damage.damage(data):
        raise damaged(fault)
    try:
        return np.atleast_3d(jpeg.decode(data, max(layout.tile_height, 16) * max(layout.tile_width, 16) * 4))
    except (OSError, RuntimeError, SyntaxError, ValueError) as error:
        raise damaged("a tile is no JPEG") from error


def _tile(data: bytes, rows: int, sensor: Directory, layout: _Layout) -> np.ndarray:
    """(rows, tile width, channels of a plane)."""
    compression, channels = sensor.integer(Tag.COMPRESSION), layout.channels // layout.planes
    if compression == LOSSY_JPEG:
        return _lossy_tile(data, layout)
    if compression == DEFLATE:
        try:
            data = zlib.decompressobj().decompress(data, 2 * rows * layout.tile_width * channels)
        except zlib.error as error:
            raise damaged("a tile cannot be unpacked") from error
    tile = _unpacked(data, rows, layout.tile_width * channels, layout.bits, sensor.order).reshape(rows, -1, channels)
    if compression == DEFLATE and (distance := _PREDICTOR_DISTANCES[sensor.integer(Tag.PREDICTOR, 1)]):
        tile = tile.astype(tile.dtype.newbyteorder("="))
        for first in range(distance):
            tile[:, first::distance] = tile[:, first::distance].cumsum(1, tile.dtype)
    return tile


def _by_libraw(tiles: list[bytes], layout: _Layout) -> np.ndarray:
    """LibRaw knows every camera's way with JPEG. It gets a DNG of the bare tiles, so that it can apply nothing."""
    from . import libraw

    _, down, across = layout.grid
    # LibRaw misreads a picture of two tiles' width, if each JPEG has two components. So such tiles are stacked.
    stacked = 2 if across == 2 else 1
    shape = (stacked * down * layout.tile_height, across // stacked * layout.tile_width, layout.channels)
    photometric = PHOTOMETRIC_CFA if layout.channels == 1 else PHOTOMETRIC_LINEAR_RAW
    fields = picture_fields(shape, layout.bits, photometric, JPEG, shape[0]) | version_fields(Directory())
    fields[Tag.MAKE] = fields[Tag.MODEL] = Field.of_text("Bare tiles")
    if layout.channels == 1:
        fields |= mosaic_fields(np.array([[0, 1], [1, 2]]), "RGB")
    if len(tiles) > 1:
        # They are written as strips, which gives their offsets; LibRaw would read only the first strip.
        placed = read_directory(write_tiff(Directory(), tiles)).fields
        fields |= {Tag.TILE_HEIGHT: longs(layout.tile_height), Tag.TILE_WIDTH: longs(layout.tile_width)}
        fields |= {Tag.TILE_OFFSETS: placed[Tag.STRIP_OFFSETS], Tag.TILE_BYTE_COUNTS: placed[Tag.STRIP_BYTE_COUNTS]}
    with libraw.opened(write_tiff(Directory(fields), tiles)) as handle:
        samples = np.atleast_3d(handle.raw_image)[..., : layout.channels]
        if samples.shape != shape:
            raise damaged("its tiles do not hold the picture")
        rows = samples.reshape(down, stacked, layout.tile_height, *shape[1:]).swapaxes(1, 2)
        return rows.reshape(down * layout.tile_height, -1, layout.channels)[: layout.height, : layout.width].copy()


def stored_samples(data: bytes, sensor: Directory, max_pixels: int) -> np.ndarray:
    """`uint16`, (height, width, channels)."""
    layout = _Layout.of(sensor, max_pixels)
    _refuse_by_name(sensor, layout)
    spans = segment_spans(sensor)[: (count := int(np.prod(layout.grid)))]
    if len(spans) < count:
        raise damaged("some strips or tiles of its samples are missing")
    if sensor.integer(Tag.COMPRESSION, UNCOMPRESSED) == UNCOMPRESSED:
        # Some cameras count these bytes wrongly, and no reader needs the count.
        spans = [(start, start + 2 * layout.tile_height * layout.tile_width * layout.channels) for start, _ in spans]
    elif max(end for _, end in spans) > len(data):
        raise cut_short()
    elif sum(end - start for start, end in spans) > 2 * len(data) + 2 * layout.height * layout.width:
        raise damaged("its tiles overlap")
    if sensor.integer(Tag.COMPRESSION) == JPEG:
        return _by_libraw([data[start:end] for start, end in spans], layout)
    samples = np.empty((layout.height, layout.width, layout.channels), np.uint16)
    for (plane, row, column), (start, end) in zip(np.ndindex(layout.grid), spans, strict=True):
        top, left = row * layout.tile_height, column * layout.tile_width
        part = samples[top : top + layout.tile_height, left : left + layout.tile_width, plane :: layout.planes]
        tile = _tile(data[start:end], len(part), sensor, layout)[: len(part), : part.shape[1]]
        if tile.shape != part.shape:
            raise damaged("its tiles do not hold the picture")
        part[...] = tile
    return samples
