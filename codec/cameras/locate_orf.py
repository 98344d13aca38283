"""Locating the compressed stream of an ORF, and reading its parameters. Only packing imports this.

An ORF's tags call its samples uncompressed whether they are or not, so this goes by the stream's first bytes.
"""

import re
from dataclasses import astuple, replace

from ...base.errors import cut_short
from ...formats.tiff import UNCOMPRESSED, Directory, Tag, Type, read_directory_at
from .coding import UnknownCodingError
from .orf import MAGNITUDE_BITS, Orf
from .segments import Segment, SensorStream
from .tiff_image import TiffImage

_MAKES = ("OLYMPUS", "OM DIGITAL", "CLAUSS")
#: What stands before the first code. It has four leading zeros in files of 12 bits, and five in those of 14.
_STREAM_HEADER = re.compile(rb"\0{3,7}\x01\0\0")
#: The bytes that ten samples take in the uncompressed ORFs: packed, packed with a spare byte, and in words.
_UNCOMPRESSED_BYTES_OF_TEN = (15, 16, 20)
#: How each kind of maker note starts, where its directory lies in it, and whether offsets count from the note's start.
_NOTE_KINDS = ((b"OLYMPUS\0", 12, True), (b"OM SYSTEM\0", 16, True), (b"OLYMP\0", 8, False))
_IMAGE_PROCESSING_TAG = 0x2040
#: The tags in that directory of the fields of `Orf`, in order. Olympus goes from 0x649 on to 0x650.
_PARAMETER_TAGS = (*range(0x640, 0x64A), 0x650, 0x651, 0x652)


def _image_processing_tags(image: TiffImage) -> Directory:
    """Return the ImageProcessing directory of the maker note of the file that `image` is in, or an empty one.

    `image` is one TIFF directory of a raw, with its strips and the whole file's bytes.
    """
    note, note_offset = image.maker_note()
    order = image.main.order
    for signature, directory_offset, is_relative in _NOTE_KINDS:
        if note.startswith(signature):
            origin = note_offset if is_relative else 0
            data = image.file[origin:]
            main = read_directory_at(data, note_offset - origin + directory_offset, order)
            field = main.fields.get(_IMAGE_PROCESSING_TAG)
            # Older cameras have the directory itself as the tag's value, and newer ones its offset.
            is_in_place = field is not None and field.type == Type.UNDEFINED
            offset = field.offset if field and is_in_place else main.integer(_IMAGE_PROCESSING_TAG)
            return read_directory_at(data, offset, order)
    return Directory()


def _read_coding(image: TiffImage) -> Orf:
    """Return the coding that the maker note of `image` describes, with the usual value for any tag that it lacks.

    `image` is one TIFF directory of a raw, with its strips and the whole file's bytes.
    """
    tags = _image_processing_tags(image)
    stated = Orf(*map(tags.integer, _PARAMETER_TAGS, astuple(Orf())))
    coding = replace(stated, max_width=min(stated.max_width, MAGNITUDE_BITS), escape_zeros=max(stated.escape_zeros, 1))
    if not coding.is_valid:
        raise UnknownCodingError("compressed ORF, with unusual parameters")
    return coding


def locate_orf(image: TiffImage) -> SensorStream | None:
    """Return the stream of a TIFF `image` if it has Olympus's compression, and otherwise None.

    `image` is one TIFF directory of a raw, with its strips and the whole file's bytes.
    """
    grid = image.grid
    is_by_olympus = image.main.text(Tag.MAKE).upper().startswith(_MAKES)
    if not is_by_olympus or image.compression != UNCOMPRESSED or grid.channels != 1 or len(grid.spans) != 1:
        return None
    ((start, end),) = grid.spans
    if end > len(image.file):
        raise cut_short()
    header = _STREAM_HEADER.match(image.file, start, end)
    is_uncompressed = any(10 * (end - start) == size * grid.height * grid.width for size in _UNCOMPRESSED_BYTES_OF_TEN)
    if header is None or is_uncompressed:
        return None
    segment = Segment(header.end(), end - header.end(), _read_coding(image), 0, 0, grid.height, grid.width)
    return SensorStream.of_segment(segment)
