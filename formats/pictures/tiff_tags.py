"""A TIFF picture's tags, to and from `Metadata`."""

import numpy as np

from .. import exif
from ..picture import Metadata, PngChunks
from ..tiff import DESCRIPTIVE_TAGS, Directory, Field, Tag, Type, read_directories, shorts, write_tiff
from .colour_space import calibration_chunks
from .texts import TIFF_NO_UNIT, Resolution, Texts, extract_iptc, iptc_chunks, resolution_chunks

_DESCRIPTION = 270
_TRANSFER_FUNCTION = 301
_WHITE_POINT = 318
_PRIMARIES = 319
_WINDOWS_COMMENT = 40092
#: Nearly every writer adds these; alone, they are no reason to make an EXIF block.
_COMMONPLACE_TAGS = {Tag.X_RESOLUTION, Tag.Y_RESOLUTION, Tag.RESOLUTION_UNIT, Tag.SOFTWARE}
#: The tags that go into an EXIF block. Beside the descriptive ones, these are the document's and the page's names, the
#: position, the host, and the rating in per cent.
_EXIF_BLOCK_TAGS = DESCRIPTIVE_TAGS | {269, 285, 286, 287, 316, 18249}
#: These say how the samples are stored, and mean nothing once they are read.
_STORAGE_TAGS = {*range(254, 260), *range(262, 267), *range(273, 282), 284, 292, 293, 297, 317, 320, *range(322, 329)}
_STORAGE_TAGS |= {*range(332, 335), *range(338, 342), 347, *range(512, 522), *range(529, 533), 32997, 32998}
#: What a warning calls the known tags that are not stored.
_LEFT_OUT_NAMES = {
    290: "the grey response",
    291: "the grey response",
    _TRANSFER_FUNCTION: "the transfer function",
    34735: "GeoTIFF keys",
    34736: "GeoTIFF keys",
    34737: "GeoTIFF keys",
    37724: "Photoshop layers",
}
_MIN_CURVE_POINTS = 16


def _exif_part(main: Directory) -> Directory:
    """Return the fields and children of a TIFF's directory `main` that go into an EXIF block."""
    fields = {tag: field for tag, field in main.fields.items() if tag in _EXIF_BLOCK_TAGS}
    return exif.with_pinned_maker_note(Directory(fields, main.descriptive_part().children, main.order))


def _left_out_names(main: Directory, handled: set[int]) -> list[str]:
    """Name, for a warning, the tags of the directory `main` that are lost. The caller deals with the tags `handled`."""
    tags = sorted({*main.fields, *main.unread} - _EXIF_BLOCK_TAGS - _STORAGE_TAGS - handled)
    names = [_LEFT_OUT_NAMES[tag] for tag in tags if tag in _LEFT_OUT_NAMES]
    if unknown := [str(tag) for tag in tags if tag not in _LEFT_OUT_NAMES]:
        names.append(f"TIFF tag {', '.join(unknown)}")
    return names


def _transfer_gamma(table: np.ndarray) -> float | None:
    """Return the exponent of a TIFF transfer function, or None if it is no plain power.

    `table` holds 16-bit values, for one channel or for three in turn. Only the first channel counts.
    """
    points = len(table) // 3 if len(table) % 3 == 0 else len(table)
    curve = table[:points] / 65535
    middle = points // 2
    if points < _MIN_CURVE_POINTS or not 0 < curve[middle] < 1:
        return None
    values = np.linspace(0, 1, points)
    gamma = float(np.log(curve[middle]) / np.log(values[middle]))
    return gamma if np.allclose(values**gamma, curve, rtol=0, atol=0.002) else None


def _colour_chunks(main: Directory) -> PngChunks:
    """Convert the white point, primaries and transfer function in a TIFF's directory `main` to PNG's chunks."""
    gamma = _transfer_gamma(main.numbers(_TRANSFER_FUNCTION))
    return calibration_chunks([*main.numbers(_WHITE_POINT), *main.numbers(_PRIMARIES)], gamma)


def _stored_bytes(main: Directory, tag: int) -> bytes:
    """Return the field `tag` of the directory `main` as its file stored it, or nothing if it is missing.

    The file's byte order matters, since IPTC records are often declared as LONG.
    """
    return main.fields[tag].stored(main.order) if tag in main.fields else b""


def read(main: Directory, keep_description: bool) -> tuple[Metadata, list[str]]:
    """Return the metadata in a TIFF page's directory `main`, and the names of what `Metadata` cannot hold.

    `keep_description` is false where the description tag is only a note by the library that wrote the file.
    """
    orientation = main.integer(Tag.ORIENTATION, 1)
    if not 1 <= orientation <= 8:
        orientation = 1
    exif_part = _exif_part(main)
    if not keep_description:
        exif_part.fields.pop(_DESCRIPTION, None)
    exif_block = b""
    if exif_part.children or exif_part.fields.keys() - _COMMONPLACE_TAGS:
        exif_block = exif.with_orientation(write_tiff(exif_part), orientation)
    photoshop_iptc, left_out = extract_iptc(_stored_bytes(main, Tag.PHOTOSHOP))
    iptc = _stored_bytes(main, Tag.IPTC) or photoshop_iptc
    text_chunks = resolution_chunks(Resolution.of_tags(main)) + iptc_chunks(iptc)
    icc = _stored_bytes(main, Tag.ICC)
    colour_chunks = () if icc else _colour_chunks(main)
    xmp = _stored_bytes(main, Tag.XMP).rstrip(b"\0")

    handled = {Tag.XMP, Tag.ICC, Tag.IPTC, Tag.PHOTOSHOP, _WHITE_POINT, _PRIMARIES}
    if icc or b"gAMA" in dict(colour_chunks):
        handled.add(_TRANSFER_FUNCTION)
    left_out += _left_out_names(main, handled)
    return Metadata(orientation, icc, colour_chunks, exif_block, xmp, text_chunks), left_out


def write(metadata: Metadata, icc: bytes) -> tuple[Directory, list[str]]:
    """Return a TIFF directory that holds `metadata` and the profile `icc`, and the names of what it cannot hold."""
    main, *thumbnails = read_directories(metadata.exif) or [Directory()]
    texts = Texts.of(metadata)
    exif_part = _exif_part(main)
    fields: dict[int, Field] = {
        Tag.X_RESOLUTION: Field.of(Type.RATIONAL, [1]),
        Tag.Y_RESOLUTION: Field.of(Type.RATIONAL, [1]),
        Tag.RESOLUTION_UNIT: shorts(TIFF_NO_UNIT),
    }
    fields |= exif_part.fields | texts.fields
    if resolution := Resolution.of_metadata(metadata):
        fields |= resolution.fields
    fields[Tag.ORIENTATION] = shorts(metadata.orientation)
    if comment := b"\n".join(texts.comments).decode():
        fields.setdefault(_DESCRIPTION, Field.of_text(comment))
        if fields[_DESCRIPTION] != Field.of_text(comment):
            fields.setdefault(_WINDOWS_COMMENT, Field(Type.BYTE, f"{comment}\0".encode("utf-16-le")))
    blocks = {
        Tag.ICC: Field(Type.UNDEFINED, icc),
        Tag.XMP: Field(Type.BYTE, metadata.xmp),
        Tag.IPTC: Field(Type.UNDEFINED, texts.iptc),
    }
    fields |= {tag: field for tag, field in blocks.items() if field.data}

    left_out = list(texts.left_out)
    if thumbnails:
        left_out.append("the EXIF thumbnail")
    left_out += _left_out_names(main, {_WHITE_POINT, _PRIMARIES})
    # A maker's note may hold numbers in its file's byte order, so that order stays.
    return Directory(fields, exif_part.children, exif_part.order), left_out
