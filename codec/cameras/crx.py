"""Canon's CRX, the coding inside a CR3: locating its frames, and the lossless kind. `crx_lossy.py` has C-RAW."""

import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...base.errors import TriptychError, cut_short, damaged
from ...base.threads import in_threads
from ...formats.fields import FieldReader, varint
from ..entropy import Coder
from .coding import CameraCoding, Planes, SegmentContent, Shape
from .crx_band import Band, BandChoices, Mode, choices_to_bytes, max_choice_bytes, parse_choices
from .crx_golomb import read_band, split_bands, write_band
from .crx_headers import MAX_PATTERN, Frame, Tile, Track, list_frames, parse_tiles
from .crx_lossy import LossyCrx
from .crx_subbands import CELL_SIDES, holds_planes, parse_plane_count
from .segments import Segment, SensorStream

_MAX_SAMPLE = (1 << 16) - 1
_BYTE_VALUES = 256
#: The size of the stored choices is coded in this many bytes.
_SIZE_BYTES = 5


def _code_bytes(coder: Coder, count: int, data: bytes | None) -> bytes:
    """Entropy-code the `count` bytes `data` as uniform, and return them. A decoder passes None."""
    values = None if data is None else np.frombuffer(data, np.uint8)
    return coder.uniform(np.full(count, _BYTE_VALUES, np.int32), values).astype(np.uint8).tobytes()


@dataclass(frozen=True)
class Crx(CameraCoding):
    """One tile of a lossless CR3. Its choices are a `BandChoices` for each band."""

    name = "canon-crx"
    has_choices = True

    #: One for each site of the 2 x 2 cell, or a single one for a picture without a mosaic.
    bands: tuple[Band, ...]
    #: Band `n` has the site `n ^ pattern` of the cell, counted row by row.
    pattern: int
    #: A sample is its band's value plus this.
    origin: int

    @classmethod
    def locate(cls, file: bytes) -> list[SensorStream]:
        """Return a stream for each frame of each raw track of the CR3 `file`, lossless or not, the sensor's first.

        Raise `TriptychError` if the file is cut short, or the sensor's headers are bad. Other bad frames are left out.
        A track is a series of pictures of one size and coding in a CR3, and a frame is one of those pictures.
        """
        frames = list_frames(file)
        if any(frame.offset + frame.length > len(file) for frame in frames):
            raise cut_short()
        streams = [_locate_frame(file, frame) for frame in frames[:1]]
        for frame in frames[1:]:
            with suppress(TriptychError, struct.error):
                streams.append(_locate_frame(file, frame))
        return streams

    @classmethod
    def parse(cls, reader: FieldReader) -> Self:
        """Read the parameters that `to_bytes` wrote. Raise `TriptychError` if they are invalid.

        The pattern is the first band's site in the 2 x 2 cell, and the origin is added to a band's values to give
        samples.
        """
        plane_count = parse_plane_count(reader)
        pattern = reader.varint(MAX_PATTERN)
        origin = reader.varint(_MAX_SAMPLE)
        return cls(tuple(Band.parse(reader) for _ in range(plane_count)), pattern, origin)

    def to_bytes(self) -> bytes:
        """Serialise the number of bands, the pattern, the origin, and then each band.

        The pattern is the first band's site in the 2 x 2 cell, and the origin is added to a band's values to give
        samples.
        """
        return varint(len(self.bands), self.pattern, self.origin) + b"".join(band.to_bytes() for band in self.bands)

    def fits(self, shape: Shape, length: int) -> bool:
        """Return whether `shape` is whole cells, and `length` is that of all the bands.

        `shape` is a tile's (rows, columns), a cell has one sample of each band, and `length` counts bytes.
        """
        has_length = length == sum(band.length for band in self.bands)
        return has_length and holds_planes(shape, len(self.bands)) and self.pattern < len(self.bands)

    def _sites(self, samples: np.ndarray, index: int) -> np.ndarray:
        """Return a view of the mosaic's `samples` (rows, columns) that lie in the colour plane with this `index`."""
        side = CELL_SIDES[len(self.bands)]
        row, column = divmod(index ^ self.pattern, side)
        return samples[row::side, column::side]

    def read(self, data: bytes, shape: Shape) -> SegmentContent:
        """Decode the bands in `data` to one mosaic of `shape` (rows, columns), and their choices.

        The samples are not clipped to the track's bits. Raise `TriptychError` if one does not fit in 16.
        """
        samples = np.empty(shape, np.uint16)
        band_data = split_bands(self.bands, data)

        def read_sites(index: int) -> BandChoices:
            """Decode the band with this `index` into `samples`, and return its choices."""
            sites = self._sites(samples, index)
            values, choices = read_band(self.bands[index], band_data[index], sites.shape)
            values += self.origin
            if values.min() < 0 or values.max() > _MAX_SAMPLE:
                raise damaged("a sample is out of range")
            sites[...] = values
            return choices

        return SegmentContent((samples,), tuple(in_threads(read_sites, range(len(self.bands)))))

    def write(self, planes: Planes, choices: tuple[BandChoices, ...]) -> bytes:
        """Encode the one mosaic in `planes` as bands, each with its `choices`.

        A band's choices are its padding, and the places where the camera did not write the usual code.
        """
        (samples,) = planes

        def write_sites(index: int) -> bytes:
            """Return the bytes of the band with this `index`."""
            values = np.subtract(self._sites(samples, index), self.origin, dtype=np.int32)
            return write_band(self.bands[index], values, choices[index])

        return b"".join(in_threads(write_sites, range(len(self.bands))))

    def expected_choices(self, planes: Planes) -> tuple[BandChoices, ...]:
        """Return empty choices for each band, as when the camera wrote only the usual codes. `planes` is not read."""
        return (BandChoices(),) * len(self.bands)

    def code_choices_before(
        self, coder: Coder, shape: Shape, choices: tuple[BandChoices, ...] | None
    ) -> tuple[BandChoices, ...]:
        """Entropy-code all the `choices` as compressed bytes, and return them. A decoder passes None.

        There is one `BandChoices` for each band. The tile's `shape` is not needed. A band's choices are its padding,
        and the places where the camera did not write the usual code.
        """
        data = None if choices is None else choices_to_bytes(choices)
        size = int.from_bytes(_code_bytes(coder, _SIZE_BYTES, len(data or b"").to_bytes(_SIZE_BYTES)))
        if size > max_choice_bytes(self.bands):
            raise damaged("the list of the camera's choices is too large")
        return parse_choices(_code_bytes(coder, size, data), self.bands)


def _tile_segment(track: Track, tile: Tile, is_lossless: bool) -> Segment:
    """Return the segment of one `tile` of a `track`, in the lossless coding if `is_lossless`, or else in the lossy.

    A track is a series of pictures of one size and coding in a CR3, and a frame is one of those pictures. `tile` has
    the tile's place in the file and in the mosaic, and the parameters of its bands.
    """
    offset = tile.offset
    length = sum(band.length for band in tile.bands)
    coding: CameraCoding
    if is_lossless:
        coding = Crx(tile.bands, track.pattern, track.origin)
        offset += tile.qp_map.length
    else:
        coding = LossyCrx(track.levels, tile.neighbours, tile.qp_map, tile.bands, tile.quantisers)
        length += tile.qp_map.length
    return Segment(offset, length, coding, tile.top, tile.left, tile.rows, tile.columns)


def _locate_frame(file: bytes, frame: Frame) -> SensorStream:
    """Return the stream of a `frame` of `file`, with a segment for each tile. Raise `TriptychError` if one is bad.

    A track is a series of pictures of one size and coding in a CR3, and a frame is one of those pictures.
    """
    track = frame.track
    tiles = parse_tiles(file, frame)
    is_lossless = not track.levels and all(band.mode != Mode.ROUNDED for tile in tiles for band in tile.bands)
    segments = tuple(_tile_segment(track, tile, is_lossless) for tile in tiles)
    if not all(segment.is_valid for segment in segments):
        raise damaged("its tiles do not hold a picture")
    return SensorStream(track.height, track.width, 1, segments)
