"""EXIF blocks: their orientation, changed without touching anything else, and their byte order."""

import numpy as np

from .tiff import Directory, Field, Tag, Type, byte_order, read_directory, shorts, write_tiff

JPEG_PREFIX = b"Exif\0\0"
_CFA_PATTERN, _DEVICE_SETTINGS = 41730, 41995
#: The user's comment, and GPS's processing method and area: eight bytes name the encoding of the rest.
_CODED_TEXTS, _UTF16 = (37510, 27, 28), b"UNICODE\0"


def bare(exif: bytes) -> bytes:
    """Some containers keep JPEG's prefix, and some writers add it where it does not belong."""
    return exif.removeprefix(JPEG_PREFIX)


def orientation_of(exif: bytes) -> int:
    orientation = read_directory(exif).integer(Tag.ORIENTATION, 1)
    return orientation if 1 <= orientation <= 8 else 1


def with_orientation(exif: bytes, orientation: int) -> bytes:
    """`exif` itself if it says so already; otherwise the smallest change that makes it."""
    if orientation_of(exif) == orientation:
        return exif
    main = read_directory(exif)
    if (old := main.fields.get(Tag.ORIENTATION)) and old.count == 1 and old.values.dtype.kind in "iu":
        value = orientation.to_bytes(len(old.data), "little" if byte_order(exif) == "<" else "big")
        return exif[: old.offset] + value + exif[old.offset + len(value) :]
    return write_tiff(main.changed({Tag.ORIENTATION: shorts(orientation)}))


def _swapped(tag: int, field: Field) -> Field:
    """EXIF has 16-bit numbers in a few fields of type UNDEFINED."""
    data = field.data
    if field.type != Type.UNDEFINED:
        return field
    if tag == _CFA_PATTERN:
        start, end = 0, min(4, len(data))
    elif tag == _DEVICE_SETTINGS:
        start, end = 0, len(data)
    elif tag in _CODED_TEXTS and data.startswith(_UTF16):
        start, end = len(_UTF16), len(data)
    else:
        return field
    end -= end % 2
    return Field(field.type, data[:start] + np.frombuffer(data[start:end], np.uint16).byteswap().tobytes() + data[end:])


def in_order(directory: Directory, order: str) -> Directory:
    """EXIF's directories, made fit for a file of another byte order."""
    if directory.order == order:
        return directory
    children = {tag: [in_order(each, order) for each in own] for tag, own in directory.children.items()}
    return Directory({tag: _swapped(tag, field) for tag, field in directory.fields.items()}, children, order)
