"""Make, model and EXIF from a raw file's own records, since LibRaw's Python binding gives none of them."""

import re
import struct

from ..tiff import Directory, Field, Tag, byte_order, read_directory

_SEARCHED_BYTES = 1 << 20
_CIFF_MAKE_AND_MODEL = 0x080A
_CIFF_SUB_HEAPS = (0x2800, 0x3000)
_CIFF_MAX_RECORDS = 4096
_RAF_MODEL = slice(28, 60)


def _named(make: bytes, model: bytes) -> Directory:
    names = (Field.of_text(name.split(b"\0")[0].decode(errors="replace")) for name in (make, model))
    return Directory(dict(zip((Tag.MAKE, Tag.MODEL), names, strict=True)))


def _from_crw(data: bytes) -> Directory:
    """A CRW is a tree of heaps, each ending with the offset of its own table of records."""
    order = "<" if data[:1] == b"I" else ">"
    heaps, records = [memoryview(data)[struct.unpack_from(order + "I", data, 2)[0] :]], 0
    while heaps and records < _CIFF_MAX_RECORDS:
        heap = heaps.pop()
        (table,) = struct.unpack(order + "I", heap[-4:])
        for index in range(struct.unpack_from(order + "H", heap, table)[0]):
            kind, size, offset = struct.unpack_from(order + "HII", heap, table + 2 + 10 * index)
            records += 1
            if kind == _CIFF_MAKE_AND_MODEL:
                return _named(*bytes(heap[offset : offset + size]).partition(b"\0")[::2])
            if kind & 0xF800 in _CIFF_SUB_HEAPS:
                heaps.append(heap[offset : offset + size])
    return Directory()


def _cr3_box(data: bytes, name: bytes) -> bytes:
    start = data.find(name, 4, _SEARCHED_BYTES)
    return data[start + 4 : start - 4 + int.from_bytes(data[start - 4 : start])] if start > 0 else b""


def _from_cr3(data: bytes) -> tuple[Directory, str]:
    """A CR3 keeps each EXIF directory as a small TIFF file in a box of its own."""
    main = read_directory(_cr3_box(data, b"CMT1"))
    for tag, name in ((Tag.EXIF, b"CMT2"), (Tag.GPS, b"CMT4")):
        if (child := read_directory(_cr3_box(data, name))).fields:
            main.children[tag] = [child]
    return main, "<"


def _from_embedded_tiff(data: bytes) -> tuple[Directory, str]:
    """The EXIF of a preview (RAF, X3F), or Minolta's TIFF block."""
    found = re.search(rb"(?:Exif\0\0|\0TTW....)(?=II\*\0|MM\0\*)", data[:_SEARCHED_BYTES], re.DOTALL)
    block = data[found.end() : found.end() + _SEARCHED_BYTES] if found else b""
    return read_directory(block), byte_order(block) or "<"


def read_records(data: bytes) -> tuple[Directory, str]:
    """The raw's main directory, or what stands for it, and the byte order of its maker note."""
    if order := byte_order(data):
        return read_directory(data), order
    if data[6:14] == b"HEAPCCDR":
        try:
            return _from_crw(data), "<"
        except struct.error:
            return Directory(), "<"
    if data[4:12] == b"ftypcrx ":
        return _from_cr3(data)
    main, order = _from_embedded_tiff(data)
    if data.startswith(b"FUJIFILM") and not main.text(Tag.MODEL):
        return _named(b"FUJIFILM", data[_RAF_MODEL]), order
    return main, order
