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
    """The types of a field's values."""

    BYTE = 1
    ASCII = 2
    SHORT = 3
    LONG = 4
    RATIONAL = 5
    SBYTE = 6
    UNDEFINED = 7
    SSHORT = 8
    SLONG = 9
    SRATIONAL = 10
    FLOAT = 11
    DOUBLE = 12
    IFD = 13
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


#: Values of `Tag.PHOTOMETRIC`.
PHOTOMETRIC_RGB = 2
PHOTOMETRIC_CFA = 32803
PHOTOMETRIC_LINEAR_RAW = 34892
#: A value of `Tag.COMPRESSION`.
UNCOMPRESSED = 1
#: Main-directory tags that describe the photograph and not the file's layout: description, make,
#: model, resolution, software, date, artist, rating, copyright and the titles that Windows writes.
DESCRIPTIVE_TAGS = frozenset({270, 271, 272, 282, 283, 296, 305, 306, 315, 18246, 33432, *range(40091, 40096)})

#: The numpy type of each field type's numbers. A rational value is two of them.
_DTYPES = {
    Type.BYTE: "u1",
    Type.ASCII: "u1",
    Type.SHORT: "u2",
    Type.LONG: "u4",
    Type.RATIONAL: "u4",
    Type.SBYTE: "i1",
    Type.UNDEFINED: "u1",
    Type.SSHORT: "i2",
    Type.SLONG: "i4",
    Type.SRATIONAL: "i4",
    Type.FLOAT: "f4",
    Type.DOUBLE: "f8",
    Type.IFD: "u4",
    Type.UTF8: "u1",
}
_RATIONAL_TYPES = (Type.RATIONAL, Type.SRATIONAL)
_MAX_DENOMINATOR = 10_000
#: The tags whose values are the offsets of further directories.
_POINTER_TAGS = (Tag.SUB_DIRECTORIES, Tag.EXIF, Tag.GPS, Tag.INTEROPERABILITY)
#: BigTIFF's types of 64 bits, and those that hold the same values if they are small.
_BIGTIFF_TYPES = {16: Type.LONG, 17: Type.SLONG, 18: Type.IFD}
#: What a field costs in memory beside its value.
_FIELD_OVERHEAD_BYTES = 1200
_HEADER_BYTES = 8
#: The number that follows the byte order mark.
_TIFF_MAGIC = 42
#: A value of up to this many bytes lies in its directory entry, in place of an offset.
INLINE_BYTES = 4
_MAX_DIRECTORIES = 64
#: A byte order, as `struct` and as a file write it.
ORDER_MARKS = {"<": b"II", ">": b"MM"}


def _value_bytes(field_type: Type) -> int:
    """Return the size in bytes of one value of a TIFF field type."""
    number_bytes = int(_DTYPES[field_type][1])
    return 2 * number_bytes if field_type in _RATIONAL_TYPES else number_bytes


@dataclass(frozen=True)
class Field:
    """The values of one TIFF tag, with their type."""

    type: Type
    #: The values' bytes, always little-endian.
    data: bytes
    #: Where the value lay in the file that it was read from.
    offset: int = field(default=0, compare=False)
    #: Whether it must be written at that same offset, as a maker note must whose pointers count from the file's start.
    pinned: bool = field(default=False, compare=False)

    @classmethod
    def of(cls, field_type: Type, values: Iterable[float]) -> "Field":
        """Make a TIFF field from numbers. For a rational type, each becomes the nearest simple fraction."""
        if field_type in _RATIONAL_TYPES:
            ratios = [Fraction(float(value)).limit_denominator(_MAX_DENOMINATOR) for value in values]
            values = [part for ratio in ratios for part in ratio.as_integer_ratio()]
        return cls(field_type, np.array(list(values), "<" + _DTYPES[field_type]).tobytes())

    @classmethod
    def of_text(cls, text: str) -> "Field":
        """Make a TIFF field of type ASCII, which holds `text` as UTF-8. Any NUL in it becomes a space."""
        return cls(Type.ASCII, text.replace("\0", " ").encode() + b"\0")

    @property
    def count(self) -> int:
        """The number of values in the field."""
        return len(self.data) // _value_bytes(self.type)

    @property
    def has_whole_values(self) -> bool:
        """Whether the field's length is a multiple of the size of one value."""
        return len(self.data) % _value_bytes(self.type) == 0

    @property
    def values(self) -> np.ndarray:
        """The field's values as a flat array. Rationals become floats, with a denominator of 0 taken as 1."""
        values = np.frombuffer(self.data, "<" + _DTYPES[self.type])
        if self.type not in _RATIONAL_TYPES:
            return values
        numerators, denominators = values[::2], values[1::2]
        return numerators / np.where(denominators, denominators, 1)

    @property
    def text(self) -> str:
        """The field's bytes up to the first NUL, as UTF-8, without surrounding white space."""
        return self.data.split(b"\0")[0].decode(errors="replace").strip()

    def stored(self, order: str) -> bytes:
        """Return the field's bytes as a file stores them whose byte order is `order`, `<` or `>`."""
        dtype = _DTYPES[self.type]
        return np.frombuffer(self.data, "<" + dtype).astype(order + dtype).tobytes()


@dataclass
class Directory:
    """A TIFF image file directory (IFD): its fields by tag, and the directories that it points to."""

    fields: dict[int, Field] = field(default_factory=dict)
    #: The directories that each pointer tag leads to.
    children: dict[int, list["Directory"]] = field(default_factory=dict)
    #: The byte order of its file. Fields of type UNDEFINED cannot be swapped blindly, and may hold numbers in it.
    order: str = "<"
    #: Tags that were passed over, since their type is unknown or they point outside the file.
    unread: list[int] = field(default_factory=list, compare=False)
    #: The picture data to write with it. These are tiles if the directory gives a tile width.
    strips: Sequence[bytes | memoryview] = ()

    def integer(self, tag: int, default: int = 0) -> int:
        """Return the first value of the field `tag`, or `default` if that is missing, empty or not of integers."""
        found = self.fields.get(tag)
        return int(found.values[0]) if found and found.count and found.values.dtype.kind in "iu" else default

    def numbers(self, tag: int, *default: float) -> np.ndarray:
        """Return the values of the field `tag` as an array, or the values `default` if it is missing or empty."""
        found = self.fields.get(tag)
        return found.values if found and found.count else np.array(default)

    def text(self, tag: int) -> str:
        """Return the text of the field `tag`, or an empty string if it is missing."""
        return self.fields[tag].text if tag in self.fields else ""

    def child(self, tag: int) -> "Directory":
        """Return the first directory that the pointer `tag` leads to, or an empty one if there is none."""
        return (self.children.get(tag) or [Directory()])[0]

    def with_sub_directories(self) -> list["Directory"]:
        """Return this directory, followed by those that its SubIFDs tag points to."""
        return [self, *self.children.get(Tag.SUB_DIRECTORIES, [])]

    def descendants(self) -> list["Directory"]:
        """Return this directory, followed by its SubIFDs to any depth."""
        found = [self]
        for child in self.children.get(Tag.SUB_DIRECTORIES, []):
            found += child.descendants()
        return found

    def changed(self, fields: Mapping[int, Field], without: Iterable[int] = ()) -> "Directory":
        """Return a copy of the directory with the tags `without` removed, and then `fields` added or replaced."""
        removed = set(without)
        remaining = {tag: value for tag, value in self.fields.items() if tag not in removed}
        return Directory({**remaining, **fields}, dict(self.children), self.order)

    def descriptive_part(self) -> "Directory":
        """Return the part that belongs in an EXIF block: the descriptive tags, and the EXIF and GPS directories."""
        fields = {tag: value for tag, value in self.fields.items() if tag in DESCRIPTIVE_TAGS}
        children = {tag.value: self.children[tag][:1] for tag in (Tag.EXIF, Tag.GPS) if self.children.get(tag)}
        return Directory(fields, children, self.order)


def segment_tags(tiled: bool) -> tuple[Tag, Tag]:
    """Return the two tags that give the offsets and the lengths of a picture's tiles, or else of its strips."""
    return (Tag.TILE_OFFSETS, Tag.TILE_BYTE_COUNTS) if tiled else (Tag.STRIP_OFFSETS, Tag.STRIP_BYTE_COUNTS)


def byte_order(data: bytes) -> str | None:
    """Return the byte order, `<` or `>`, of the TIFF file `data`, or None if it does not start as one.

    Olympus and Panasonic raws count too, though they put their own number after the byte order mark.
    """
    if len(data) < _HEADER_BYTES or data[:4] not in (b"II*\0", b"MM\0*", b"IIRO", b"IIRS", b"MMOR", b"IIU\0"):
        return None
    return "<" if data[:1] == b"I" else ">"


class _Parser:
    """Reads directories from the TIFF file `data`, whose byte order is `order`. `big` says that it is a BigTIFF.

    It passes over what points outside the file, as other readers do, and bounds the time and memory for the rest.
    """

    def __init__(self, data: bytes, order: str, big: bool = False) -> None:
        self._data = data
        self._order = order
        self._big = big
        self._count_format = struct.Struct(order + ("Q" if big else "H"))
        #: An entry is a tag, a type, a count, and the value or its offset.
        self._entry_format = struct.Struct(order + ("HHQQ" if big else "HHII"))
        self._offset_format = struct.Struct(order + ("Q" if big else "I"))
        self._visited: set[int] = set()
        self._memory_left = 2 * MAX_METADATA_BYTES

    def read_chain(self, offset: int) -> list[Directory]:
        """Read the directory at `offset` in the file, and each one that the one before it names as the next."""
        directories = []
        while self._may_visit(offset):
            directory, offset = self._read_directory(offset)
            directories.append(directory)
        return directories

    def _unpack(self, layout: struct.Struct, offset: int) -> tuple[int, ...]:
        """Return the numbers of `layout` at `offset`. The file is only ever sliced, so it need not be in memory."""
        return layout.unpack(self._data[offset : offset + layout.size])

    def _may_visit(self, offset: int) -> bool:
        """Return whether to read a directory at `offset`: it is in the file, is new, and is not one too many."""
        inside = _HEADER_BYTES <= offset <= len(self._data) - self._count_format.size
        return inside and offset not in self._visited and len(self._visited) < _MAX_DIRECTORIES

    def _read_directory(self, offset: int) -> tuple[Directory, int]:
        """Read the directory at `offset`, with its children. Return it and the next directory's offset, or 0."""
        self._visited.add(offset)
        (count,) = self._unpack(self._count_format, offset)
        entry_bytes = self._entry_format.size
        start = offset + self._count_format.size
        end = start + count * entry_bytes
        directory = Directory(order=self._order)
        for entry_offset in range(start, min(end, len(self._data) - entry_bytes + 1), entry_bytes):
            tag, value = self._read_entry(entry_offset)
            if value is not None and tag not in _POINTER_TAGS:
                directory.fields[tag] = value
            elif value is not None and value.type in (Type.LONG, Type.IFD):
                targets = value.values[:_MAX_DIRECTORIES].tolist()
                children = [self._read_directory(target)[0] for target in targets if self._may_visit(target)]
                directory.children[tag] = children
            else:
                directory.unread.append(tag)
        if end + self._offset_format.size > len(self._data):
            return directory, 0
        return directory, self._unpack(self._offset_format, end)[0]

    def _read_entry(self, entry_offset: int) -> tuple[int, Field | None]:
        """Read the directory entry at `entry_offset` in the file, and return its tag and its field.

        The field is None if its type is unknown, it lies outside the file, or its integers need over 32 bits.
        """
        tag, type_code, count, offset = self._unpack(self._entry_format, entry_offset)
        is_64_bits = self._big and type_code in _BIGTIFF_TYPES
        if type_code not in _DTYPES and not is_64_bits:
            return tag, None
        field_type = Type(_BIGTIFF_TYPES.get(type_code, type_code))
        size = count * (8 if is_64_bits else _value_bytes(field_type))
        if size <= self._offset_format.size:
            offset = entry_offset + self._entry_format.size - self._offset_format.size
        if offset + size > len(self._data):
            return tag, None
        self._memory_left -= size + _FIELD_OVERHEAD_BYTES
        if self._memory_left < 0:
            raise TriptychError(f"its tags are over the limit of {MAX_METADATA_BYTES >> 20} MiB", "remove some first")
        stored_dtype = "i8" if is_64_bits else _DTYPES[field_type]
        stored = np.frombuffer(self._data[offset : offset + size], self._order + stored_dtype)
        values = stored.astype("<" + _DTYPES[field_type])
        if is_64_bits and (values != stored).any():
            return tag, None
        return tag, Field(field_type, values.tobytes(), offset)


def read_directories(data: bytes) -> list[Directory]:
    """Read the chain of main directories of the TIFF file `data`. The list is empty if `data` is not TIFF."""
    order = byte_order(data)
    if order is None:
        return []
    (first_offset,) = struct.unpack(order + "I", data[4:_HEADER_BYTES])
    return _Parser(data, order).read_chain(first_offset)


def read_directory(data: bytes) -> Directory:
    """Read the first directory of the TIFF file `data`. It is empty if `data` is not TIFF."""
    return (read_directories(data) or [Directory()])[0]


def read_directory_at(data: bytes, offset: int, order: str, big: bool = False) -> Directory:
    """Read the directory at `offset` in the file `data`, or return an empty one if that lies outside the file.

    `order` is the file's byte order, `<` or `>`, and `big` says that it is a BigTIFF.
    """
    return (_Parser(data, order, big).read_chain(offset) or [Directory()])[0]


class _Writer:
    """Lays out a TIFF file of byte order `order` as a list of pieces, so that its picture data is copied only once.

    `pinned` is the field, if any, whose value must be written at its own `offset`.
    """

    def __init__(self, order: str, pinned: Field | None) -> None:
        self._order = order
        #: Everything after the header.
        self._pieces: list[bytes | memoryview] = []
        self._size = _HEADER_BYTES
        self._pinned = pinned
        #: The pinned field, until it has been written.
        self._pending = pinned

    def _write_at(self, data: bytes | memoryview, offset: int) -> int:
        """Pad the file with zeros up to `offset`, write `data` there, and return `offset`."""
        self._pieces += [bytes(offset - self._size), data]
        self._size = offset + len(data)
        return offset

    def _write_pinned(self) -> None:
        """Write the pinned field's value at its own offset, unless there is none or that has been done."""
        if self._pending:
            self._write_at(self._pending.stored(self._order), self._pending.offset)
            self._pending = None

    def _append(self, data: bytes | memoryview) -> int:
        """Write `data` at the next even offset, or after the pinned field if it would overlap. Return its offset."""
        if self._pending and self._size + 1 + len(data) > self._pending.offset:
            self._write_pinned()
        return self._write_at(data, self._size + self._size % 2)

    def _write_value(self, value: Field) -> bytes:
        """Return the last four bytes of a field's entry: the value if it fits, or else the offset where it is put."""
        if len(value.data) <= INLINE_BYTES:
            return value.stored(self._order).ljust(INLINE_BYTES, b"\0")
        offset = value.offset if value is self._pinned else self._append(value.stored(self._order))
        return struct.pack(self._order + "I", offset)

    def _write_directory(self, directory: Directory) -> int:
        """Write a directory after its picture data, children and values, and return the directory's offset."""
        fields = dict(directory.fields)
        if directory.strips:
            offsets_tag, lengths_tag = segment_tags(Tag.TILE_WIDTH in fields)
            fields[offsets_tag] = Field.of(Type.LONG, [self._append(strip) for strip in directory.strips])
            fields[lengths_tag] = Field.of(Type.LONG, map(len, directory.strips))
        for tag, children in directory.children.items():
            if children:
                fields[tag] = Field.of(Type.LONG, [self._write_directory(child) for child in children])
        entries = [struct.pack(self._order + "H", len(fields))]
        for tag, value in sorted(fields.items()):
            entries.append(struct.pack(self._order + "HHI", tag, value.type, value.count) + self._write_value(value))
        no_next_directory = bytes(4)
        return self._append(b"".join(entries) + no_next_directory)

    def write_file(self, main: Directory) -> bytes:
        """Return the bytes of a whole TIFF file whose only main directory is `main`."""
        header = ORDER_MARKS[self._order] + struct.pack(self._order + "HI", _TIFF_MAGIC, self._write_directory(main))
        self._write_pinned()
        return b"".join([header, *self._pieces])


def write_tiff(directory: Directory, strips: Sequence[bytes | memoryview] = ()) -> bytes:
    """Return a TIFF file of one main directory, in that directory's byte order, with `strips` as its picture data."""
    if sum(map(len, strips)) > (1 << 32) - 4 * MAX_METADATA_BYTES:
        raise TriptychError("the picture is too large for a TIFF file", "write a PNG")
    note = directory.child(Tag.EXIF).fields.get(Tag.MAKER_NOTE)
    pinned = note if note and note.pinned and note.offset >= _HEADER_BYTES else None
    return _Writer(directory.order, pinned).write_file(replace(directory, strips=strips))


def shorts(*values: int) -> Field:
    """Make a TIFF field of unsigned 16-bit integers."""
    return Field.of(Type.SHORT, values)


def longs(*values: int) -> Field:
    """Make a TIFF field of unsigned 32-bit integers."""
    return Field.of(Type.LONG, values)


def picture_fields(
    shape: tuple[int, ...], bits: int, photometric: int, compression: int, rows: int
) -> dict[int, Field]:
    """Return the TIFF fields that lay out interleaved samples of `shape` (height, width, channels) in strips.

    A sample has `bits` bits, and a strip `rows` rows. `photometric` and `compression` are the values of those tags.
    """
    height, width, channels = shape[:3]
    return {
        Tag.SUBFILE_TYPE: longs(0),
        Tag.WIDTH: longs(width),
        Tag.HEIGHT: longs(height),
        Tag.BITS_PER_SAMPLE: shorts(*[bits] * channels),
        Tag.COMPRESSION: shorts(compression),
        Tag.PHOTOMETRIC: shorts(photometric),
        Tag.SAMPLES_PER_PIXEL: shorts(channels),
        Tag.ROWS_PER_STRIP: longs(rows),
        Tag.PLANAR_CONFIGURATION: shorts(1),
    }
