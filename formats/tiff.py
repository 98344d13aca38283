"""TIFF directories, read and written tag by tag: the stuff of EXIF blocks, DNG files and most raws.

tifffile reads pixels for us, but it cannot write EXIF sub-directories or carry a tag unchanged.
"""

import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from fractions import Fraction

import numpy as np

from .errors import TriptychError
from .limits import MAX_METADATA_BYTES


class Type(IntEnum):
    BYTE, ASCII, SHORT, LONG, RATIONAL, SBYTE, UNDEFINED, SSHORT, SLONG, SRATIONAL, FLOAT, DOUBLE, IFD = range(1, 14)


class Tag(IntEnum):
    """The tags that more than one module needs."""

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
    PLANAR_CONFIGURATION = 284
    SOFTWARE = 305
    SUB_DIRECTORIES = 330
    SAMPLE_FORMAT = 339
    XMP = 700
    EXIF = 34665
    ICC = 34675
    GPS = 34853
    MAKER_NOTE = 37500
    INTEROPERABILITY = 40965
    DNG_VERSION = 50706


PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW = 32803, 34892
#: Main-directory tags that describe the photograph and not the file's layout: description, make,
#: model, resolution, software, date, artist, rating, copyright and the titles that Windows writes.
DESCRIPTIVE_TAGS = frozenset({270, 271, 272, 282, 283, 296, 305, 306, 315, 18246, 33432, *range(40091, 40096)})

_ELEMENTS = dict(zip(Type, "u1 u1 u2 u4 u4 i1 u1 i2 i4 i4 f4 f8 u4".split(), strict=True))  # noqa: SIM905
_RATIOS = (Type.RATIONAL, Type.SRATIONAL)
_POINTERS = (Tag.SUB_DIRECTORIES, Tag.EXIF, Tag.GPS, Tag.INTEROPERABILITY)
_ENTRY_BYTES = 12
_HEADER_BYTES = 8
_MAX_DIRECTORIES = 64


def _element_bytes(kind: Type) -> int:
    return int(_ELEMENTS[kind][1]) * (2 if kind in _RATIOS else 1)


@dataclass(frozen=True)
class Field:
    type: Type
    #: Always little-endian.
    data: bytes
    #: Where the value lay in the file that it was read from.
    offset: int = field(default=0, compare=False)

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


@dataclass
class Directory:
    fields: dict[int, Field] = field(default_factory=dict)
    #: The directories that each pointer tag leads to.
    children: dict[int, list["Directory"]] = field(default_factory=dict)

    def integer(self, tag: int, default: int = 0) -> int:
        found = self.fields.get(tag)
        return int(found.values[0]) if found and found.count and found.values.dtype.kind in "iu" else default

    def text(self, tag: int) -> str:
        return self.fields[tag].text if tag in self.fields else ""

    def child(self, tag: int) -> "Directory":
        return (self.children.get(tag) or [Directory()])[0]

    def with_sub_directories(self) -> list["Directory"]:
        return [self, *self.children.get(Tag.SUB_DIRECTORIES, [])]

    def described(self) -> "Directory":
        """What belongs in an EXIF block: the descriptive tags, and the EXIF and GPS directories."""
        fields = {tag: value for tag, value in self.fields.items() if tag in DESCRIPTIVE_TAGS}
        return Directory(fields, {tag: self.children[tag][:1] for tag in (Tag.EXIF, Tag.GPS) if self.children.get(tag)})


def byte_order(data: bytes) -> str | None:
    """`<` or `>` if `data` starts as TIFF does. Olympus and Panasonic raws put their own number after the mark."""
    known = data[:4] in (b"II*\0", b"MM\0*", b"IIRO", b"IIRS", b"MMOR", b"IIU\0")
    return ("<" if data[:1] == b"I" else ">") if known and len(data) >= _HEADER_BYTES else None


class _Parser:
    """Passes over what points outside the file, as other readers do, and bounds the rest."""

    def __init__(self, data: bytes, order: str) -> None:
        self.data = data
        self.order = order
        self.seen: set[int] = set()
        self.budget = 2 * MAX_METADATA_BYTES

    def chain(self, offset: int) -> list[Directory]:
        directories = []
        while self._unseen(offset):
            directory, offset = self._directory(offset)
            directories.append(directory)
        return directories

    def _unseen(self, offset: int) -> bool:
        inside = _HEADER_BYTES <= offset <= len(self.data) - 2
        return inside and offset not in self.seen and len(self.seen) < _MAX_DIRECTORIES

    def _directory(self, offset: int) -> tuple[Directory, int]:
        self.seen.add(offset)
        (count,) = struct.unpack_from(self.order + "H", self.data, offset)
        end = offset + 2 + count * _ENTRY_BYTES
        directory = Directory()
        for entry in range(offset + 2, min(end, len(self.data) - _ENTRY_BYTES + 1), _ENTRY_BYTES):
            tag, value = self._entry(entry)
            if value is not None and tag not in _POINTERS:
                directory.fields[tag] = value
            elif value is not None and value.type in (Type.LONG, Type.IFD):
                targets = value.values[:_MAX_DIRECTORIES].tolist()
                directory.children[tag] = [self._directory(target)[0] for target in targets if self._unseen(target)]
        following = struct.unpack_from(self.order + "I", self.data, end)[0] if end + 4 <= len(self.data) else 0
        return directory, following

    def _entry(self, entry: int) -> tuple[int, Field | None]:
        tag, kind, count, offset = struct.unpack_from(self.order + "HHII", self.data, entry)
        if kind not in _ELEMENTS:
            return tag, None
        size = count * _element_bytes(Type(kind))
        offset = entry + 8 if size <= 4 else offset
        if offset + size > len(self.data):
            return tag, None
        self.budget -= size + 100 * _ENTRY_BYTES
        if self.budget < 0:
            raise TriptychError(f"its tags are over the limit of {MAX_METADATA_BYTES >> 20} MiB", "remove some first")
        values = np.frombuffer(self.data[offset : offset + size], self.order + _ELEMENTS[kind])
        return tag, Field(Type(kind), values.astype("<" + _ELEMENTS[kind]).tobytes(), offset)


def read_directories(data: bytes) -> list[Directory]:
    """The chain of main directories; none if `data` is not TIFF."""
    if (order := byte_order(data)) is None:
        return []
    return _Parser(data, order).chain(struct.unpack_from(order + "I", data, 4)[0])


def read_directory(data: bytes) -> Directory:
    return (read_directories(data) or [Directory()])[0]


def _append(file: bytearray, data: bytes) -> int:
    file.extend(bytes(len(file) % 2))
    file.extend(data)
    return len(file) - len(data)


def _write_directory(file: bytearray, directory: Directory) -> int:
    fields = dict(directory.fields)
    for tag, children in directory.children.items():
        if children:
            fields[tag] = Field.of(Type.LONG, [_write_directory(file, child) for child in children])
    entries = [struct.pack("<H", len(fields))]
    for tag, value in sorted(fields.items()):
        place = value.data.ljust(4, b"\0") if len(value.data) <= 4 else struct.pack("<I", _append(file, value.data))
        entries.append(struct.pack("<HHI", tag, value.type, value.count) + place)
    return _append(file, b"".join(entries) + bytes(4))


def write_tiff(directory: Directory, strips: Sequence[bytes] = ()) -> bytes:
    """A little-endian file of one main directory, whose picture data, if it has any, is `strips`."""
    if sum(map(len, strips)) > (1 << 32) - 4 * MAX_METADATA_BYTES:
        raise TriptychError("the picture is too large for a TIFF file", "write a PNG")
    file = bytearray(b"II*\0" + bytes(4))
    fields = dict(directory.fields)
    if strips:
        fields[Tag.STRIP_OFFSETS] = Field.of(Type.LONG, [_append(file, strip) for strip in strips])
        fields[Tag.STRIP_BYTE_COUNTS] = Field.of(Type.LONG, map(len, strips))
    file[4:_HEADER_BYTES] = struct.pack("<I", _write_directory(file, Directory(fields, directory.children)))
    return bytes(file)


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
