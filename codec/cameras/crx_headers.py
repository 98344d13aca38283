"""The headers of Canon's CR3: the raw tracks among its boxes, and the tiles, planes and bands of each frame.

A frame starts with the headers of all its parts, and their bytes follow in the same order:

    frame:  tile ...        tile:  QP map | plane ...        plane:  band ...
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from ...base.errors import cut_short, damaged
from ...formats import bmff
from .coding import UnknownCodingError
from .crx_band import MAX_BAND_BYTES, Band, Mode
from .crx_subbands import CELL_SIDES, MAX_LEVELS, MAX_STEP, Neighbours, Quantiser, qp_step, subband_count

_SIGNATURE = b"ftypcrx "
_SIGNATURE_OFFSET = 4
_MAX_BOXES = 256
#: A roll of the burst mode has about 70 frames.
_MAX_FRAMES = 256
_MAX_TILES = 256
#: The bytes before the first box inside a sample description, and inside its entry for a raw track.
_DESCRIPTION_FIELD_BYTES = 8
_RAW_ENTRY_FIELD_BYTES = 82

#: The box `CMP1`: version, width, height, tile width, tile height, bits, planes and pattern, encoding and levels,
#: and the size of a frame's headers.
_TRACK_HEADER = struct.Struct(">4xH2x4I3BxI")
_VERSIONS = (0x100, 0x200)
MAX_PATTERN = 3
_MAX_BITS = 16
#: Planes of this encoding type hold a sensor's samples, less half their range. The others hold signed numbers.
_UNSIGNED_ENCODING = 0

#: The header of a part: its marker, the size of the header from the next field on, and the size of the part.
_PART_HEADER = struct.Struct(">HHI")
_SIZE_BYTES = 4
#: The markers of each kind of part, in the first and the second version.
_TILE_MARKERS = (0xFF01, 0xFF11)
_PLANE_MARKERS = (0xFF02, 0xFF12)
_BAND_MARKERS = (0xFF03, 0xFF13)
#: The other fields of a tile that has a QP map: the size of that map, and of the padding after it.
_TILE_WITH_MAP = struct.Struct(">4xIH2x")
#: The other fields of a band in the second version: its quantiser's gain and base, and the size of its padding.
_BAND_V2 = struct.Struct(">2xHIH2x")
_FLAGS = struct.Struct(">I")
#: In a plane's flags: its first band is predicted. In a band's: each row has a change of quantiser.
_PARTIAL_FLAG = 1 << 27
_ROUNDED_BITS_SHIFT = 25
_ROUNDED_BITS_MASK = 3
_QP_SHIFT = 19
_QP_MASK = 0xFF
_PADDING_MASK = (1 << _QP_SHIFT) - 1


@dataclass(frozen=True)
class Track:
    """What all the frames of one raw track share. Sizes are in samples of the mosaic."""

    version: int
    width: int
    height: int
    tile_width: int
    tile_height: int
    bits: int
    plane_count: int
    #: The site of the first plane in the 2 x 2 cell, counted row by row.
    pattern: int
    encoding_type: int
    #: The levels of the wavelet transform. A lossless track has none.
    levels: int
    header_bytes: int

    @classmethod
    def parse(cls, payload: bytes) -> "Track":
        """Parse the `payload` of a box `CMP1`, without checking its values.

        A raw track is a series of pictures in a CR3, called frames, whose size and coding its box `CMP1` describes.
        """
        *first_fields, planes, encoding, header_bytes = _TRACK_HEADER.unpack_from(payload)
        fields = *first_fields, *divmod(planes, 16), *divmod(encoding, 16), header_bytes
        return cls(*fields)

    def check(self) -> None:
        """Raise `TriptychError` if the track is of an unknown kind, or its header is damaged.

        A raw track is a series of pictures in a CR3, called frames, whose size and coding its box `CMP1` describes.
        """
        has_known_planes = self.plane_count in CELL_SIDES and self.pattern <= MAX_PATTERN
        if self.version not in _VERSIONS or not has_known_planes or self.levels > MAX_LEVELS:
            raise UnknownCodingError("a newer kind of Canon's CR3")
        if not 0 < self.bits <= _MAX_BITS or not min(self.width, self.height, self.tile_width, self.tile_height):
            raise damaged("the header of a raw track is not valid")

    @property
    def origin(self) -> int:
        """What to add to a plane's values to get samples that are not negative.

        A raw track is a series of pictures in a CR3, called frames, whose size and coding its box `CMP1` describes.
        """
        bits = self.bits if self.encoding_type == _UNSIGNED_ENCODING else _MAX_BITS
        return 1 << (bits - 1)


@dataclass(frozen=True)
class Frame:
    """One picture of a `track`, and its range in the file in bytes."""

    track: Track
    offset: int
    length: int


@dataclass(frozen=True)
class Tile:
    """One tile of a frame."""

    #: Where its bytes start in the file.
    offset: int
    #: Its rectangle in the mosaic.
    top: int
    left: int
    rows: int
    columns: int
    neighbours: Neighbours
    #: It is empty if the tile has none.
    qp_map: Band
    #: The bands of the first plane, then those of the second, and so on; and the quantiser of each.
    bands: tuple[Band, ...]
    quantisers: tuple[Quantiser, ...]


def _find_box(file: bytes, box: bmff.Box | None, *path: bytes, skip: int = 0) -> bmff.Box | None:
    """Return the box that the types in `path` lead to from `box`, or None. `file` is the whole CR3.

    In each box on the way, the children start after `skip` bytes of its payload.
    """
    for box_type in path:
        children = islice(box.children(file, skip), _MAX_BOXES) if box else ()
        box = next((child for child in children if child.type == box_type), None)
    return box


def _entries(file: bytes, box: bmff.Box, layout: str, count_offset: int = 4) -> list[Any]:
    """Unpack up to `_MAX_FRAMES` entries of the table in `box`, by the `struct` format `layout`.

    `file` is the whole CR3. The entries follow their count, which lies `count_offset` bytes into the box's payload.
    """
    payload = box.payload(file)
    (count,) = struct.unpack_from(">I", payload, count_offset)
    start = count_offset + _SIZE_BYTES
    size = struct.calcsize(layout)
    return [struct.unpack_from(layout, payload, start + index * size) for index in range(min(count, _MAX_FRAMES))]


def _frame_ranges(file: bytes, table: bmff.Box) -> Iterator[tuple[int, int]]:
    """Yield the offset and length in bytes of each frame that a track's sample `table` lists, in the CR3 `file`.

    Frames lie one after another in chunks. The table has each frame's size, each chunk's offset, and from which chunk
    on a chunk has how many frames.
    """
    size_box, long_offset_box, short_offset_box, chunk_box = (
        _find_box(file, table, name) for name in (b"stsz", b"co64", b"stco", b"stsc")
    )
    offset_box = long_offset_box or short_offset_box
    if size_box is None or offset_box is None:
        raise damaged("a raw track lists no frames")
    common_size, count = struct.unpack_from(">4xII", size_box.payload(file))
    sizes = iter([(common_size,)] * min(count, _MAX_FRAMES) if common_size else _entries(file, size_box, ">I", 8))
    frames_from_chunk = dict(_entries(file, chunk_box, ">II4x")) if chunk_box else {}
    frames_in_chunk = 1
    for chunk, (offset,) in enumerate(_entries(file, offset_box, ">Q" if long_offset_box else ">I"), 1):
        frames_in_chunk = frames_from_chunk.get(chunk, frames_in_chunk)
        for (size,) in islice(sizes, frames_in_chunk):
            yield offset, size
            offset += size


def list_frames(file: bytes) -> list[Frame]:
    """Return the frames of all raw tracks of `file`, the sensor's first; or none if it is no CR3.

    Raise `TriptychError` or `struct.error` if a track's boxes are bad. The frames may lie beyond the file's end. A raw
    track is a series of pictures in a CR3, called frames, whose size and coding its box `CMP1` describes.
    """
    if not file.startswith(_SIGNATURE, _SIGNATURE_OFFSET):
        return []
    movie = next((box for box in islice(bmff.boxes(file), _MAX_BOXES) if box.type == b"moov"), None)
    if movie is None:
        return []
    if movie.end > len(file):
        raise cut_short()
    frames = []
    for box in islice(movie.children(file), _MAX_BOXES):
        table = _find_box(file, box, b"mdia", b"minf", b"stbl") if box.type == b"trak" else None
        entry = _find_box(file, _find_box(file, table, b"stsd"), b"CRAW", skip=_DESCRIPTION_FIELD_BYTES)
        header = _find_box(file, entry, b"CMP1", skip=_RAW_ENTRY_FIELD_BYTES)
        if table and header:
            track = Track.parse(header.payload(file))
            frames += [Frame(track, offset, length) for offset, length in _frame_ranges(file, table)]
    # Dual Pixel's second picture is as large as the sensor's, and has a later track.
    return sorted(frames, key=lambda frame: -frame.track.height * frame.track.width)


class _PartHeaders:
    """Reads the headers of a frame's parts, one after another, from the bytes `data`."""

    def __init__(self, data: bytes) -> None:
        """Start at the beginning of `data`, the headers of the tiles, planes and bands of one picture in a CR3."""
        self._data = data
        self._offset = 0

    def _next(self, markers: tuple[int, int]) -> tuple[int, bytes]:
        """Read the header of a part that has one of `markers`. Return the part's size and the other fields.

        A part is here a tile, plane or band of a CR3. `markers` are the numbers that start its header in the two
        versions.
        """
        marker, header_size, size = _PART_HEADER.unpack_from(self._data, self._offset)
        if marker not in markers or header_size < _SIZE_BYTES + _FLAGS.size:
            raise damaged("the header of a tile, plane or band is not valid")
        start = self._offset + _PART_HEADER.size
        self._offset = start + header_size - _SIZE_BYTES
        return size, self._data[start : self._offset]

    def tile(self) -> tuple[int, Band]:
        """Read a tile's own header. Return the tile's size in bytes, and its QP map."""
        size, fields = self._next(_TILE_MARKERS)
        map_bytes, padding = _TILE_WITH_MAP.unpack(fields) if len(fields) == _TILE_WITH_MAP.size else (0, 0)
        return size, Band(Mode.QP_MAP if map_bytes else Mode.EMPTY, map_bytes + padding)

    def _band(self, kind: Band, may_have_row_qp: bool) -> tuple[Band, Quantiser]:
        """Read a band's header, and return the band and its quantiser.

        The band is a copy of `kind` with the length that was read, unless it is empty. The header's flag for a change
        of quantiser before each row counts only if `may_have_row_qp`.
        """
        size, fields = self._next(_BAND_MARKERS)
        has_row_qp = False
        if len(fields) == _BAND_V2.size:
            gain, base, padding = _BAND_V2.unpack(fields)
            quantiser = Quantiser(min(base, MAX_STEP), gain)
        else:
            (flags,) = _FLAGS.unpack(fields)
            has_row_qp = may_have_row_qp and bool(flags & _PARTIAL_FLAG)
            padding = flags & _PADDING_MASK
            quantiser = Quantiser(qp_step((flags >> _QP_SHIFT) & _QP_MASK), 0)
        if size <= padding:
            return Band(Mode.EMPTY, size), quantiser
        return replace(kind, length=size, has_row_qp=has_row_qp), quantiser

    def plane(self, levels: int, has_qp_map: bool) -> list[tuple[Band, Quantiser]]:
        """Read the headers of one colour plane, and return its bands with their quantisers.

        `levels` is the number of levels of its wavelet transform, or 0 for none. `has_qp_map` says that the tile has a
        map of quantisation parameters, in which case no band changes its quantiser from row to row.
        """
        size, fields = self._next(_PLANE_MARKERS)
        (flags,) = _FLAGS.unpack(fields)
        detail = Band(Mode.DETAIL, 0)
        lowest = detail
        if flags & _PARTIAL_FLAG:
            rounded_bits = (flags >> _ROUNDED_BITS_SHIFT) & _ROUNDED_BITS_MASK
            lowest = Band(Mode.ROUNDED if rounded_bits else Mode.PREDICTED, 0, rounded_bits)
        kinds = [lowest] + [detail] * (subband_count(levels) - 1)
        bands = [self._band(kind, levels > 0 and not has_qp_map) for kind in kinds]
        spare_bytes = size - sum(band.length for band, _ in bands)
        if spare_bytes < 0 or size > MAX_BAND_BYTES:
            raise damaged("the bands of a plane do not fit in it")
        last_band, last_quantiser = bands.pop()
        return [*bands, (replace(last_band, length=last_band.length + spare_bytes), last_quantiser)]


def parse_tiles(file: bytes, frame: Frame) -> list[Tile]:
    """Return the tiles of a `frame` of `file`. Raise `TriptychError` or `struct.error` if their headers are bad.

    A raw track is a series of pictures in a CR3, called frames, whose size and coding its box `CMP1` describes.
    """
    track = frame.track
    track.check()
    tops = range(0, track.height, track.tile_height)
    lefts = range(0, track.width, track.tile_width)
    if len(tops) * len(lefts) > _MAX_TILES:
        raise damaged("it has too many tiles")
    offset = frame.offset + track.header_bytes
    headers = _PartHeaders(file[frame.offset : offset])
    tiles = []
    for top in tops:
        for left in lefts:
            size, qp_map = headers.tile()
            planes = [headers.plane(track.levels, qp_map.mode != Mode.EMPTY) for _ in range(track.plane_count)]
            bands, quantisers = zip(*(band for plane in planes for band in plane), strict=True)
            end = offset + qp_map.length + sum(band.length for band in bands)
            if end > frame.offset + frame.length or qp_map.length > MAX_BAND_BYTES:
                raise damaged("a tile does not fit in its frame")
            rows = min(track.tile_height, track.height - top)
            columns = min(track.tile_width, track.width - left)
            neighbours = Neighbours(top > 0, top < tops[-1], left > 0, left < lefts[-1])
            tiles.append(Tile(offset, top, left, rows, columns, neighbours, qp_map, bands, quantisers))
            offset += size
    return tiles
