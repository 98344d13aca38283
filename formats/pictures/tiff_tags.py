"""A TIFF picture's tags, to and from `Metadata`."""

import numpy as np

from .. import exif
from ..picture import Metadata, PngChunks
from ..tiff import DESCRIPTIVE_TAGS, Directory, Field, Tag, Type, read_directories, shorts, write_tiff
from .colour_space import calibration_chunks
from .texts import Resolution, Texts, iptc_chunks, iptc_in, resolution_chunks

_DESCRIPTION, _TRANSFER, _WHITE_POINT, _PRIMARIES, _WINDOWS_COMMENT = 270, 301, 318, 319, 40092
_RESOLUTION = {Tag.X_RESOLUTION, Tag.Y_RESOLUTION, Tag.RESOLUTION_UNIT}
#: Also the document's and the page's names, the position, the host, and the rating in per cent.
_CARRIED = DESCRIPTIVE_TAGS | {269, 285, 286, 287, 316, 18249}
#: These say how the samples are stored, and mean nothing once they are read.
_STORAGE = {*range(254, 260), *range(262, 267), *range(273, 282), 284, 292, 293, 297, 317, 320, *range(322, 329)}
_STORAGE |= {*range(332, 335), *range(338, 342), 347, *range(512, 522), *range(529, 533), 32997, 32998}
_NAMES = {37724: "Photoshop layers", 34735: "GeoTIFF keys", 34736: "GeoTIFF keys", 34737: "GeoTIFF keys"}
_NAMES |= {_TRANSFER: "the transfer function", 290: "the grey response", 291: "the grey response"}


def _described(main: Directory) -> Directory:
    fields = {tag: field for tag, field in main.fields.items() if tag in _CARRIED}
    return exif.pinned(Directory(fields, main.described().children, main.order))


def _unlisted(main: Directory, known: set[int]) -> list[str]:
    tags = sorted({*main.fields, *main.unread} - _CARRIED - _STORAGE - known)
    numbers = ", ".join(str(tag) for tag in tags if tag not in _NAMES)
    return [_NAMES[tag] for tag in tags if tag in _NAMES] + [f"TIFF tag {numbers}"] * bool(numbers)


def _calibration(main: Directory) -> PngChunks:
    """The transfer function counts if it is a plain power."""
    curve, gamma = main.numbers(_TRANSFER), None
    curve = curve[: len(curve) // 3 if len(curve) % 3 == 0 else len(curve)] / 65535
    if len(curve) >= 16 and 0 < curve[len(curve) // 2] < 1:
        values = np.linspace(0, 1, len(curve))
        gamma = float(np.log(curve[len(curve) // 2]) / np.log(values[len(curve) // 2]))
        gamma = gamma if np.allclose(values**gamma, curve, rtol=0, atol=0.002) else None
    return calibration_chunks([*main.numbers(_WHITE_POINT), *main.numbers(_PRIMARIES)], gamma)


def read(main: Directory, has_own_description: bool) -> tuple[Metadata, list[str]]:
    """And the names of what it leaves out. A description that is not the picture's own is its writer's note."""

    def data(tag: int) -> bytes:
        """As it is stored: IPTC records are often declared as LONG."""
        return main.fields[tag].stored(main.order) if tag in main.fields else b""

    described, block, orientation = _described(main), b"", main.integer(Tag.ORIENTATION, 1)
    orientation = orientation if 1 <= orientation <= 8 else 1
    if not has_own_description:
        described.fields.pop(_DESCRIPTION, None)
    # Nearly every writer adds these; alone, they are no reason to make an EXIF block.
    if described.children or described.fields.keys() - {*_RESOLUTION, Tag.SOFTWARE}:
        block = exif.with_orientation(write_tiff(described), orientation)
    (iptc, others), icc = iptc_in(data(Tag.PHOTOSHOP)), data(Tag.ICC)
    texts = resolution_chunks(Resolution.of_tags(main)) + iptc_chunks(data(Tag.IPTC) or iptc)
    colour = () if icc else _calibration(main)
    known = {Tag.XMP, Tag.ICC, Tag.IPTC, Tag.PHOTOSHOP, _WHITE_POINT, _PRIMARIES}
    left_out = others + _unlisted(main, {*known, *[_TRANSFER] * bool(icc or b"gAMA" in dict(colour))})
    return Metadata(orientation, icc, colour, block, data(Tag.XMP).rstrip(b"\0"), texts), left_out


def written(metadata: Metadata, icc: bytes) -> tuple[Directory, list[str]]:
    """And the names of what it leaves out."""
    (main, *thumbnails), texts = read_directories(metadata.exif) or [Directory()], Texts.of(metadata)
    described = _described(main)
    # A maker's note may hold numbers in its file's byte order, so that order stays.
    fields = dict.fromkeys((Tag.X_RESOLUTION.value, Tag.Y_RESOLUTION.value), Field.of(Type.RATIONAL, [1]))
    fields[Tag.RESOLUTION_UNIT] = shorts(1)
    fields |= described.fields | texts.fields | (own.fields if (own := Resolution.stated(metadata)) else {})
    fields[Tag.ORIENTATION] = shorts(metadata.orientation)
    if comment := b"\n".join(texts.comments).decode():
        fields.setdefault(_DESCRIPTION, Field.of_text(comment))
        if fields[_DESCRIPTION] != Field.of_text(comment):
            fields.setdefault(_WINDOWS_COMMENT, Field(Type.BYTE, f"{comment}\0".encode("utf-16-le")))
    blocks = {
        Tag.ICC: (Type.UNDEFINED, icc),
        Tag.XMP: (Type.BYTE, metadata.xmp),
        Tag.IPTC: (Type.UNDEFINED, texts.iptc),
    }
    fields |= {tag: Field(kind, data) for tag, (kind, data) in blocks.items() if data}
    left_out = texts.left_out + ["the EXIF thumbnail"] * bool(thumbnails) + _unlisted(main, {_WHITE_POINT, _PRIMARIES})
    return Directory(fields, described.children, described.order), left_out
