"""Locating the blocks of a compressed RAF. Only packing imports this.

A compressed picture is a header, the lengths of its blocks, in a lossy file their tolerances, and then the blocks.
"""

import struct
from contextlib import suppress
from typing import NamedTuple

from ...base.errors import TriptychError, cut_short
from ...formats.raws.camera_records import read_records
from .coding import UnknownCodingError
from .fujifilm import FujifilmLossless, FujifilmLossy
from .fujifilm_lines import BAND_ROWS, BLOCK_COLUMNS, SAMPLE_BITS
from .segments import Segment, SensorStream

_HEADER = struct.Struct(">2s3B4HBH")
_SIGNATURE = b"IS"
_BAYER_TYPE = 0
_X_TRANS_TYPE = 16
_LENGTH_BYTES = 4
#: The table of lengths, and each block's tolerances, are padded to a multiple of this many bytes.
_ALIGNMENT = 16
#: A RAF may hold several exposures. No more than this many are looked for.
_MAX_PICTURES = 8


class _Header(NamedTuple):
    """The fields of a compressed picture's header, in the file's order."""

    signature: bytes
    is_lossless: int
    sensor_type: int
    bits: int
    height: int
    padded_width: int
    width: int
    block_columns: int
    blocks: int
    bands: int

    @property
    def is_consistent(self) -> bool:
        """Whether the fields agree with each other, as the first bytes of an uncompressed picture would not."""
        blocks_cover_width = 0 <= self.padded_width - self.width < self.block_columns
        has_whole_blocks = self.blocks > 0 and self.padded_width == self.blocks * self.block_columns
        has_whole_bands = self.height == self.bands * BAND_ROWS
        return self.signature == _SIGNATURE and blocks_cover_width and has_whole_blocks and has_whole_bands

    @property
    def is_supported(self) -> bool:
        """Whether the picture is in one of the variants that cameras are known to write."""
        is_known_sensor = self.sensor_type in (_BAYER_TYPE, _X_TRANS_TYPE) and self.bits in SAMPLE_BITS
        return is_known_sensor and self.is_lossless in (0, 1) and self.block_columns == BLOCK_COLUMNS


def _aligned(size: int) -> int:
    """Round `size`, in bytes, up to the alignment of a compressed picture's tables."""
    return size + -size % _ALIGNMENT


def _locate_blocks(file: bytes, start: int, header: _Header) -> SensorStream:
    """Return the compressed picture whose `header` lies at `start` in `file`. Raise `TriptychError` if it is cut.

    `file` is a whole RAF, and `header` has the picture's parsed size, bits, kind of sensor and counts of blocks and
    bands.
    """
    lengths_start = start + _HEADER.size
    tolerances_start = lengths_start + _aligned(_LENGTH_BYTES * header.blocks)
    tolerances_stride = 0 if header.is_lossless else _aligned(header.bands)
    offset = tolerances_start + header.blocks * tolerances_stride
    if offset > len(file):
        raise cut_short()
    is_x_trans = header.sensor_type == _X_TRANS_TYPE
    segments = []
    for index, length in enumerate(struct.unpack_from(f">{header.blocks}I", file, lengths_start)):
        first = tolerances_start + index * tolerances_stride
        coding = (
            FujifilmLossless(header.bits, is_x_trans)
            if header.is_lossless
            else FujifilmLossy(header.bits, is_x_trans, file[first : first + header.bands])
        )
        segments.append(Segment(offset, length, coding, 0, index * BLOCK_COLUMNS, header.height, BLOCK_COLUMNS))
        offset += length
    if offset > len(file):
        raise cut_short()
    return SensorStream(header.height, header.width, 1, tuple(segments))


def locate_in_raf(file: bytes) -> list[SensorStream]:
    """Return the compressed pictures of `file`, or an empty list if it is no compressed RAF.

    Raise `TriptychError` if the first is cut short, or in an unknown variant. The length that the file's tags give is
    ignored, since the X-H2S may state that of an uncompressed picture.
    """
    pictures = read_records(file).pictures if file.startswith(b"FUJIFILM") else []
    if not pictures:
        return []
    start = pictures[0][0]
    header_bytes = file[start : start + _HEADER.size]
    if len(header_bytes) < _HEADER.size:
        raise cut_short()
    header = _Header(*_HEADER.unpack(header_bytes))
    if not header.is_consistent:
        return []
    if not header.is_supported:
        raise UnknownCodingError("a new variant of compressed RAF")
    streams = [_locate_blocks(file, start, header)]
    # Further exposures follow the first, and have the same header.
    with suppress(TriptychError):
        while len(streams) < _MAX_PICTURES and (start := file.find(header_bytes, streams[-1].segments[-1].end)) >= 0:
            stream = _locate_blocks(file, start, header)
            if not all(segment.is_valid for segment in stream.segments):
                break
            streams.append(stream)
    return streams
