"""One image of a TIFF-based camera file, as the codings see it when they locate their streams."""

import dataclasses
from dataclasses import dataclass
from itertools import pairwise

from ...base.errors import damaged
from ...formats.raws.camera_records import segment_spans
from ...formats.raws.records import Span
from ...formats.tiff import UNCOMPRESSED, Directory, Tag
from .coding import UnknownCodingError

#: The value of PlanarConfiguration that stores each channel on its own.
_SEPARATE_PLANES = 2


@dataclass(frozen=True)
class TilePlace:
    """A strip's or tile's bytes in the file, and its rectangle in the picture. Columns count samples, not pixels."""

    start: int
    end: int
    top: int
    left: int
    rows: int
    columns: int


@dataclass(frozen=True)
class TileGrid:
    """How a picture is cut into tiles. Strips are tiles of the picture's width, of which the last may be short."""

    #: Of the picture, in pixels.
    height: int
    width: int
    channels: int
    #: Of each tile, in pixels.
    tile_height: int
    tile_width: int
    #: False for strips.
    is_tiled: bool
    #: The start and end of each tile in the file, row by row.
    spans: list[Span]

    @classmethod
    def from_tags(cls, tags: Directory) -> "TileGrid":
        """Read the picture's size and its strips or tiles from the TIFF directory `tags`."""
        height, width = tags.integer(Tag.HEIGHT), tags.integer(Tag.WIDTH)
        spans = segment_spans(tags)
        channels = tags.integer(Tag.SAMPLES_PER_PIXEL, 1)
        if channels > 1 and tags.integer(Tag.PLANAR_CONFIGURATION) == _SEPARATE_PLANES:
            raise UnknownCodingError("separate planes")
        if Tag.TILE_OFFSETS in tags.fields:
            tile_height, tile_width = tags.integer(Tag.TILE_HEIGHT), tags.integer(Tag.TILE_WIDTH)
            return cls(height, width, channels, tile_height, tile_width, is_tiled=True, spans=spans)
        strip_height = min(tags.integer(Tag.ROWS_PER_STRIP) or height, height) if len(spans) > 1 else height
        return cls(height, width, channels, strip_height, width, is_tiled=False, spans=spans)

    def places(self) -> list[TilePlace]:
        """Return where each tile lies in the file and in the picture. Raise `TriptychError` if some are missing."""
        if min(self.height, self.width, self.channels, self.tile_height, self.tile_width) < 1:
            raise damaged("it does not give the size of its picture")
        tiles_down = -(-self.height // self.tile_height)
        tiles_across = -(-self.width // self.tile_width)
        if len(self.spans) < tiles_down * tiles_across:
            raise damaged("some strips or tiles of its samples are missing")
        columns = self.tile_width * self.channels
        places = []
        for index, (start, end) in enumerate(self.spans[: tiles_down * tiles_across]):
            top = index // tiles_across * self.tile_height
            left = index % tiles_across * columns
            rows = self.tile_height if self.is_tiled else min(self.tile_height, self.height - top)
            places.append(TilePlace(start, end, top, left, rows, columns))
        return places

    def merge_strips(self) -> "TileGrid":
        """Return the grid as one strip if its strips follow each other with rows of one length, or else unchanged.

        The grid says how a TIFF picture is cut into strips or tiles, and where each lies in the file.
        """
        starts = [start for start, _ in self.spans]
        first_size = self.spans[0][1] - starts[0]
        are_adjacent = {second - first for first, second in pairwise(starts)} == {first_size}
        row_bytes, spare_bytes = divmod(first_size, max(self.tile_height, 1))
        if self.is_tiled or not are_adjacent or spare_bytes:
            return self
        span = starts[0], starts[0] + row_bytes * self.height
        return dataclasses.replace(self, tile_height=self.height, spans=[span])


@dataclass(frozen=True)
class TiffImage:
    """A TIFF directory that has strips or tiles, with the file that it belongs to."""

    #: The whole file.
    file: bytes
    #: The file's first directory, which has the camera's name and leads to its EXIF.
    main: Directory
    #: The image's own directory.
    tags: Directory
    grid: TileGrid

    @property
    def compression(self) -> int:
        """The number in the image's Compression tag."""
        return self.tags.integer(Tag.COMPRESSION, UNCOMPRESSED)

    @property
    def bits(self) -> int:
        """The bits for each sample, as the image's tags state them."""
        return self.tags.integer(Tag.BITS_PER_SAMPLE)

    def maker_note(self) -> tuple[bytes, int]:
        """Return the bytes of the file's maker note and its offset in the file; empty and 0 if it has none."""
        note = self.main.child(Tag.EXIF).fields.get(Tag.MAKER_NOTE)
        return (note.stored(self.main.order), note.offset) if note else (b"", 0)
