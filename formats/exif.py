"""EXIF blocks: their orientation, changed without touching anything else; their colour space; their byte order."""

import dataclasses

import numpy as np

from .tiff import Directory, Field, Tag, Type, byte_order, read_directory, shorts, write_tiff

JPEG_PREFIX = b"Exif\0\0"
_CFA_PATTERN, _DEVICE_SETTINGS = 41730, 41995
#: The user's comment, and GPS's processing method and area: eight bytes name the encoding of the rest.
_CODED_TEXTS, _UTF16 = (37510, 27, 28), b"UNICODE\0"
_COLOUR_SPACE, _GAMMA, _WHITE_POINT, _PRIMARIES, _INTEROPERABILITY_INDEX = 40961, 42240, 318, 319, 1
#: The values of `_COLOUR_SPACE`. The last is in no standard, but some cameras write it.
_SRGB, _ADOBE_RGB = 1, 2
_ADOBE_PRIMARIES = (0.64, 0.33, 0.21, 0.71, 0.15, 0.06)
_MAX_PINNED_OFFSET = 1 << 14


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


def says_adobe_rgb(exif: bytes) -> bool:
    """As cameras say it, which embed no profile."""
    main = read_directory(exif)
    own, primaries = main.child(Tag.EXIF), main.numbers(_PRIMARIES)
    by_index = own.child(Tag.INTEROPERABILITY).text(_INTEROPERABILITY_INDEX) == "R03"
    by_primaries = len(primaries) == len(_ADOBE_PRIMARIES) and np.allclose(primaries, _ADOBE_PRIMARIES, atol=0.005)
    space = own.integer(_COLOUR_SPACE)
    return space == _ADOBE_RGB or (space != _SRGB and (by_index or by_primaries))


def colour_only(exif: bytes, orientation: int) -> bytes:
    """A block of only the tags that say Adobe RGB, and the orientation; empty if they do not."""
    if not says_adobe_rgb(exif):
        return b""

    def kept(directory: Directory, tags: tuple[int, ...], children: dict[int, list[Directory]]) -> Directory:
        fields = {tag: field for tag, field in directory.fields.items() if tag in tags}
        return Directory(fields, {tag: own for tag, own in children.items() if own[0].fields or own[0].children})

    main = read_directory(exif)
    index = kept(main.child(Tag.EXIF).child(Tag.INTEROPERABILITY), (_INTEROPERABILITY_INDEX,), {})
    own = kept(main.child(Tag.EXIF), (_COLOUR_SPACE, _GAMMA), {Tag.INTEROPERABILITY: [index]})
    return with_orientation(write_tiff(kept(main, (_WHITE_POINT, _PRIMARIES), {Tag.EXIF: [own]})), orientation)


def pinned(main: Directory) -> Directory:
    """With its maker note held where it was, since the note's pointers may count from the file's start."""
    own = main.child(Tag.EXIF)
    if (note := own.fields.get(Tag.MAKER_NOTE)) is None or len(note.data) <= 4 or note.offset > _MAX_PINNED_OFFSET:
        return main
    held = own.changed({Tag.MAKER_NOTE: dataclasses.replace(note, pinned=True)})
    return Directory(main.fields, main.children | {Tag.EXIF: [held]}, main.order)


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
