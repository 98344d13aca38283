"""The codings that are described outside the sensor's own directory: Nikon's, Pentax's and that of Canon's CRW."""

import struct

import numpy as np

from ...base.errors import damaged
from ...formats.fields import FieldReader
from ...formats.raws.camera_records import ciff_records
from ...formats.tiff import Directory, Tag, byte_order, read_directory, read_directory_at
from ..pack.bitstream.layout import Segment
from . import maker_tables
from .crw import GAP, Crw
from .huffman import MAX_LENGTH, Table
from .row_differences import RowDifferences

_NIKON_MARK, _NIKON_TIFF = b"Nikon\0\2", 10
#: The record of the coding, or the older one that stands for it.
_NIKON_CODING = (0x96, 0x8C)
_NIKON_LOSSLESS, _NIKON_WITH_SPLIT, _NIKON_SPLIT_AT = 0x46, (b"\x44\x20", b"\x44\x40"), 562
#: Two versions of that record have this many more bytes before the start values.
_NIKON_LONG_FIRST, _NIKON_LONG_SECOND, _NIKON_LONG_BYTES = 0x49, 0x58, 2110

_PENTAX_OLD, _PENTAX_NEW, _PENTAX_TABLE = b"AOC\0", b"PENTAX \0", 0x220
_PENTAX_CODES_AT, _PENTAX_CODE_BITS = 14, 12

_CIFF_SENSOR, _CIFF_TABLES, _CIFF_SAMPLES = 0x1031, 0x1835, 0x2005
#: In coded data 0xff is followed by zero, and in low bits it soon is not.
_CRW_PROBE = 1 << 14


def _maker_note(main: Directory) -> tuple[bytes, int]:
    note = main.child(Tag.EXIF).fields.get(Tag.MAKER_NOTE)
    return (note.stored(main.order), note.offset) if note else (b"", 0)


def nikon_coding(file: bytes, main: Directory, bits: int, rows: int) -> RowDifferences:
    note, offset = _maker_note(main)
    if note.startswith(_NIKON_MARK) and byte_order(note[_NIKON_TIFF:]):
        tags = read_directory(note[_NIKON_TIFF:])
    else:
        tags = read_directory_at(file, offset, main.order)
    record = next((tags.fields[tag].stored(tags.order) for tag in _NIKON_CODING if tag in tags.fields), b"")
    if len(record) < 2 or bits not in maker_tables.NIKON:
        raise damaged("its maker note does not say how its samples are coded")
    long = record[0] == _NIKON_LONG_FIRST or record[1] == _NIKON_LONG_SECOND
    start = struct.unpack_from(tags.order + "4H", record, 2 + long * _NIKON_LONG_BYTES)
    lossless, lossy, after_split = maker_tables.NIKON[bits]
    if record[:2] in _NIKON_WITH_SPLIT and len(record) >= _NIKON_SPLIT_AT + 2:
        (split,) = struct.unpack_from(tags.order + "H", record, _NIKON_SPLIT_AT)
        if 0 < split < rows:
            return RowDifferences(lossy, start, split, after_split)
    return RowDifferences(lossless if record[0] == _NIKON_LOSSLESS else lossy, start)


def pentax_coding(file: bytes, main: Directory) -> RowDifferences:
    """The maker note gives each size's code and length."""
    note, offset = _maker_note(main)
    mark = _PENTAX_NEW if note.startswith(_PENTAX_NEW) else _PENTAX_OLD
    order = {b"II": "<", b"MM": ">"}.get(note[len(mark) : len(mark) + 2], main.order)
    # Offsets count from the newer note's own start, and for the older one from the file's.
    within, start = (note, 0) if mark == _PENTAX_NEW else (file, offset)
    if (field := read_directory_at(within, start + len(mark) + 2, order).fields.get(_PENTAX_TABLE)) is None:
        return RowDifferences(maker_tables.PENTAX)
    record = field.stored(order)
    count = (struct.unpack_from(order + "H", record)[0] + _PENTAX_CODE_BITS) & 15
    entries = struct.unpack_from(f"{order}{count}H{count}B", record, _PENTAX_CODES_AT)
    counts = bytes(entries[count:].count(length) for length in range(1, MAX_LENGTH + 1))
    symbols = bytes(sorted(range(count), key=entries.__getitem__))
    return RowDifferences(Table.parse(FieldReader(counts + symbols)))


def crw_segment(file: bytes) -> Segment:
    records, order = {kind: span for kind, *span in ciff_records(file)}, "<" if file[:1] == b"I" else ">"
    if not {_CIFF_SENSOR, _CIFF_TABLES, _CIFF_SAMPLES} <= set(records):
        raise damaged("it lacks the records of a compressed CRW")
    _, columns, rows = struct.unpack_from(order + "3H", file, records[_CIFF_SENSOR][0])
    (number,) = struct.unpack_from(order + "I", file, records[_CIFF_TABLES][0])
    start, end = records[_CIFF_SAMPLES]
    probe = np.frombuffer(file[start + GAP : min(start + _CRW_PROBE, end)], np.uint8)
    after_marks = probe[1:][probe[:-1] == 0xFF]
    tables = maker_tables.CANON[min(number, len(maker_tables.CANON) - 1)]
    return Segment(
        start, end - start, Crw(*tables, bool(after_marks.any() or not after_marks.size)), 0, 0, rows, columns
    )
