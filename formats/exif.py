"""EXIF blocks: their orientation, changed without touching anything else; their colour space; their byte order."""

import dataclasses

import numpy as np

from .tiff import INLINE_BYTES, Directory, Field, Tag, Type, byte_order, read_directory, shorts, write_tiff

#: What stands before the TIFF structure in a JPEG's EXIF segment.
JPEG_PREFIX = b"Exif\0\0"

# EXIF's tags.
_INTEROPERABILITY_INDEX = 1
_WHITE_POINT = 318
_PRIMARIES = 319
_COLOUR_SPACE = 40961
_CFA_PATTERN = 41730
_DEVICE_SETTINGS = 41995
_GAMMA = 42240
#: The user's comment, and GPS's processing method and area. Their first eight bytes name the encoding of the rest.
_ENCODED_TEXT_TAGS = (37510, 27, 28)

_UTF16_PREFIX = b"UNICODE\0"
#: The values of `_COLOUR_SPACE`. The last is in no standard, but some cameras write it.
_SRGB, _ADOBE_RGB = 1, 2
#: The x and y of red, green and blue.
_ADOBE_PRIMARIES = (0.64, 0.33, 0.21, 0.71, 0.15, 0.06)
#: A maker note is not pinned beyond this offset, since the space before it may have to be filled with zeros.
_MAX_PINNED_OFFSET = 1 << 14


def without_prefix(exif: bytes) -> bytes:
    """Remove JPEG's `Exif` prefix from an EXIF block. Some containers keep it, and some writers add it by mistake."""
    return exif.removeprefix(JPEG_PREFIX)


def orientation_of(exif: bytes) -> int:
    """Return the orientation, from 1 to 8, that an EXIF block states. It is 1, upright, if none is valid."""
    orientation = read_directory(exif).integer(Tag.ORIENTATION, 1)
    return orientation if 1 <= orientation <= 8 else 1


def with_orientation(exif: bytes, orientation: int) -> bytes:
    """Return the EXIF block `exif` changed as little as possible so that it states `orientation`, from 1 to 8."""
    if orientation_of(exif) == orientation:
        return exif
    main = read_directory(exif)
    old = main.fields.get(Tag.ORIENTATION)
    if old and old.count == 1 and old.values.dtype.kind in "iu":
        value = orientation.to_bytes(len(old.data), "little" if byte_order(exif) == "<" else "big")
        return exif[: old.offset] + value + exif[old.offset + len(value) :]
    return write_tiff(main.changed({Tag.ORIENTATION: shorts(orientation)}))


def says_adobe_rgb(exif: bytes) -> bool:
    """Return whether an EXIF block marks its picture as Adobe RGB, as cameras do in place of embedding a profile."""
    main = read_directory(exif)
    exif_directory = main.child(Tag.EXIF)
    primaries = main.numbers(_PRIMARIES)
    by_index = exif_directory.child(Tag.INTEROPERABILITY).text(_INTEROPERABILITY_INDEX) == "R03"
    by_primaries = len(primaries) == len(_ADOBE_PRIMARIES) and np.allclose(primaries, _ADOBE_PRIMARIES, atol=0.005)
    space = exif_directory.integer(_COLOUR_SPACE)
    return space == _ADOBE_RGB or (space != _SRGB and (by_index or by_primaries))


def _select_tags(directory: Directory, tags: tuple[int, ...], children: dict[int, Directory]) -> Directory:
    """Return a new directory with only the fields `tags` of `directory`, and those of `children` that are not empty."""
    fields = {tag: field for tag, field in directory.fields.items() if tag in tags}
    return Directory(fields, {tag: [child] for tag, child in children.items() if child.fields or child.children})


def colour_only(exif: bytes, orientation: int) -> bytes:
    """Reduce an EXIF block to the tags that say Adobe RGB, and `orientation`. It is empty for other colour spaces."""
    if not says_adobe_rgb(exif):
        return b""
    main = read_directory(exif)
    index = _select_tags(main.child(Tag.EXIF).child(Tag.INTEROPERABILITY), (_INTEROPERABILITY_INDEX,), {})
    exif_directory = _select_tags(main.child(Tag.EXIF), (_COLOUR_SPACE, _GAMMA), {Tag.INTEROPERABILITY: index})
    reduced = _select_tags(main, (_WHITE_POINT, _PRIMARIES), {Tag.EXIF: exif_directory})
    return with_orientation(write_tiff(reduced), orientation)


def with_pinned_maker_note(main: Directory) -> Directory:
    """Return the main directory `main` with its maker note marked to be written at the offset where it was read.

    The note's pointers may count from the file's start, and moving it would break them.
    """
    exif_directory = main.child(Tag.EXIF)
    note = exif_directory.fields.get(Tag.MAKER_NOTE)
    if note is None or len(note.data) <= INLINE_BYTES or note.offset > _MAX_PINNED_OFFSET:
        return main
    pinned = exif_directory.changed({Tag.MAKER_NOTE: dataclasses.replace(note, pinned=True)})
    return Directory(main.fields, main.children | {Tag.EXIF: [pinned]}, main.order)


def _swap_hidden_shorts(tag: int, field: Field) -> Field:
    """Swap the bytes of the 16-bit numbers that EXIF keeps in a few fields of type UNDEFINED.

    `tag` is the number of `field`. Any other field is returned as it is.
    """
    data = field.data
    if field.type != Type.UNDEFINED:
        return field
    if tag == _CFA_PATTERN:
        start, end = 0, min(4, len(data))
    elif tag == _DEVICE_SETTINGS:
        start, end = 0, len(data)
    elif tag in _ENCODED_TEXT_TAGS and data.startswith(_UTF16_PREFIX):
        start, end = len(_UTF16_PREFIX), len(data)
    else:
        return field
    end -= end % 2
    return Field(field.type, data[:start] + np.frombuffer(data[start:end], np.uint16).byteswap().tobytes() + data[end:])


def in_byte_order(directory: Directory, order: str) -> Directory:
    """Convert an EXIF directory and its children for a file whose byte order is `order`, `<` or `>`."""
    if directory.order == order:
        return directory
    children = {tag: [in_byte_order(child, order) for child in group] for tag, group in directory.children.items()}
    return Directory({tag: _swap_hidden_shorts(tag, field) for tag, field in directory.fields.items()}, children, order)
