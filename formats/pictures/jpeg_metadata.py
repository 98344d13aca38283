"""Reading and writing what a JPEG holds beside its pixels, and listing whatever cannot be carried over."""

import re
import struct
from typing import NamedTuple

from ...base.errors import TriptychError
from .. import exif
from ..jpeg_markers import APP0, APP1, APP2, APP11, APP13, APP14, APP15, COM, SIGNATURE, segment_bytes
from ..picture import Metadata
from ..tiff import read_directory, write_tiff
from .common import trailer_name
from .jpeg_segments import Segments, segments_of
from .texts import (
    CENTIMETRE,
    INCH,
    IPTC_RESOURCE,
    Resolution,
    Texts,
    comment_chunks,
    extract_iptc,
    iptc_chunks,
    resolution_chunks,
)


class _SegmentKind(NamedTuple):
    """A kind of metadata segment: its marker, and the identifier with which its payload begins."""

    marker: int
    identifier: bytes

    def matches(self, marker: int, payload: memoryview) -> bool:
        """Return whether the JPEG segment with this marker and payload is of this kind."""
        return marker == self.marker and payload[: len(self.identifier)] == self.identifier


_JFIF = _SegmentKind(APP0, b"JFIF\0")
_EXIF = _SegmentKind(APP1, exif.JPEG_PREFIX)
_XMP = _SegmentKind(APP1, b"http://ns.adobe.com/xap/1.0/\0")
_ICC = _SegmentKind(APP2, b"ICC_PROFILE\0")
_PHOTOSHOP = _SegmentKind(APP13, b"Photoshop 3.0\0")
_ADOBE = _SegmentKind(APP14, b"Adobe")
_COMMENT = _SegmentKind(COM, b"")
_UNDERSTOOD_KINDS = (_JFIF, _EXIF, _ICC, _XMP, _PHOTOSHOP, _ADOBE, _COMMENT)
_FURTHER_IMAGES = "further images (previews or a gain map)"
#: What a warning calls the known kinds of segment that are not stored.
_LEFT_OUT_NAMES = {
    _SegmentKind(APP0, b"JFXX\0"): "a thumbnail",
    _SegmentKind(APP1, b"http://ns.adobe.com/xmp/extension/"): "extended XMP",
    _SegmentKind(APP2, b"MPF\0"): _FURTHER_IMAGES,
    _SegmentKind(APP2, b"urn:iso:std:iso:ts:21496"): _FURTHER_IMAGES,
    _SegmentKind(APP2, b"FPXR"): "FlashPix data",
    _SegmentKind(APP11, b"JP"): "JUMBF boxes (content credentials, perhaps)",
}

#: After JFIF's identifier: the version, the unit, the densities across and down, and the thumbnail's width and height.
_JFIF_FIELDS = struct.Struct(">2BB2H2B")
_JFIF_NO_UNIT, _JFIF_INCH, _JFIF_CENTIMETRE = 0, 1, 2
_JFIF_UNITS = {_JFIF_NO_UNIT: None, _JFIF_INCH: INCH, _JFIF_CENTIMETRE: CENTIMETRE}
_MAX_JFIF_DENSITY = 65535
#: Each part of a profile begins with its own number, from 1, and the number of parts.
_ICC_NUMBERING_BYTES = 2
_MAX_ICC_PARTS = 255
_MAX_PAYLOAD_BYTES = 65533
_MAX_TRAILING_IMAGES = 64


def _left_out_name(marker: int, payload: memoryview) -> str | None:
    """Return what a warning should call the JPEG segment with this marker and payload, or None if nothing is lost."""
    if not APP0 <= marker <= APP15 or not bytes(payload).strip(b"\0"):
        return None
    if any(kind.matches(marker, payload) for kind in _UNDERSTOOD_KINDS):
        return None
    for kind, name in _LEFT_OUT_NAMES.items():
        if kind.matches(marker, payload):
            return name
    name = f"an APP{marker - APP0} segment"
    label = re.match(rb"[ -~]{3,32}", bytes(payload[:32]))
    return f"{name} ({label[0].decode()})" if label else name


def _trailer_names(trailer: bytes) -> list[str]:
    """Return what a warning should call the contents of `trailer`, the bytes after a JPEG's first image."""
    names = []
    for _ in range(_MAX_TRAILING_IMAGES):
        image = trailer.lstrip(b"\0")
        if not image.startswith(SIGNATURE):
            break
        names = [_FURTHER_IMAGES]
        _, after_image = segments_of(image)[-1]
        trailer = bytes(after_image)
    if re.search(rb"\0\0.ftyp(mp4|iso|qt  |avc1|3gp|M4V)", trailer, re.DOTALL):
        names.append("a motion photo's video")
    elif trailer.strip(b"\0\xff\r\n"):
        names.append(trailer_name(len(trailer)))
    return names


def _contents(segments: Segments, kind: _SegmentKind) -> list[bytes]:
    """Return the payload, after its identifier, of each of a JPEG's `segments` that is of this `kind`."""
    return [bytes(payload[len(kind.identifier) :]) for marker, payload in segments if kind.matches(marker, payload)]


def _parse_jfif(contents: bytes) -> tuple[Resolution | None, bool]:
    """Return the resolution in a JFIF segment's `contents`, after its identifier, and whether it has a thumbnail."""
    _, _, unit, across, down, *thumbnail_size = _JFIF_FIELDS.unpack_from(contents.ljust(_JFIF_FIELDS.size, b"\0"))
    return Resolution.of(across, down, _JFIF_UNITS.get(unit)), any(thumbnail_size)


def read(segments: Segments) -> tuple[Metadata, list[str]]:
    """Return the metadata in a JPEG's `segments`, and the names of what `Metadata` cannot hold, for a warning."""
    jfif, *_ = _contents(segments, _JFIF) or [b""]
    exif_block, *further_exif = _contents(segments, _EXIF) or [b""]
    xmp, *further_xmp = _contents(segments, _XMP) or [b""]
    icc = b"".join(part[_ICC_NUMBERING_BYTES:] for part in sorted(_contents(segments, _ICC)))
    resolution, has_thumbnail = _parse_jfif(jfif)
    comments, comments_left_out = comment_chunks(_contents(segments, _COMMENT))
    iptc, photoshop_left_out = extract_iptc(b"".join(_contents(segments, _PHOTOSHOP)))
    text_chunks = resolution_chunks(resolution) + comments + iptc_chunks(iptc)

    segment_names = (_left_out_name(marker, payload) for marker, payload in segments)
    left_out = [name for name in segment_names if name] + comments_left_out + photoshop_left_out
    if has_thumbnail:
        left_out.append("a thumbnail")
    if further_exif:
        left_out.append("a second EXIF block")
    if further_xmp:
        left_out.append("a second XMP packet")
    _, trailer = segments[-1]
    left_out += _trailer_names(bytes(trailer))
    return Metadata(exif.orientation_of(exif_block), icc, (), exif_block, xmp, text_chunks), left_out


def _segment(kind: _SegmentKind, contents: bytes) -> bytes:
    """Return a whole JPEG segment of this `kind` that holds `contents`, or nothing if they are empty."""
    payload = kind.identifier + contents
    if len(payload) > _MAX_PAYLOAD_BYTES:
        raise TriptychError("its EXIF, XMP, IPTC or comment is too long for a JPEG", "write a PNG or a TIFF")
    return segment_bytes(kind.marker, payload) if contents else b""


def _jfif_contents(resolution: Resolution | None) -> bytes:
    """Return what follows the identifier in a JFIF 1.1 segment that states `resolution`, and has no thumbnail.

    JFIF holds only whole numbers, so it counts per centimetre where that is exact and per inch is not.
    """
    unit = _JFIF_NO_UNIT
    densities = resolution.per_inch if resolution else (1, 1)
    if resolution and resolution.absolute:
        unit = _JFIF_INCH
        if any(density % 1 for density in densities) and resolution.across % 100 == 0:
            unit = _JFIF_CENTIMETRE
            densities = (resolution.across / 100, resolution.down / 100)
    across, down = (min(max(round(density), 1), _MAX_JFIF_DENSITY) for density in densities)
    return _JFIF_FIELDS.pack(1, 1, unit, across, down, 0, 0)


def _icc_segments(icc: bytes) -> list[bytes]:
    """Return the numbered JPEG segments that together hold the colour profile `icc`."""
    part_bytes = _MAX_PAYLOAD_BYTES - len(_ICC.identifier) - _ICC_NUMBERING_BYTES
    parts = [icc[start : start + part_bytes] for start in range(0, len(icc), part_bytes)]
    if len(parts) > _MAX_ICC_PARTS:
        raise TriptychError("its colour profile is too long for a JPEG", "write a PNG or a TIFF")
    return [_segment(_ICC, bytes([index, len(parts)]) + part) for index, part in enumerate(parts, 1)]


def _iptc_resource(iptc: bytes) -> bytes:
    """Wrap IPTC records as a Photoshop resource without a name, padded to an even length. No records give nothing."""
    if not iptc:
        return b""
    return struct.pack(">4sH2xI", b"8BIM", IPTC_RESOURCE, len(iptc)) + iptc + bytes(len(iptc) % 2)


def write(metadata: Metadata, icc: bytes) -> tuple[bytes, list[str]]:
    """Return the JPEG segments that hold `metadata` and the profile `icc`, and the names of what they cannot hold."""
    texts = Texts.of(metadata)
    exif_block = exif.with_orientation(metadata.exif, metadata.orientation)
    if texts.fields:
        exif_block = write_tiff(exif.with_pinned_maker_note(read_directory(exif_block)).changed(texts.fields))
    icc_segments = _icc_segments(icc)
    segments = [
        _segment(_JFIF, _jfif_contents(Resolution.of_metadata(metadata))),
        _segment(_EXIF, exif_block),
        _segment(_XMP, metadata.xmp),
        *icc_segments,
        _segment(_PHOTOSHOP, _iptc_resource(texts.iptc)),
        *(_segment(_COMMENT, comment) for comment in texts.comments),
    ]
    return b"".join(segments), texts.left_out
