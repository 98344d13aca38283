"""Nikon's NEF and Pentax's PEF compression: lossless JPEG's differences along the rows of a mosaic, with no markers."""

import struct
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from ...base.errors import damaged
from ...formats.fields import FieldReader, varint
from ...formats.tiff import byte_order, read_directory, read_directory_at
from . import huffman
from .coding import CameraCoding, Planes, SegmentContent, Shape, UnknownCodingError
from .huffman import HuffmanTable, TableSchedule
from .prediction import to_differences, to_samples
from .segments import Segment, SensorStream

if TYPE_CHECKING:
    from .tiff_image import TiffImage

#: The tables that Nikon's cameras use without storing them, by the bits of a sample: for lossless files, for lossy
#: files, and for lossy files after the split row.
NIKON_TABLES = {
    12: (
        HuffmanTable.from_hex("", "05", "04060307", "0208", "010900", "0a", "0b0c"),
        HuffmanTable.from_hex("", "05", "0403060207", "01", "00", "08", "09", "0b", "0a", "0c00"),
        HuffmanTable.from_hex("", "39", "5a38271605", "04", "03", "02", "01", "00", "0b", "0c0c"),
    ),
    14: (
        HuffmanTable.from_hex("", "07", "06080509", "040a", "030b", "0c0200", "01", "0d0e"),
        HuffmanTable.from_hex("", "05", "06040708", "030902", "01", "00", "0a", "0b", "0c", "0d0e"),
        HuffmanTable.from_hex("", "08", "5c4b3a2907", "06", "05", "04", "03", "02", "01", "00", "0d0e"),
    ),
}
#: The table of the first Pentax cameras. Later ones have theirs in the maker note.
PENTAX_TABLE = HuffmanTable.from_hex("", "0304", "020501", "06", "00", "07", "08", "09", "0a", "0b0c")

_MAX_SAMPLE = 65535
_MAX_SPLIT_ROW = 65535

#: Values of TIFF's Compression tag.
_NIKON_COMPRESSION = 34713
_PENTAX_COMPRESSION = 65535
#: How a stream in Nikon's High Efficiency coding, which is JPEG XS, begins.
_JPEG_XS_START = b"\xff\x10\xff\x50"

#: A maker note that starts so has a TIFF file of its own at this offset.
_NIKON_NOTE_START = b"Nikon\0\2"
_NIKON_NOTE_TIFF_OFFSET = 10
#: The maker note's record of the coding, and the older one that stands for it. It begins with two version bytes.
_NIKON_CODING_TAGS = (0x96, 0x8C)
_NIKON_VERSION_BYTES = 2
_NIKON_LOSSLESS_FIRST_BYTE = 0x46
#: In these versions the record has the split row, at this offset.
_NIKON_VERSIONS_WITH_SPLIT = (b"\x44\x20", b"\x44\x40")
_NIKON_SPLIT_OFFSET = 562
#: With either of these version bytes, the record has this many more bytes before the initial values.
_NIKON_LONG_FIRST_BYTE = 0x49
_NIKON_LONG_SECOND_BYTE = 0x58
_NIKON_LONG_EXTRA_BYTES = 2110

_PENTAX_OLD_NOTE_START = b"AOC\0"
_PENTAX_NEW_NOTE_START = b"PENTAX \0"
_PENTAX_TABLE_TAG = 0x220
#: That record starts with its number of codes less the bias, and has the codes at this offset, then their lengths.
_PENTAX_COUNT_BIAS = 12
_PENTAX_CODES_OFFSET = 14


@dataclass(frozen=True)
class NikonPentax(CameraCoding):
    """Huffman-coded differences from the sample two columns to the left, as one stream for the whole mosaic."""

    name = "nikon-pentax"
    v1_number = 2

    table: HuffmanTable
    #: The predictions for the samples of the first 2 x 2 cell, row by row.
    initial_values: tuple[int, ...] = (0, 0, 0, 0)
    #: Some of Nikon's lossy files go on with a coarser table from this row on. Zero if there is no such row.
    split_row: int = 0
    table_after_split: HuffmanTable | None = None

    @classmethod
    def locate_in_tiff(cls, image: "TiffImage") -> SensorStream | None:
        """Return the stream of a TIFF `image` if it has Nikon's or Pentax's compression, and otherwise None."""
        grid = image.grid
        start, _ = grid.spans[0]
        if image.compression == _NIKON_COMPRESSION:
            if image.file.startswith(_JPEG_XS_START, start):
                raise UnknownCodingError("Nikon's High Efficiency")
            coding = _nikon_coding(image)
        elif image.compression == _PENTAX_COMPRESSION:
            coding = NikonPentax(_pentax_table(image))
        else:
            return None
        # No reader needs the count of bytes, so some files have a wrong one.
        length = min(len(image.file) - start, huffman.MAX_VALUE_BYTES * grid.height * grid.width)
        return SensorStream.of_segment(Segment(start, length, coding, 0, 0, grid.height, grid.width))

    @classmethod
    def parse(cls, reader: FieldReader) -> Self:
        """Read the tables, initial values and split row that `to_bytes` wrote.

        The initial values predict the mosaic's first 2 x 2 samples. The split row is the one from which some lossy NEFs
        use a second Huffman table, or 0 if there is none.
        """
        table = HuffmanTable.parse(reader)
        initial_values = tuple(reader.varint(_MAX_SAMPLE) for _ in range(4))
        split_row = reader.varint(_MAX_SPLIT_ROW)
        return cls(table, initial_values, split_row, HuffmanTable.parse(reader) if split_row else None)

    def to_bytes(self) -> bytes:
        """Serialise the table, the four initial values, the split row, and any table after it.

        The initial values predict the mosaic's first 2 x 2 samples. The split row is the one from which some lossy NEFs
        use a second Huffman table, or 0 if there is none.
        """
        second_table = self.table_after_split.to_bytes() if self.table_after_split else b""
        return self.table.to_bytes() + varint(*self.initial_values, self.split_row) + second_table

    def fits(self, shape: Shape, length: int) -> bool:
        """Return whether `shape` has two columns and the split row, and `length` bytes have a bit for each sample.

        The split row is the one from which some lossy NEFs use a second Huffman table, or 0 if there is none.
        """
        rows, columns = shape
        return columns >= 2 and self.split_row < rows and rows * columns <= 8 * length

    @property
    def _initial_predictions(self) -> np.ndarray:
        """The predictions for the mosaic's first cell, as (2, 2)."""
        return np.array(self.initial_values, np.uint16).reshape(2, 2)

    def _schedule(self, columns: int) -> TableSchedule:
        """Return which Huffman table codes each sample of a mosaic that is `columns` wide."""
        return TableSchedule((self.table,), self.table_after_split, self.split_row * columns)

    def read(self, data: bytes, shape: Shape) -> SegmentContent:
        """Decode the start of `data` to one plane of `shape` (rows, columns), without the camera's tone curve."""
        rows, columns = shape
        differences = huffman.read_differences(data, self._schedule(columns), rows * columns)
        return SegmentContent((to_samples(differences.reshape(shape), self._initial_predictions),))

    def write(self, planes: Planes, choices: None) -> bytes:
        """Encode the one plane in `planes` as Huffman-coded differences. This coding has no `choices`."""
        (samples,) = planes
        differences = to_differences(samples, self._initial_predictions)
        return huffman.write_differences(differences, self._schedule(samples.shape[1]))


def _nikon_coding_record(image: "TiffImage") -> tuple[bytes, str]:
    """Return the record in a NEF's maker note that describes the coding of `image`, and its byte order, `<` or `>`.

    The record is empty if the note has none.
    """
    note, note_offset = image.maker_note()
    if note.startswith(_NIKON_NOTE_START) and byte_order(note[_NIKON_NOTE_TIFF_OFFSET:]):
        tags = read_directory(note[_NIKON_NOTE_TIFF_OFFSET:])
    else:
        tags = read_directory_at(image.file, note_offset, image.main.order)
    records = (tags.fields[tag].stored(tags.order) for tag in _NIKON_CODING_TAGS if tag in tags.fields)
    return next(records, b""), tags.order


def _nikon_coding(image: "TiffImage") -> NikonPentax:
    """Work out the Huffman tables, initial values and split row of a NEF's sensor `image` from its maker note.

    The initial values predict the mosaic's first 2 x 2 samples. The split row is the one from which some lossy NEFs use
    a second Huffman table, or 0 if there is none.
    """
    record, order = _nikon_coding_record(image)
    if len(record) < _NIKON_VERSION_BYTES or image.bits not in NIKON_TABLES:
        raise damaged("its maker note does not say how its samples are coded")
    version = record[:_NIKON_VERSION_BYTES]
    values_offset = _NIKON_VERSION_BYTES
    if version[0] == _NIKON_LONG_FIRST_BYTE or version[1] == _NIKON_LONG_SECOND_BYTE:
        values_offset += _NIKON_LONG_EXTRA_BYTES
    initial_values = struct.unpack_from(order + "4H", record, values_offset)
    lossless_table, lossy_table, table_after_split = NIKON_TABLES[image.bits]
    if version in _NIKON_VERSIONS_WITH_SPLIT and len(record) >= _NIKON_SPLIT_OFFSET + 2:
        (split_row,) = struct.unpack_from(order + "H", record, _NIKON_SPLIT_OFFSET)
        if 0 < split_row < image.grid.height:
            return NikonPentax(lossy_table, initial_values, split_row, table_after_split)
    return NikonPentax(lossless_table if version[0] == _NIKON_LOSSLESS_FIRST_BYTE else lossy_table, initial_values)


def _pentax_table(image: "TiffImage") -> HuffmanTable:
    """Return the Huffman table of a PEF's sensor `image`: the one in its maker note, or else the first cameras'."""
    note, note_offset = image.maker_note()
    is_new_note = note.startswith(_PENTAX_NEW_NOTE_START)
    order_offset = len(_PENTAX_NEW_NOTE_START if is_new_note else _PENTAX_OLD_NOTE_START)
    directory_offset = order_offset + 2
    order = {b"II": "<", b"MM": ">"}.get(note[order_offset:directory_offset], image.main.order)
    # The newer note's offsets count from its own start, and the older one's from the file's.
    if is_new_note:
        tags = read_directory_at(note, directory_offset, order)
    else:
        tags = read_directory_at(image.file, note_offset + directory_offset, order)
    if _PENTAX_TABLE_TAG not in tags.fields:
        return PENTAX_TABLE

    record = tags.fields[_PENTAX_TABLE_TAG].stored(order)
    count = (struct.unpack_from(order + "H", record)[0] + _PENTAX_COUNT_BIAS) & 15
    entries = struct.unpack_from(f"{order}{count}H{count}B", record, _PENTAX_CODES_OFFSET)
    # Both go by a difference's size. The codes are aligned on their first bit, so they sort in the table's order.
    codes, lengths = entries[:count], entries[count:]
    counts = bytes(lengths.count(length) for length in range(1, huffman.MAX_CODE_BITS + 1))
    symbols = bytes(sorted(range(count), key=codes.__getitem__))
    return HuffmanTable.parse(FieldReader(counts + symbols))
