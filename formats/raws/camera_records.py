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

#: The most bytes in which a block of metadata is looked for, or that one may have.
_SEARCHED_BYTES = 1 << 20
#: What stands before a TIFF structure: JPEG's EXIF prefix, or the header of Minolta's block.
_BEFORE_TIFF = re.compile(rb"(?:Exif\0\0|\0TTW....)(?=II\*\0|MM\0\*)", re.DOTALL)
#: The start of a JPEG's XMP segment. The group is the segment's length.
_XMP_IN_JPEG = re.compile(rb"\xff\xe1(..)http://ns\.adobe\.com/xap/1\.0/\0", re.DOTALL)

#: The tags of Sony's SR2Private directory that locate its enciphered block.
_SR2_OFFSET, _SR2_LENGTH = 0x7200, 0x7201

#: How Panasonic's files begin.
RW2_START = b"IIU\0"
_RW2_PREVIEW_TAG = 0x2E
_RW2_SAMPLES_OFFSET_TAG = 0x118
#: Panasonic's own tags lie below this number, among TIFF's and in place of some.
_RW2_TAG_LIMIT = 0x130
#: The tags below that limit that keep their TIFF meaning.
_RW2_TIFF_TAGS = (Tag.MAKE, Tag.MODEL, Tag.ORIENTATION)

#: Where a RAF's header has the camera's name.
_RAF_MODEL = slice(28, 60)
#: Where it has the offsets and lengths of the preview, the table of records and the sensor's block.
_RAF_PARTS_OFFSET = 84
_RAF_HEADER_BYTES = 148
#: The tags in the sensor's block that point to its directory, and give the offset and length of the samples.
_RAF_DIRECTORY, _RAF_OFFSET, _RAF_LENGTH = 0xF000, 0xF007, 0xF008

#: The UUIDs of a CR3's boxes.
_CR3_RECORDS = bytes.fromhex("85c0b687820f11e08111f4ce462b6a48")
_CR3_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_CR3_PREVIEW = bytes.fromhex("eaf42b5e1c984b88b9fbb7dc406e4d16")
#: The boxes that hold other boxes.
_CR3_CONTAINERS = (b"moov", _CR3_RECORDS, b"trak", b"mdia", b"minf", b"stbl")
_MAX_BOXES = 1024

# Record types of CIFF, the format of Canon's CRW files.
_CIFF_MAKE_AND_MODEL = 0x080A
#: The samples, the preview and the thumbnail.
_CIFF_PICTURES = (0x2005, 0x2007, 0x2008)
#: The bits of a record's type that say where and how it is stored, and their values for a heap of further records.
_CIFF_STORAGE_MASK = 0xF800
_CIFF_SUB_HEAPS = (0x2800, 0x3000)
#: The bit that says that a record's value lies in its table entry, in place of a size and an offset.
_CIFF_IN_TABLE = 0x4000
_CIFF_ENTRY_BYTES = 10
_CIFF_MAX_RECORDS = 4096
_CIFF_MAX_RECORD_BYTES = 1 << 16


@dataclass
class CameraRecords:
    """The metadata of a camera's file, in one form for all makers, and where that file has its picture data."""

    #: The main directory, or what stands for it, with EXIF, GPS and XMP.
    main: Directory
    #: The directory that describes the sensor's samples.
    sensor: Directory = field(default_factory=Directory)
    #: The maker's own records, as the sections of `DNGPrivateData`.
    sections: dict[bytes, bytes] = field(default_factory=dict)
    #: The byte ranges of samples and previews. It is empty if we do not know where the format has them.
    pictures: list[Span] = field(default_factory=list)
    #: The byte ranges that `sections` holds too, together with their offsets.
    repeated: list[Span] = field(default_factory=list)
    #: Whether the file states where each of `pictures` ends. If not, one is taken to run to the file's end.
    states_lengths: bool = True

    def overruns(self, file_size: int) -> bool:
        """Return whether the file states that a picture ends after its `file_size` bytes."""
        return self.states_lengths and any(end > file_size for _, end in self.pictures)


def _name_fields(make: bytes, model: bytes) -> dict[int, Field]:
    """Return TIFF's Make and Model fields for a camera's names, each of which ends at its first NUL."""
    names = {Tag.MAKE: make, Tag.MODEL: model}
    return {tag: Field.of_text(name.split(b"\0")[0].decode(errors="replace")) for tag, name in names.items()}


def _records_with_maker_note(main: Directory) -> CameraRecords:
    """Start a camera's records from its directory `main`, copying any EXIF maker note into a private section."""
    records = CameraRecords(main)
    if note := main.child(Tag.EXIF).fields.get(Tag.MAKER_NOTE):
        records.sections[private_data.MAKER_NOTE] = private_data.relocated_section(
            note.stored(main.order), note.offset, main.order
        )
    return records


def _embedded_exif(data: bytes) -> Directory:
    """Search the start of `data` for a JPEG's EXIF and XMP, or Minolta's TIFF block, and return them as a directory.

    RAF, RW2 and X3F files keep their EXIF in a preview. The directory is empty if nothing is found.
    """
    searched = data[:_SEARCHED_BYTES]
    prefix = _BEFORE_TIFF.search(searched)
    main = read_directory(data[prefix.end() : prefix.end() + _SEARCHED_BYTES] if prefix else b"")
    if xmp := _XMP_IN_JPEG.search(searched):
        segment_end = xmp.start(1) + int.from_bytes(xmp[1])
        main.fields[Tag.XMP] = Field(Type.BYTE, data[xmp.end() : segment_end])
    return main


def segment_spans(directory: Directory) -> list[Span]:
    """Return the byte range of each of a TIFF directory's tiles, or else of its strips."""
    starts, lengths = map(directory.numbers, segment_tags(Tag.TILE_OFFSETS in directory.fields))
    if starts.dtype.kind != "u" or lengths.dtype.kind != "u":
        return []
    return [(start, start + length) for start, length in zip(starts.tolist(), lengths.tolist(), strict=False)]


def _picture_data_bytes(directory: Directory) -> int:
    """Return the total size of a TIFF directory's tiles or strips."""
    return sum(end - start for start, end in segment_spans(directory))


def _sony_private_span(data: bytes, main: Directory) -> Span | None:
    """Return the byte range of Sony's SR2Private in the file `data`, whose first directory is `main`, or None.

    SR2Private is a directory, its values, and an enciphered block of levels, white balance and lens data.
    """
    pointer = main.fields.get(DngTag.PRIVATE_DATA)
    if pointer is None or len(pointer.data) != 4:
        return None
    (start,) = struct.unpack(main.order + "I", pointer.stored(main.order))
    private = read_directory_at(data, start, main.order)
    block_start = private.integer(_SR2_OFFSET)
    block_end = block_start + private.integer(_SR2_LENGTH)
    end = max([block_end, *(value.offset + len(value.data) for value in private.fields.values())])
    return (start, end) if start < block_start and end <= min(len(data), start + _SEARCHED_BYTES) else None


def _from_tiff(data: bytes) -> CameraRecords:
    """Read the records of a raw file `data` that is a TIFF, such as a NEF, CR2 or ARW."""
    chain = read_directories(data) or [Directory()]
    directories = [directory for main in chain for directory in main.descendants()]
    records = _records_with_maker_note(chain[0])
    records.sensor = max(directories, key=_picture_data_bytes)
    records.pictures = [span for directory in directories for span in segment_spans(directory)]
    if note := records.main.child(Tag.EXIF).fields.get(Tag.MAKER_NOTE):
        records.repeated.append((note.offset, note.offset + len(note.data)))
    if span := _sony_private_span(data, records.main):
        start, end = span
        records.sections[private_data.SONY] = private_data.relocated_section(data[start:end], start, records.main.order)
        records.repeated.append(span)
    return records


def _from_rw2(data: bytes) -> CameraRecords:
    """Read the records of Panasonic's RW2 file `data`. Its maker note and most of its EXIF are in its preview."""
    first = read_directory(data)
    panasonic = {
        tag: value for tag, value in first.fields.items() if tag < _RW2_TAG_LIMIT and tag not in _RW2_TIFF_TAGS
    }
    standard = first.changed({}, without=panasonic)
    preview_field = panasonic.pop(_RW2_PREVIEW_TAG, None)
    preview = _embedded_exif(preview_field.data if preview_field else b"")
    records = _records_with_maker_note(preview if Tag.MAKER_NOTE in preview.child(Tag.EXIF).fields else first)
    records.main = preview.changed(standard.fields)
    for tag in (Tag.EXIF, Tag.GPS):
        merged = preview.child(tag).changed(first.child(tag).fields)
        if merged.fields:
            records.main.children[tag] = [merged]
    records.sensor = Directory(panasonic)
    entries = [struct.pack(">HHI", tag, value.type, value.count) + value.data for tag, value in panasonic.items()]
    records.sections[private_data.PANASONIC] = ORDER_MARKS["<"] + len(entries).to_bytes(2) + b"".join(entries)
    start = first.integer(_RW2_SAMPLES_OFFSET_TAG) or first.integer(Tag.STRIP_OFFSETS)
    length = first.integer(Tag.STRIP_BYTE_COUNTS) or len(data)
    records.states_lengths = first.integer(Tag.STRIP_BYTE_COUNTS) > 0
    records.pictures = [(start, start + length)]
    return records


def _from_raf(data: bytes) -> CameraRecords:
    """Read the records of Fujifilm's RAF file `data`. Its EXIF is in its preview."""
    preview_start, preview_bytes, table_start, table_bytes, block_start, block_bytes = struct.unpack_from(
        ">6I", data, _RAF_PARTS_OFFSET
    )
    preview = data[preview_start : preview_start + min(preview_bytes, _SEARCHED_BYTES)]
    records = _records_with_maker_note(_embedded_exif(preview))
    if not records.main.text(Tag.MODEL):
        records.main.fields |= _name_fields(b"FUJIFILM", data[_RAF_MODEL])
    # Newer cameras begin the sensor's block as a small TIFF file.
    tiff = data[block_start : block_start + max(block_bytes, _SEARCHED_BYTES)]
    first = read_directory(tiff)
    records.sensor = read_directory_at(tiff, first.integer(_RAF_DIRECTORY), first.order)
    start = block_start + records.sensor.integer(_RAF_OFFSET)
    length = records.sensor.integer(_RAF_LENGTH) or block_bytes
    records.pictures = [(start, start + length)]
    table = data[table_start : table_start + min(table_bytes, _SEARCHED_BYTES)]
    parts = [len(part).to_bytes(4) + part for part in (data[:_RAF_HEADER_BYTES], table, b"")]
    records.sections[private_data.FUJIFILM] = ORDER_MARKS[">"] + b"".join(parts)
    return records


def _first_sample_span(offsets: bytes, sizes: bytes) -> Span:
    """Return the byte range of a BMFF track's first sample, from the payloads of its `co64` and `stsz` boxes."""
    start = int.from_bytes(offsets[8:16])
    common_size = int.from_bytes(sizes[4:8])
    first_listed_size = int.from_bytes(sizes[12:16])
    return start, start + (common_size or first_listed_size)


def _split_cr3(data: bytes) -> tuple[dict[bytes, bytes], list[Span]]:
    """Return the payloads of the CR3 file `data` by box name, and the byte ranges of its samples and previews.

    Of boxes with one name, the last counts. The CTMD track, of colour and lens data, is not among the ranges, though it
    lies between the pictures.
    """
    payloads: dict[bytes, bytes] = {}
    pictures: list[Span] = []
    ctmd_start = ctmd_end = 0
    for box in islice(bmff.boxes(data, enter=_CR3_CONTAINERS), _MAX_BOXES):
        if box.name == b"mdat" and box.payload_start <= ctmd_start < box.end:
            pictures += [(box.payload_start, ctmd_start), (ctmd_end, box.end)]
        elif box.name in (b"mdat", _CR3_PREVIEW, b"THMB"):
            pictures.append((box.payload_start, box.end))
        elif box.name not in _CR3_CONTAINERS:
            payloads[box.name] = box.payload(data)
        if box.name in (b"co64", b"stsz") and b"CTMD" in payloads.get(b"stsd", b""):
            ctmd_start, ctmd_end = _first_sample_span(payloads.get(b"co64", b""), payloads.get(b"stsz", b""))
    return payloads, pictures


def _from_cr3(data: bytes) -> CameraRecords:
    """Read the records of Canon's CR3 file `data`, which keeps each EXIF directory as a small TIFF file in a box."""
    payloads, pictures = _split_cr3(data)
    records = CameraRecords(read_directory(payloads.get(b"CMT1", b"")), pictures=pictures)
    for tag, name in ((Tag.EXIF, b"CMT2"), (Tag.GPS, b"CMT4")):
        child = read_directory(payloads.get(name, b""))
        if child.fields:
            records.main.children[tag] = [child]
    if xmp := payloads.get(_CR3_XMP):
        records.main.fields[Tag.XMP] = Field(Type.BYTE, xmp)
    note = payloads.get(b"CMT3", b"")
    if order := byte_order(note):
        (start,) = struct.unpack_from(order + "I", note, 4)
        records.sections[private_data.MAKER_NOTE] = private_data.relocated_section(note[start:], start, order)
    return records


def is_crw(data: bytes) -> bool:
    """Return whether the file `data` starts as Canon's CRW files do."""
    return data[6:14] == b"HEAPCCDR"


def ciff_order(data: bytes) -> str:
    """Return the byte order, `<` or `>`, of Canon's CRW file `data`."""
    return "<" if data[:1] == b"I" else ">"


def ciff_records(data: bytes) -> Iterator[tuple[int, int, int]]:
    """Yield the type, the start and the end of each record in Canon's CRW file `data`.

    Such a file is a tree of heaps, each ending with the offset of its own table. A broken one raises `struct.error`.
    """
    order = ciff_order(data)
    (header_bytes,) = struct.unpack_from(order + "I", data, 2)
    heaps = [(header_bytes, len(data))]
    records_left = _CIFF_MAX_RECORDS
    while heaps and records_left > 0:
        heap_start, heap_end = heaps.pop()
        table = heap_start + struct.unpack_from(order + "I", data, heap_end - 4)[0]
        count = min(struct.unpack_from(order + "H", data, table)[0], records_left)
        records_left -= count
        for index in range(count):
            entry = table + 2 + index * _CIFF_ENTRY_BYTES
            record_type, size, offset = struct.unpack_from(order + "HII", data, entry)
            if record_type & _CIFF_IN_TABLE:
                start, end = entry + 2, entry + _CIFF_ENTRY_BYTES
            else:
                start, end = heap_start + offset, heap_start + offset + size
            if record_type & _CIFF_STORAGE_MASK in _CIFF_SUB_HEAPS:
                heaps.append((start, end))
            else:
                yield record_type, start, end


def _from_crw(data: bytes) -> CameraRecords:
    """Read the records of Canon's CRW file `data`. All but its pictures and very large ones go into one section."""
    records = CameraRecords(Directory())
    entries = []
    for record_type, start, end in ciff_records(data):
        if record_type in _CIFF_PICTURES:
            records.pictures.append((start, end))
        elif end - start <= _CIFF_MAX_RECORD_BYTES:
            value = data[start:end]
            entries.append(struct.pack(">HI", record_type, len(value)) + value)
            if record_type == _CIFF_MAKE_AND_MODEL:
                make, _, model = value.partition(b"\0")
                records.main.fields |= _name_fields(make, model)
    order_mark = ORDER_MARKS[ciff_order(data)]
    records.sections[private_data.CANON_CRW] = order_mark + len(entries).to_bytes(2) + b"".join(entries)
    return records


def read_records(data: bytes) -> CameraRecords:
    """Read the metadata of the camera's raw file `data`, choosing the parser by the file's first bytes.

    A file of another format, or one whose structure is broken, is searched for an EXIF block.
    """
    with suppress(struct.error):
        if byte_order(data):
            return _from_rw2(data) if data.startswith(RW2_START) else _from_tiff(data)
        if is_crw(data):
            return _from_crw(data)
        if data[4:12] == b"ftypcrx ":
            return _from_cr3(data)
        if data.startswith(b"FUJIFILM"):
            return _from_raf(data)
    records = _records_with_maker_note(_embedded_exif(data))
    if data.startswith(b"\0MRM"):  # Minolta's samples follow a header that states its own length.
        records.pictures = [(8 + int.from_bytes(data[4:8]), len(data))]
        records.states_lengths = False
    return records
