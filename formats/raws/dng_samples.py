"""Decoding a DNG's samples as it stores them: with their borders, and with no table, level or opcode applied."""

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
from .dng import COMPRESSION_JPEG, mosaic_fields, version_fields
from .sensor import KEEP_RAW_REMEDY
from .tags import INTERLEAVING

COMPRESSION_DEFLATE = 8
COMPRESSION_LOSSY_JPEG = 34892
_CONVERT_REMEDY = "convert it to an uncompressed DNG first"
#: The kinds of file that we know and cannot read, by their `Compression`.
_UNREADABLE_COMPRESSIONS = {9: "a GoPro GPR file", 52546: "a DNG compressed with JPEG XL"}
_SAMPLE_FORMAT_UNSIGNED = 1
_SAMPLE_FORMAT_FLOAT = 3
#: The `PlanarConfiguration` in which each channel has strips or tiles of its own.
_SEPARATE_PLANES = 2
_NO_PREDICTOR = 1
#: For each `Predictor`, how many pixels to the left the subtracted pixel lies.
_PREDICTOR_DISTANCES = {_NO_PREDICTOR: 0, 2: 1, 34892: 2, 34893: 4}
_BYTES_PER_SAMPLE = 2
#: The side of the largest block of pixels (MCU) in a usual JPEG.
_JPEG_BLOCK_SIDE = 16


@dataclass(frozen=True)
class _Layout:
    """How a DNG's samples are cut into tiles. Strips count as tiles of the picture's width."""

    height: int
    width: int
    channels: int
    #: Bits per sample.
    bits: int
    tile_height: int
    tile_width: int
    #: 1 if the channels are interleaved within each tile, otherwise the number of channels.
    planes: int

    @classmethod
    def read(cls, sensor: Directory, max_pixels: int) -> "_Layout":
        """Read the layout from the `sensor`'s directory. Refuse a picture or a tile of more than `max_pixels`."""
        height, width = sensor.integer(Tag.HEIGHT), sensor.integer(Tag.WIDTH)
        channels = sensor.integer(Tag.SAMPLES_PER_PIXEL, 1)
        if Tag.TILE_WIDTH in sensor.fields:
            tile_height, tile_width = sensor.integer(Tag.TILE_HEIGHT), sensor.integer(Tag.TILE_WIDTH)
        else:
            tile_height = min(sensor.integer(Tag.ROWS_PER_STRIP) or height, height)
            tile_width = width
        check_pixels(width, height, max_pixels)
        check_pixels(tile_width, tile_height, max_pixels)
        planes = channels if sensor.integer(Tag.PLANAR_CONFIGURATION) == _SEPARATE_PLANES else 1
        return cls(height, width, channels, sensor.integer(Tag.BITS_PER_SAMPLE), tile_height, tile_width, planes)

    @property
    def grid(self) -> tuple[int, int, int]:
        """The number of planes, of tiles down the picture and of tiles across it."""
        return self.planes, -(-self.height // self.tile_height), -(-self.width // self.tile_width)


def _check_supported(sensor: Directory, layout: _Layout) -> None:
    """Raise a `TriptychError` that names the feature, if the `sensor`'s samples are stored in a way we cannot read."""
    compression = sensor.integer(Tag.COMPRESSION, UNCOMPRESSED)
    if compression in _UNREADABLE_COMPRESSIONS:
        raise TriptychError(f"it is {_UNREADABLE_COMPRESSIONS[compression]}, which LibRaw cannot read", _CONVERT_REMEDY)
    if compression not in (UNCOMPRESSED, COMPRESSION_JPEG, COMPRESSION_DEFLATE, COMPRESSION_LOSSY_JPEG):
        raise TriptychError(f"its samples have compression {compression}, which we cannot read", _CONVERT_REMEDY)

    sample_format = sensor.integer(Tag.SAMPLE_FORMAT, _SAMPLE_FORMAT_UNSIGNED)
    if sample_format == _SAMPLE_FORMAT_FLOAT:
        raise TriptychError("its samples are floating-point, as in a merged HDR", KEEP_RAW_REMEDY)
    if sample_format != _SAMPLE_FORMAT_UNSIGNED:
        raise TriptychError("its samples are signed, or of an unknown format", KEEP_RAW_REMEDY)
    if not 1 <= layout.bits <= 16:
        raise TriptychError("its samples have no bits, or over 16 bits", KEEP_RAW_REMEDY)
    if np.ptp(sensor.numbers(Tag.BITS_PER_SAMPLE)):
        raise TriptychError("its channels have uneven numbers of bits", KEEP_RAW_REMEDY)

    if any((sensor.numbers(tag) > 1).any() for tag in INTERLEAVING):
        raise TriptychError("its rows, columns or blocks are interleaved", _CONVERT_REMEDY)
    if compression == COMPRESSION_JPEG and layout.planes > 1:
        raise TriptychError("its colours are compressed as separate planes", _CONVERT_REMEDY)
    if sensor.integer(Tag.PREDICTOR, _NO_PREDICTOR) not in _PREDICTOR_DISTANCES:
        raise TriptychError("its samples have a predictor that is meant for floating-point", _CONVERT_REMEDY)


def _unpack_bits(data: bytes, rows: int, row_samples: int, bits: int, byte_order: str) -> np.ndarray:
    """Unpack uncompressed samples of `bits` bits each from `data`, as an array (rows, row_samples).

    Each row starts on a byte. Samples of 16 bits are in `byte_order`, "<" or ">". Depths other than 8 and 16 are packed
    with the highest bit first.
    """
    row_bytes = -(-row_samples * bits // 8)
    if len(data) < rows * row_bytes:
        raise cut_short()
    packed = np.frombuffer(data, np.uint8, rows * row_bytes).reshape(rows, row_bytes)
    if bits in (8, 16):
        return packed.view(f"{byte_order}u{bits // 8}")
    # Eight samples fill a group of `bits` bytes, and each sample lies within three of them.
    groups = np.pad(packed, ((0, 0), (0, -row_bytes % bits))).reshape(rows, -1, bits)
    samples = np.empty((*groups.shape[:2], 8), np.uint16)
    for index in range(8):
        end_bit = (index + 1) * bits
        first_byte = index * bits // 8
        last_byte = (end_bit - 1) // 8
        word = sum(
            groups[..., byte].astype(np.uint32) << (8 * (last_byte - byte)) for byte in range(first_byte, last_byte + 1)
        )
        bits_after_sample = 8 * (last_byte + 1) - end_bit
        samples[..., index] = (word >> bits_after_sample) & ((1 << bits) - 1)
    return samples.reshape(rows, -1)[:, :row_samples]


def _decode_lossy_tile(data: bytes, layout: _Layout) -> np.ndarray:
    """Decode one tile of a lossy DNG from the JPEG `data`, as (rows, columns, channels).

    A JPEG that is much larger than the tiles of `layout` is refused.
    """
    from ..pictures import jpeg, jpeg_damage

    if fault := jpeg_damage.find_damage(data):
        raise damaged(fault)
    max_pixels = 4 * max(layout.tile_height, _JPEG_BLOCK_SIDE) * max(layout.tile_width, _JPEG_BLOCK_SIDE)
    try:
        return np.atleast_3d(jpeg.decode(data, max_pixels))
    except (OSError, RuntimeError, SyntaxError, ValueError) as error:
        raise damaged("a tile is no JPEG") from error


def _undo_predictor(differences: np.ndarray, distance: int) -> np.ndarray:
    """Turn a tile (rows, columns, channels) of differences from the pixel `distance` to the left back into samples."""
    samples = differences.astype(differences.dtype.newbyteorder("="))
    for first in range(distance):
        samples[:, first::distance] = samples[:, first::distance].cumsum(1, samples.dtype)
    return samples


def _decode_tile(data: bytes, rows: int, sensor: Directory, layout: _Layout) -> np.ndarray:
    """Decode the uncompressed, deflated or lossy JPEG tile `data`, as (rows, tile width, channels of one plane).

    `rows` is how many of its rows lie inside the picture, and `sensor` is the directory that the tile belongs to.
    """
    compression = sensor.integer(Tag.COMPRESSION)
    if compression == COMPRESSION_LOSSY_JPEG:
        return _decode_lossy_tile(data, layout)
    channels = layout.channels // layout.planes
    row_samples = layout.tile_width * channels
    predictor_distance = 0
    if compression == COMPRESSION_DEFLATE:
        predictor_distance = _PREDICTOR_DISTANCES[sensor.integer(Tag.PREDICTOR, _NO_PREDICTOR)]
        try:
            data = zlib.decompressobj().decompress(data, _BYTES_PER_SAMPLE * rows * row_samples)
        except zlib.error as error:
            raise damaged("a tile cannot be unpacked") from error
    tile = _unpack_bits(data, rows, row_samples, layout.bits, sensor.order).reshape(rows, -1, channels)
    return _undo_predictor(tile, predictor_distance) if predictor_distance else tile


def _bare_dng(tiles: list[bytes], shape: tuple[int, int, int], layout: _Layout) -> bytes:
    """Wrap JPEG `tiles` in a DNG of `shape` (height, width, channels) with no levels, tables or opcodes.

    The size and bit depth of the tiles are those of `layout`.
    """
    is_mosaic = layout.channels == 1
    photometric = PHOTOMETRIC_CFA if is_mosaic else PHOTOMETRIC_LINEAR_RAW
    fields = picture_fields(shape, layout.bits, photometric, COMPRESSION_JPEG, shape[0]) | version_fields(Directory())
    fields[Tag.MAKE] = fields[Tag.MODEL] = Field.of_text("Bare tiles")
    if is_mosaic:
        fields |= mosaic_fields(np.array([[0, 1], [1, 2]]), "RGB")
    if len(tiles) > 1:
        # They are written as strips, which gives their offsets; LibRaw would read only the first strip.
        as_strips = read_directory(write_tiff(Directory(), tiles)).fields
        fields[Tag.TILE_HEIGHT] = longs(layout.tile_height)
        fields[Tag.TILE_WIDTH] = longs(layout.tile_width)
        fields[Tag.TILE_OFFSETS] = as_strips[Tag.STRIP_OFFSETS]
        fields[Tag.TILE_BYTE_COUNTS] = as_strips[Tag.STRIP_BYTE_COUNTS]
    return write_tiff(Directory(fields), tiles)


def _decode_with_libraw(tiles: list[bytes], layout: _Layout) -> np.ndarray:
    """Decode a DNG's JPEG `tiles`, given row by row, into the picture (height, width, channels) of `layout`.

    LibRaw knows every camera's variant of JPEG. It gets a DNG of the bare tiles, so that it can apply nothing to them.
    """
    from . import libraw

    _, tiles_down, tiles_across = layout.grid
    # LibRaw misreads a picture of two tiles' width, if each JPEG has two components. So such tiles are stacked.
    stacked = 2 if tiles_across == 2 else 1
    shape = (stacked * tiles_down * layout.tile_height, tiles_across // stacked * layout.tile_width, layout.channels)
    with libraw.open_raw(_bare_dng(tiles, shape, layout)) as handle:
        samples = np.atleast_3d(handle.raw_image)[..., : layout.channels]
        if samples.shape != shape:
            raise damaged("its tiles do not hold the picture")
        side_by_side = samples.reshape(tiles_down, stacked, layout.tile_height, *shape[1:]).swapaxes(1, 2)
        whole_tiles = side_by_side.reshape(tiles_down * layout.tile_height, -1, layout.channels)
        return whole_tiles[: layout.height, : layout.width].copy()


def _tile_spans(sensor: Directory, layout: _Layout, file_size: int) -> list[tuple[int, int]]:
    """Return the start and end, in bytes, of each tile that `layout` calls for, as the `sensor`'s directory has them.

    Raise `TriptychError` if tiles are missing, or if compressed ones cannot fit in a file of `file_size` bytes.
    """
    count = int(np.prod(layout.grid))
    spans = segment_spans(sensor)[:count]
    if len(spans) < count:
        raise damaged("some strips or tiles of its samples are missing")
    if sensor.integer(Tag.COMPRESSION, UNCOMPRESSED) == UNCOMPRESSED:
        # Some cameras count these bytes wrongly, and no reader needs the count.
        max_tile_bytes = _BYTES_PER_SAMPLE * layout.tile_height * layout.tile_width * layout.channels
        return [(start, start + max_tile_bytes) for start, _ in spans]
    if max(end for _, end in spans) > file_size:
        raise cut_short()
    if sum(end - start for start, end in spans) > 2 * file_size + _BYTES_PER_SAMPLE * layout.height * layout.width:
        raise damaged("its tiles overlap")
    return spans


def read_stored_samples(data: bytes, sensor: Directory, max_pixels: int) -> np.ndarray:
    """Decode the samples of the directory `sensor` in the DNG file `data`, as `uint16` (height, width, channels).

    They keep their borders, and no table is applied. A picture of more than `max_pixels` is refused.
    """
    layout = _Layout.read(sensor, max_pixels)
    _check_supported(sensor, layout)
    spans = _tile_spans(sensor, layout, len(data))
    if sensor.integer(Tag.COMPRESSION) == COMPRESSION_JPEG:
        return _decode_with_libraw([data[start:end] for start, end in spans], layout)
    samples = np.empty((layout.height, layout.width, layout.channels), np.uint16)
    for (plane, row, column), (start, end) in zip(np.ndindex(layout.grid), spans, strict=True):
        top, left = row * layout.tile_height, column * layout.tile_width
        target = samples[top : top + layout.tile_height, left : left + layout.tile_width, plane :: layout.planes]
        height, width = target.shape[:2]
        tile = _decode_tile(data[start:end], height, sensor, layout)[:height, :width]
        if tile.shape != target.shape:
            raise damaged("its tiles do not hold the picture")
        target[...] = tile
    return samples
