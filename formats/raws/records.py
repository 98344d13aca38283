"""A camera's file with its samples and previews cut out: the facts, from which a later release may build more."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ..fields import FieldReader, number, sized

#: A start and an end, in bytes.
Span = tuple[int, int]

_JPEG_START, _JPEG_END = b"\xff\xd8\xff", b"\xff\xd9"
_FIRST_MARKER, _SCAN, _FIRST_APPLICATION = 0xC0, 0xDA, 0xE0
_MAX_SEGMENTS, _MAX_PREVIEWS, _MAX_PIECES = 64, 1024, 1 << 16
_MAX_FILE_BYTES = 1 << 40


@dataclass(frozen=True)
class Records:
    #: The size of the whole file.
    size: int
    #: What is kept of it, as (offset, bytes), in order.
    pieces: tuple[tuple[int, bytes], ...]

    @classmethod
    def of(cls, data: bytes, holes: Iterable[Span]) -> "Records":
        """`data` without `holes`, and without the picture data of any JPEG in the rest. A JPEG's EXIF stays."""
        pieces = []
        for start, end in _between(holes, len(data)):
            part = data[start:end]
            previews = [(tables, last) for _, tables, last in embedded_jpegs(part)]
            pieces += [(start + first, part[first:last]) for first, last in _between(previews, len(part))]
        return cls(len(data), tuple(pieces))

    @property
    def kept(self) -> int:
        return sum(len(piece) for _, piece in self.pieces)

    def to_bytes(self) -> bytes:
        pieces = (number(offset) + sized(piece) for offset, piece in self.pieces)
        return b"".join([number(self.size, len(self.pieces)), *pieces])

    @classmethod
    def read(cls, reader: FieldReader) -> "Records":
        size, count = reader.number(_MAX_FILE_BYTES), reader.number(_MAX_PIECES)
        return cls(size, tuple((offset := reader.number(size), reader.sized(size - offset)) for _ in range(count)))


def _between(holes: Iterable[Span], size: int) -> Iterator[Span]:
    place = 0
    for start, end in [*sorted(hole for hole in holes if 0 <= hole[0] < min(hole[1], size)), (size, size)]:
        if start > place:
            yield place, start
        place = max(place, end)


def _tables_and_scan(data: bytes, place: int) -> Span | None:
    """Where a JPEG's metadata ends, and where its coded data begins; None if no JPEG's segments start at `place`."""
    tables = None
    for _ in range(_MAX_SEGMENTS):
        head = data[place : place + 4]
        if len(head) < 4 or head[0] != 0xFF or head[1] < _FIRST_MARKER:
            return None
        if tables is None and head[1] < _FIRST_APPLICATION:
            tables = place
        place += 2 + int.from_bytes(head[2:])
        if tables is not None and head[1] == _SCAN:
            return tables, place
    return None


def embedded_jpegs(data: bytes) -> Iterator[tuple[int, int, int]]:
    """The start, the end of the metadata and the end of each JPEG, also of one inside another's metadata."""
    start = -1
    for _ in range(_MAX_PREVIEWS):
        if (start := data.find(_JPEG_START, start + 1)) < 0:
            return
        if found := _tables_and_scan(data, start + 2):
            if (end := data.find(_JPEG_END, found[1])) < 0:
                return
            yield start, found[0], end + len(_JPEG_END)
