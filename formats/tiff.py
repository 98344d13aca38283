"""TIFF directories, read and written tag by tag: the stuff of EXIF blocks, DNG files and most raws.

tifffile reads pixels for us, but it cannot write EXIF sub-directories or carry a tag unchanged.
"""

import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from fractions import Fraction

import numpy as np

from ..base.errors import TriptychError
from ..base.limits import MAX_METADATA_BYTES


class Type(IntEnum):
    BYTE, ASCII, SHORT, LONG, RATIONAL, SBYTE, UNDEFINED, SSHORT, SLONG, SRATIONAL, FLOAT, DOUBLE, IFD = range(1, 14)
    #: Text, since EXIF 3.0.
    UTF8 = 129


class Tag(IntEnum):
    """The tags that more than one module needs."""

    PROCESSING_SOFTWARE = 11
    SUBFILE_TYPE = 254
    WIDTH = 256
    HEIGHT = 257
    BITS_PER_SAMPLE = 258
    COMPRESSION = 259
    PHOTOMETRIC = 262
    MAKE = 271
    MODEL = 272
    STRIP_OFFSETS = 273
    ORIENTATION = 274
    SAMPLES_PER_PIXEL = 277
    ROWS_PER_STRIP = 278
    STRIP_BYTE_COUNTS = 279
    X_RESOLUTION = 282
    Y_RESOLUTION = 283
    PLANAR_CONFIGURATION = 284
    RESOLUTION_UNIT = 296
    SOFTWARE = 305
    DATE_CHANGED = 306
    PREDICTOR = 317
    TILE_WIDTH = 322
    TILE_HEIGHT = 323
    TILE_OFFSETS = 324
    TILE_BYTE_COUNTS = 325
    SUB_DIRECTORIES = 330
    SAMPLE_FORMAT = 339
    XMP = 700
    IPTC = 33723
    PHOTOSHOP = 34377
    EXIF = 34665
    ICC = 34675
    GPS = 34853
    DATE_TAKEN = 36867
    MAKER_NOTE = 37500
    INTEROPERABILITY = 40965
    DNG_VERSION = 50706


PHOTOMETRIC_RGB, PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW = 2, 32803, 34892
UNCOMPRESSED = 1
#: Main-directory tags that describe the photograph and not the file's layout: description, make,
#: model, resolution, software, date, artist, rating, copyright and the titles that Windows writes.
DESCRIPTIVE_TAGS = frozenset({270, 271, 272, 282, 283, 296, 305, 306, 315, 18246, 33432, *range(40091, 40096)})

_ELEMENTS = dict(zip(Type, "u1 u1 u2 u4 u4 i1 u1 i2 i4 i4 f4 f8 u4 u1".split(), strict=True))  # noqa: SIM905
_RATIOS = (Type.RATIONAL, Type.SRATIONAL)
_POINTERS = (Tag.SUB_DIRECTORIES, Tag.EXIF, Tag.GPS, Tag.INTEROPERABILITY)
#: BigTIFF's types of 64 bits, and those that hold the same values if they are small.
_LONG_TYPES = {16: Type.LONG, 17: Type.SLONG, 18: Type.IFD}
#: What a field costs in memory beside its value.
_FIELD_BYTES = 1200
_HEADER_BYTES = 8
_MAX_DIRECTORIES = 64
#: A byte order, as `struct` and as a file write it.
ORDER_MARKS = {"<": b"II", ">": b"MM"}


def _element_bytes(kind: Type) -> int:
    return int(_ELEMENTS[kind][1]) * (2 if kind in _RATIOS else 1)


@dataclass(frozen=True)
class Field:
    type: Type
    #: Always little-endian.
    data: bytes
    #: Where the value lay in the file that it was read from.
    offset: int = field(default=0, compare=False)
    #: Whether it must be written at that same offset, as a maker note must whose pointers count from the file's start.
    pinned: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, kind: Type, values: Iterable[float]) -> "Field":
        if kind in _RATIOS:
            ratios = [Fraction(float(value)).limit_denominator(10_000) for value in values]
            values = [part for ratio in ratios for part in ratio.as_integer_ratio()]
        return cls(kind, np.array(list(values), "<" + _ELEMENTS[kind]).tobytes())

    @classmethod
    def of_text(cls, text: str) -> "Field":
        return cls(Type.ASCII, text.replace("\0", " ").encode() + b"\0")

    @property
    def count(self) -> int:
        return len(self.data) // _element_bytes(self.type)

    @property
    def whole(self) -> bool:
        return len(self.data) % _element_bytes(self.type) == 0

    @property
    def values(self) -> np.ndarray:
        values = np.frombuffer(self.data, "<" + _ELEMENTS[self.type])
        return values[::2] / np.where(values[1::2], values[1::2], 1) if self.type in _RATIOS else values

    @property
    def text(self) -> str:
        return self.data.split(b"\0")[0].decode(errors="replace").strip()

    def stored(self, order: str) -> bytes:
        """Its bytes in a file of that byte order."""
        element = _ELEMENTS[self.type]
        return np.frombuffer(self.data, "<" + element).astype(order + element).tobytes()


@dataclass
class Directory:
    fields: dict[int, Field] = field(default_factory=dict)
    #: The directories that each pointer tag leads to.
    children: dict[int, list["Directory"]] = field(default_factory=dict)
    #: The byte order of its file. Fields of type UNDEFINED cannot be swapped blindly, and may hold numbers in it.
    order: str = "<"
    #: Tags that were passed over, since their type is unknown or they point outside the file.
    unread: list[int] = field(default_factory=list, compare=False)
    #: The picture data to write with it: tiles, if it gives their width.
    strips: Sequence[bytes | memoryview] = ()

    def integer(self, tag: int, default: int = 0) -> int:
        found = self.fields.get(tag)
        return int(found.values[0]) if found and found.count and found.values.dtype.kind in "iu" else default

    def numbers(self, tag: int, *default: float) -> np.ndarray:
        found = self.fields.get(tag)
        return found.values if found and found.count else np.array(default)

    def text(self, tag: int) -> str:
        return self.fields[tag].text if tag in self.fields else ""

    def child(self, tag: int) -> "Directory":
        return (self.children.get(tag) or [Directory()])[0]

    def with_sub_directories(self) -> list["Directory"]:
        return [self, *self.children.get(Tag.SUB_DIRECTORIES, [])]

    def descendants(self) -> list["Directory"]:
        """Itself and its sub-directories, to any depth."""
        return [self, *(each for child in self.children.get(Tag.SUB_DIRECTORIES, []) for each in child.descendants())]

    def changed(self, fields: Mapping[int, Field], without: Iterable[int] = ()) -> "Directory":
        """A copy with `fields` set and the tags `without` removed."""
        gone = set(without)
        kept = {tag: value for tag, value in self.fields.items() if tag not in gone}
        return Directory({**kept, **fields}, dict(self.children), self.order)

    def described(self) -> "Directory":
        """What belongs in an EXIF block: the descriptive tags, and the EXIF and GPS directories."""
        fields = {tag: value for tag, value in self.fields.items() if tag in DESCRIPTIVE_TAGS}
        children = {tag.value: self.children[tag][:1] for tag in (Tag.EXIF, Tag.GPS) if self.children.get(tag)}
        return Directory(fields, children, self.order)


def segment_tags(tiled: bool) -> tuple[Tag, Tag]:
    """Those that give the offsets and the lengths of the picture data."""
    return (Tag.TILE_OFFSETS, Tag.TILE_BYTE_COUNTS) if tiled else (Tag.STRIP_OFFSETS, Tag.STRIP_BYTE_COUNTS)


def byte_order(data: bytes) -> str | None:
    """`<` or `>` if `data` starts as TIFF does. Olympus and Panasonic raws put their own number after the mark."""
    known = data[:4] in (b"II*\0", b"MM\0*", b"IIRO", b"IIRS", b"MMOR", b"IIU\0")
    return ("<" if data[:1] == b"I" else ">") if known and len(data) >= _HEADER_BYTES else None


class _Parser:
    """Passes over what points outside the file, as other readers do, and bounds the rest."""

    def __init__(self, data: bytes, order: str, big: bool = False) -> None:
        self.data = data
        self.order = order
        self.count, self.entry, self.offset = (
            struct.Struct(order + each) for each in (("Q", "HHQQ", "Q") if big else ("H", "HHII", "I"))
        )
        self.seen: set[int] = set()
        self.budget = 2 * MAX_METADATA_BYTES

    def chain(self, offset: int) -> list[Directory]:
        directories = []
        while self._unseen(offset):
            directory, offset = self._directory(offset)
            directories.append(directory)
        return directories

    def _unseen(self, offset: int) -> bool:
        inside = _HEADER_BYTES <= offset <= len(self.data) - self.count.size
        return inside and offset not in self.seen and len(self.seen) < _MAX_DIRECTORIES

    def _directory(self, offset: int) -> tuple[Directory, int]:
        self.seen.add(offset)
        (count,), start = self.count.unpack_from(self.data, offset), offset + self.count.size
        end = start + count * self.entry.size
        directory = Directory(order=self.order)
        for entry in range(start, min(end, len(self.data) - self.entry.size + 1), self.entry.size):
            tag, value = self._entry(entry)
            if value is not None and tag not in _POINTERS:
                directory.fields[tag] = value
            elif value is not None and value.type in (Type.LONG, Type.IFD):
                targets = value.values[:_MAX_DIRECTORIES].tolist()
                directory.children[tag] = [self._directory(target)[0] for target in targets if self._unseen(target)]
            else:
                directory.unread.append(tag)
        following = self.offset.unpack_from(self.data, end)[0] if end + self.offset.size <= len(self.data) else 0
        return directory, following

    def _entry(self, entry: int) -> tuple[int, Field | None]:
        tag, kind, count, offset = self.entry.unpack_from(self.data, entry)
        is_long = kind in _LONG_TYPES and self.offset.size > 4
        if kind not in _ELEMENTS and not is_long:
            return tag, None
        kind = _LONG_TYPES.get(kind, kind)
        size = count * _element_bytes(Type(kind)) * (1 + is_long)
        offset = entry + self.entry.size - self.offset.size if size <= self.offset.size else offset
        if offset + size > len(self.data):
            return tag, None
        self.budget -= size + _FIELD_BYTES
        if self.budget < 0:
            raise TriptychError(f"its tags are over the limit of {MAX_METADATA_BYTES >> 20} MiB", "remove some first")
        values = np.frombuffer(self.data[offset : offset + size], self.order + ("i8" if is_long else _ELEMENTS[kind]))
        narrow = values.astype("<" + _ELEMENTS[kind])
        return tag, None if is_long and (narrow != values).any() else Field(Type(kind), narrow.tobytes(), offset)


def read_directories(data: bytes) -> list[Directory]:
    """The chain of main directories; none if `data` is not TIFF."""
    if (order := byte_order(data)) is None:
        return []
    return _Parser(data, order).chain(struct.unpack_from(order + "I", data, 4)[0])


def read_directory(data: bytes) -> Directory:
    return (read_directories(data) or [Directory()])[0]


def read_directory_at(data: bytes, offset: int, order: str, big: bool = False) -> Directory:
    """A page of a TIFF or a BigTIFF, or a directory that only a maker's own pointer leads to."""
    return (_Parser(data, order, big).chain(offset) or [Directory()])[0]


class _Writer:
    """Gathers a file's pieces, so that its picture data is copied only once."""

    def __init__(self, order: str, pinned: Field | None) -> None:
        self.order = order
        self.pieces: list[bytes | memoryview] = []
        self.size = _HEADER_BYTES
        self.pinned = self.waiting = pinned

    def _put(self, data: bytes | memoryview, offset: int) -> int:
        self.pieces += [bytes(offset - self.size), data]
        self.size = offset + len(data)
        return offset

    def _put_pinned(self) -> None:
        if self.waiting:
            self._put(self.waiting.stored(self.order), self.waiting.offset)
            self.waiting = None

    def _append(self, data: bytes | memoryview) -> int:
        if self.waiting and self.size + 1 + len(data) > self.waiting.offset:
            self._put_pinned()
        return self._put(data, self.size + self.size % 2)

    def _place(self, value: Field) -> bytes:
        """The last four bytes of an entry: the value, or its offset."""
        if len(value.data) <= 4:
            return value.stored(self.order).ljust(4, b"\0")
        offset = value.offset if value is self.pinned else self._append(value.stored(self.order))
        return struct.pack(self.order + "I", offset)

    def _directory(self, directory: Directory) -> int:
        fields = dict(directory.fields)
        if directory.strips:
            offsets, counts = segment_tags(Tag.TILE_WIDTH in fields)
            fields[offsets] = Field.of(Type.LONG, [self._append(strip) for strip in directory.strips])
            fields[counts] = Field.of(Type.LONG, map(len, directory.strips))
        for tag, children in directory.children.items():
            if children:
                fields[tag] = Field.of(Type.LONG, [self._directory(child) for child in children])
        entries = [struct.pack(self.order + "H", len(fields))]
        for tag, value in sorted(fields.items()):
            entries.append(struct.pack(self.order + "HHI", tag, value.type, value.count) + self._place(value))
        return self._append(b"".join(entries) + bytes(4))

    def file(self, main: Directory) -> bytes:
        header = ORDER_MARKS[self.order] + struct.pack(self.order + "HI", 42, self._directory(main))
        self._put_pinned()
        return b"".join([header, *self.pieces])


def write_tiff(directory: Directory, strips: Sequence[bytes | memoryview] = ()) -> bytes:
    """A file of one main directory, in that directory's byte order. Its picture data, if it has any, is `strips`."""
    if sum(map(len, strips)) > (1 << 32) - 4 * MAX_METADATA_BYTES:
        raise TriptychError("the picture is too large for a TIFF file", "write a PNG")
    note = directory.child(Tag.EXIF).fields.get(Tag.MAKER_NOTE)
    pinned = note if note and note.pinned and note.offset >= _HEADER_BYTES else None
    return _Writer(directory.order, pinned).file(replace(directory, strips=strips))


def shorts(*values: int) -> Field:
    return Field.of(Type.SHORT, values)


def longs(*values: int) -> Field:
    return Field.of(Type.LONG, values)


def picture_fields(
    shape: tuple[int, ...], bits: int, photometric: int, compression: int, rows: int
) -> dict[int, Field]:
    """The tags that lay out interleaved samples of `shape` (height, width, channels) in strips of `rows`."""
    return {
        Tag.SUBFILE_TYPE: longs(0),
        Tag.WIDTH: longs(shape[1]),
        Tag.HEIGHT: longs(shape[0]),
        Tag.BITS_PER_SAMPLE: shorts(*[bits] * shape[2]),
        Tag.COMPRESSION: shorts(compression),
        Tag.PHOTOMETRIC: shorts(photometric),
        Tag.SAMPLES_PER_PIXEL: shorts(shape[2]),
        Tag.ROWS_PER_STRIP: longs(rows),
        Tag.PLANAR_CONFIGURATION: shorts(1),
    }
