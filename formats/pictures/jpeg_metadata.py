"""What a JPEG holds beside its pixels. Whatever cannot be carried is named."""

import re
import struct

from ...base.errors import TriptychError
from .. import exif
from ..picture import Metadata
from ..tiff import read_directory, write_tiff
from .jpeg_segments import ADOBE, APP0, SIGNATURE, Segments, segments_of
from .texts import (
    CENTIMETRE,
    INCH,
    IPTC_RESOURCE,
    Resolution,
    Texts,
    comment_chunks,
    iptc_chunks,
    iptc_in,
    resolution_chunks,
)

_APP1, _APP2, _APP11, _APP13, _LAST_APP, _COMMENT = 0xE1, 0xE2, 0xEB, 0xED, 0xEF, 0xFE
_JFIF, _EXIF, _ICC = (APP0, b"JFIF\0"), (_APP1, exif.JPEG_PREFIX), (_APP2, b"ICC_PROFILE\0")
_XMP, _PHOTOSHOP = (_APP1, b"http://ns.adobe.com/xap/1.0/\0"), (_APP13, b"Photoshop 3.0\0")
_FURTHER_IMAGES = "further images (previews or a gain map)"
_CARRIED = (_JFIF, _EXIF, _ICC, _XMP, _PHOTOSHOP, (ADOBE, b"Adobe"), (_COMMENT, b""))
_NAMES = {
    (APP0, b"JFXX\0"): "a thumbnail",
    (_APP1, b"http://ns.adobe.com/xmp/extension/"): "extended XMP",
    (_APP2, b"MPF\0"): _FURTHER_IMAGES,
    (_APP2, b"urn:iso:std:iso:ts:21496"): _FURTHER_IMAGES,
    (_APP2, b"FPXR"): "FlashPix data",
    (_APP11, b"JP"): "JUMBF boxes (content credentials, perhaps)",
}
_JFIF_UNITS = {0: None, 1: INCH, 2: CENTIMETRE}
_MAX_SEGMENT, _MAX_DENSITY, _MAX_IMAGES = 65533, 65535, 64


def _segment_name(marker: int, payload: memoryview) -> str | None:
    start = bytes(payload[:64])
    if not (APP0 <= marker <= _LAST_APP) or not bytes(payload).strip(b"\0"):
        return None
    if any(marker == own and start.startswith(prefix) for own, prefix in _CARRIED):
        return None
    label = found[0].decode() if (found := re.match(rb"[ -~]{3,32}", start)) else ""
    known = (name for (own, prefix), name in _NAMES.items() if marker == own and start.startswith(prefix))
    return next(known, f"an APP{marker - APP0} segment" + f" ({label})" * bool(label))


def _trailer_names(trailer: bytes) -> list[str]:
    names = []
    for _ in range(_MAX_IMAGES):
        if not (image := trailer.lstrip(b"\0")).startswith(SIGNATURE):
            break
        names, trailer = [_FURTHER_IMAGES], bytes(segments_of(image)[-1][1])
    if re.search(rb"\0\0.ftyp(mp4|iso|qt  |avc1|3gp|M4V)", trailer, re.DOTALL):
        return [*names, "a motion photo's video"]
    return names + [f"{len(trailer):,} bytes after the picture"] * bool(trailer.strip(b"\0\xff\r\n"))


def read(segments: Segments) -> tuple[Metadata, list[str]]:
    """And the names of what it leaves out."""

    def starting(marker: int, prefix: bytes) -> list[bytes]:
        own = (each for found, each in segments if found == marker and each[: len(prefix)] == prefix)
        return [bytes(each[len(prefix) :]) for each in own]

    (jfif, *_), (block, *more_exif), (xmp, *more_xmp) = (starting(*kind) or [b""] for kind in (_JFIF, _EXIF, _XMP))
    icc, jfif = b"".join(part[2:] for part in sorted(starting(*_ICC))), jfif.ljust(9, b"\0")
    resolution = Resolution.of(int.from_bytes(jfif[3:5]), int.from_bytes(jfif[5:7]), _JFIF_UNITS.get(jfif[2]))
    (comments, binary), (iptc, others) = (
        comment_chunks(starting(_COMMENT, b"")),
        iptc_in(b"".join(starting(*_PHOTOSHOP))),
    )
    texts = resolution_chunks(resolution) + comments + iptc_chunks(iptc)

    left_out = [name for each in segments if (name := _segment_name(*each))] + binary + others
    left_out += ["a thumbnail"] * any(jfif[7:9]) + ["a second EXIF block"] * bool(more_exif)
    left_out += ["a second XMP packet"] * bool(more_xmp) + _trailer_names(bytes(segments[-1][1]))
    return Metadata(exif.orientation_of(block), icc, (), block, xmp, texts), left_out


def _segment(marker: int, prefix: bytes, payload: bytes) -> bytes:
    if len(prefix + payload) > _MAX_SEGMENT:
        raise TriptychError("its EXIF, XMP, IPTC or comment is too long for a JPEG", "write a PNG or a TIFF")
    return struct.pack(">BBH", 0xFF, marker, len(prefix + payload) + 2) + prefix + payload if payload else b""


def _jfif(resolution: Resolution | None) -> bytes:
    """After its identifier. It holds only whole numbers, so centimetres serve where they come nearer."""
    unit, densities = 0, [1, 1]
    if resolution:
        inches = resolution.per_inch
        metric = resolution.absolute and any(each % 1 for each in inches) and not resolution.across % 100
        unit, own = (2, (resolution.across / 100, resolution.down / 100)) if metric else (resolution.absolute, inches)
        densities = [min(max(round(each), 1), _MAX_DENSITY) for each in own]
    return struct.pack(">3B2H2x", 1, 1, unit, *densities)


def written(metadata: Metadata, icc: bytes) -> tuple[bytes, list[str]]:
    """The segments that start a file, and the names of what they leave out."""
    texts, block = Texts.of(metadata), exif.with_orientation(metadata.exif, metadata.orientation)
    block = write_tiff(exif.pinned(read_directory(block)).changed(texts.fields)) if texts.fields else block
    size = _MAX_SEGMENT - len(_ICC[1]) - 2
    if len(parts := [icc[start : start + size] for start in range(0, len(icc), size)]) > 255:
        raise TriptychError("its colour profile is too long for a JPEG", "write a PNG or a TIFF")
    iptc = struct.pack(">4sH2xI", b"8BIM", IPTC_RESOURCE, len(texts.iptc)) + texts.iptc + bytes(len(texts.iptc) % 2)
    segments = [
        _segment(*_JFIF, _jfif(Resolution.stated(metadata))),
        _segment(*_EXIF, block),
        _segment(*_XMP, metadata.xmp),
        *(_segment(*_ICC, bytes([index, len(parts)]) + part) for index, part in enumerate(parts, 1)),
        _segment(*_PHOTOSHOP, iptc if texts.iptc else b""),
        *(_segment(_COMMENT, b"", each) for each in texts.comments),
    ]
    return b"".join(segments), texts.left_out
