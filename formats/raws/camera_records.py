"""What a camera's file says beside its samples, since LibRaw's Python binding gives next to none of it."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

from .. import bmff
from ..tiff import (
    ORDER_MARKS,
    Directory,
    Field,
    Tag,
    Type,
    byte_order,
    read_directories,
    read_directory,
    read_directory_at,
    segment_tags,
)
from . import private_data
from .records import Span
from .tags import DngTag

_SEARCHED_BYTES = 1 << 20
_XMP_IN_JPEG = re.compile(rb"\xff\xe1(..)(http://ns\.adobe\.com/xap/1\.0/\0)", re.DOTALL)

_SR2_OFFSET, _SR2_LENGTH = 0x7200, 0x7201

RW2_START = b"IIU\0"
_RW2_PREVIEW, _RW2_SAMPLES = 0x2E, 0x118
#: Panasonic's own tags lie below this number, among TIFF's and in place of some.
_RW2_OWN_TAGS = 0x130
_RW2_TIFF_TAGS = (Tag.MAKE, Tag.MODEL, Tag.ORIENTATION)

_RAF_MODEL = slice(28, 60)
#: The header has the offsets and lengths of the preview, the table of records and the sensor's block here.
_RAF_PARTS, _RAF_HEADER_BYTES = 84, 148
_RAF_DIRECTORY, _RAF_OFFSET, _RAF_LENGTH = 0xF000, 0xF007, 0xF008

_CR3_RECORDS = bytes.fromhex("85c0b687820f11e08111f4ce462b6a48")
_CR3_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_CR3_PREVIEW = bytes.fromhex("eaf42b5e1c984b88b9fbb7dc406e4d16")
_CR3_NESTING = (b"moov", _CR3_RECORDS, b"trak", b"mdia", b"minf", b"stbl")
_MAX_BOXES = 1024

_CIFF_MAKE_AND_MODEL, _CIFF_PICTURES = 0x080A, (0x2005, 0x2007, 0x2008)
_CIFF_SUB_HEAPS, _CIFF_IN_TABLE = (0x2800, 0x3000), 0x4000
_CIFF_MAX_RECORDS, _CIFF_MAX_BYTES = 4096, 1 << 16


@dataclass
class CameraRecords:
    #: The main directory, or what stands for it, with EXIF, GPS and XMP.
    main: Directory
    #: The tags beside the samples.
    sensor: Directory = field(default_factory=Directory)
    #: The maker's records, as the sections of `DNGPrivateData`.
    sections: dict[bytes, bytes] = field(default_factory=dict)
    #: Where the file has samples and previews; none if its format is not known so far.
    pictures: list[Span] = field(default_factory=list)
    #: Where it has what `sections` repeats, with the same offset.
    repeated: list[Span] = field(default_factory=list)


def _named(make: bytes, model: bytes) -> dict[int, Field]:
    names = (Field.of_text(name.split(b"\0")[0].decode(errors="replace")) for name in (make, model))
    return dict(zip((Tag.MAKE, Tag.MODEL), names, strict=True))


def _with_note(main: Directory) -> CameraRecords:
    records = CameraRecords(main)
    if note := main.child(Tag.EXIF).fields.get(Tag.MAKER_NOTE):
        records.sections[private_data.MAKER_NOTE] = private_data.moved(note.stored(main.order), note.offset, main.order)
    return records


def _embedded_exif(data: bytes) -> Directory:
    """The EXIF and XMP of a preview (RAF, RW2, X3F), or Minolta's TIFF block."""
    found = re.search(rb"(?:Exif\0\0|\0TTW....)(?=II\*\0|MM\0\*)", data[:_SEARCHED_BYTES], re.DOTALL)
    main = read_directory(data[found.end() : found.end() + _SEARCHED_BYTES] if found else b"")
    if xmp := _XMP_IN_JPEG.search(data[:_SEARCHED_BYTES]):
        main.fields[Tag.XMP] = Field(Type.BYTE, data[xmp.end() : xmp.start(1) + int.from_bytes(xmp[1])])
    return main


def segment_spans(directory: Directory) -> list[Span]:
    """Where a directory's tiles lie, or else its strips."""
    starts, lengths = map(directory.numbers, segment_tags(Tag.TILE_OFFSETS in directory.fields))
    if starts.dtype.kind != "u" or lengths.dtype.kind != "u":
        return []
    return [(start, start + length) for start, length in zip(starts.tolist(), lengths.tolist(), strict=False)]


def _sony_span(data: bytes, main: Directory) -> Span | None:
    """SR2Private: a directory, its values, and an enciphered block of levels, white balance and lens data."""
    pointer = main.fields.get(DngTag.PRIVATE_DATA)
    if pointer is None or len(pointer.data) != 4:
        return None
    (start,) = struct.unpack(main.order + "I", pointer.stored(main.order))
    private = read_directory_at(data, start, main.order)
    block = private.integer(_SR2_OFFSET)
    ends = [block + private.integer(_SR2_LENGTH), *(each.offset + len(each.data) for each in private.fields.values())]
    return (start, max(ends)) if start < block and max(ends) <= min(len(data), start + _SEARCHED_BYTES) else None


def _from_tiff(data: bytes) -> CameraRecords:
    chain = read_directories(data) or [Directory()]
    records, directories = _with_note(chain[0]), [each for first in chain for each in first.descendants()]
    records.sensor = max(directories, key=lambda each: sum(end - start for start, end in segment_spans(each)))
    records.pictures = [span for each in directories for span in segment_spans(each)]
    if note := records.main.child(Tag.EXIF).fields.get(Tag.MAKER_NOTE):
        records.repeated.append((note.offset, note.offset + len(note.data)))
    if span := _sony_span(data, records.main):
        records.sections[private_data.SONY] = private_data.moved(data[span[0] : span[1]], span[0], records.main.order)
        records.repeated.append(span)
    return records


def _from_rw2(data: bytes) -> CameraRecords:
    """Its maker note and most of its EXIF are in its preview."""
    first = read_directory(data)
    own = {tag: value for tag, value in first.fields.items() if tag < _RW2_OWN_TAGS and tag not in _RW2_TIFF_TAGS}
    preview = _embedded_exif(own.pop(_RW2_PREVIEW).data if _RW2_PREVIEW in own else b"")
    records = _with_note(preview if Tag.MAKER_NOTE in preview.child(Tag.EXIF).fields else first)
    records.main = preview.changed(first.changed({}, without=[*own, _RW2_PREVIEW]).fields)
    for tag in (Tag.EXIF, Tag.GPS):
        if (child := preview.child(tag).changed(first.child(tag).fields)).fields:
            records.main.children[tag] = [child]
    records.sensor = Directory(own)
    entries = [struct.pack(">HHI", tag, value.type, value.count) + value.data for tag, value in own.items()]
    records.sections[private_data.PANASONIC] = ORDER_MARKS["<"] + len(own).to_bytes(2) + b"".join(entries)
    start = first.integer(_RW2_SAMPLES) or first.integer(Tag.STRIP_OFFSETS)
    records.pictures = [(start, start + (first.integer(Tag.STRIP_BYTE_COUNTS) or len(data)))]
    return records


def _from_raf(data: bytes) -> CameraRecords:
    preview, preview_bytes, table, table_bytes, block, block_bytes = struct.unpack_from(">6I", data, _RAF_PARTS)
    records = _with_note(_embedded_exif(data[preview : preview + min(preview_bytes, _SEARCHED_BYTES)]))
    if not records.main.text(Tag.MODEL):
        records.main.fields |= _named(b"FUJIFILM", data[_RAF_MODEL])
    # Newer cameras begin the sensor's block as a small TIFF file.
    tiff = data[block : block + max(block_bytes, _SEARCHED_BYTES)]
    first = read_directory(tiff)
    records.sensor = read_directory_at(tiff, first.integer(_RAF_DIRECTORY), first.order)
    start = block + records.sensor.integer(_RAF_OFFSET)
    records.pictures = [(start, start + (records.sensor.integer(_RAF_LENGTH) or block_bytes))]
    parts = (data[:_RAF_HEADER_BYTES], data[table : table + min(table_bytes, _SEARCHED_BYTES)], b"")
    records.sections[private_data.FUJIFILM] = ORDER_MARKS[">"] + b"".join(
        len(each).to_bytes(4) + each for each in parts
    )
    return records


def _from_cr3(data: bytes) -> CameraRecords:
    """It keeps each EXIF directory as a small TIFF file in a box, and its colour and lens data in a track, CTMD."""
    boxes, pictures, track = dict[bytes, bytes](), list[Span](), (0, 0)
    for box in islice(bmff.boxes(data, enter=_CR3_NESTING), _MAX_BOXES):
        name, start, end = box.name, box.payload_start, box.end
        if name == b"mdat":
            pictures += [(start, track[0]), (track[1], end)] if start <= track[0] < end else [(start, end)]
        elif name in (_CR3_PREVIEW, b"THMB"):
            pictures.append((start, end))
        elif name not in _CR3_NESTING:
            boxes[name] = data[start:end]
        if name in (b"co64", b"stsz") and b"CTMD" in boxes.get(b"stsd", b""):
            sizes, offset = boxes.get(b"stsz", b""), int.from_bytes(boxes.get(b"co64", b"")[8:16])
            track = offset, offset + (int.from_bytes(sizes[4:8]) or int.from_bytes(sizes[12:16]))
    records = CameraRecords(read_directory(boxes.get(b"CMT1", b"")), pictures=pictures)
    for tag, name in ((Tag.EXIF, b"CMT2"), (Tag.GPS, b"CMT4")):
        if (child := read_directory(boxes.get(name, b""))).fields:
            records.main.children[tag] = [child]
    if xmp := boxes.get(_CR3_XMP):
        records.main.fields[Tag.XMP] = Field(Type.BYTE, xmp)
    if order := byte_order(note := boxes.get(b"CMT3", b"")):
        (start,) = struct.unpack_from(order + "I", note, 4)
        records.sections[private_data.MAKER_NOTE] = private_data.moved(note[start:], start, order)
    return records


def ciff_records(data: bytes) -> Iterator[tuple[int, int, int]]:
    """Each record's kind, start and end. A CRW is a tree of heaps, each ending with the offset of its own table."""
    order = "<" if data[:1] == b"I" else ">"
    heaps, left = [(struct.unpack_from(order + "I", data, 2)[0], len(data))], _CIFF_MAX_RECORDS
    while heaps and left > 0:
        heap, end = heaps.pop()
        table = heap + struct.unpack_from(order + "I", data, end - 4)[0]
        count = min(struct.unpack_from(order + "H", data, table)[0], left)
        left -= count
        for entry in range(table + 2, table + 2 + 10 * count, 10):
            kind, size, offset = struct.unpack_from(order + "HII", data, entry)
            start, size = (entry + 2, 8) if kind & _CIFF_IN_TABLE else (heap + offset, size)
            if kind & 0xF800 in _CIFF_SUB_HEAPS:
                heaps.append((start, start + size))
            else:
                yield kind, start, start + size


def _from_crw(data: bytes) -> CameraRecords:
    order, records, entries = "<" if data[:1] == b"I" else ">", CameraRecords(Directory()), []
    for kind, start, end in ciff_records(data):
        if kind in _CIFF_PICTURES:
            records.pictures.append((start, end))
        elif end - start <= _CIFF_MAX_BYTES:
            value = data[start:end]
            entries.append(struct.pack(">HI", kind, len(value)) + value)
            if kind == _CIFF_MAKE_AND_MODEL:
                records.main.fields |= _named(*value.partition(b"\0")[::2])
    records.sections[private_data.CANON_CRW] = ORDER_MARKS[order] + len(entries).to_bytes(2) + b"".join(entries)
    return records


def read_records(data: bytes) -> CameraRecords:
    with suppress(struct.error):
        if byte_order(data):
            return _from_rw2(data) if data.startswith(RW2_START) else _from_tiff(data)
        if data[6:14] == b"HEAPCCDR":
            return _from_crw(data)
        if data[4:12] == b"ftypcrx ":
            return _from_cr3(data)
        if data.startswith(b"FUJIFILM"):
            return _from_raf(data)
    records = _with_note(_embedded_exif(data))
    if data.startswith(b"\0MRM"):
        records.pictures = [(8 + int.from_bytes(data[4:8]), len(data))]
    return records
