"""The guide: the picture that a sidecar belongs to, how it is recognised, and how a missing one is made."""

import hashlib
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ....formats.container import Container, Source, read_source
from ....formats.errors import TriptychError, about
from ....formats.limits import MAX_PIXELS
from ....formats.picture import Metadata, Picture
from ....formats.picture_files import PictureSource, identify, read_picture
from ....formats.pictures import jpeg
from ....formats.raws.reading import read_raw, render_raw
from ....formats.tiff import Tag, write_tiff
from ...common.chunks import RAW_GUIDE

JPEG_QUALITY = 92
_HASH_BYTES = 6


def _hash(parts: Iterable[bytes | memoryview]) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.digest()[:_HASH_BYTES]


@dataclass(frozen=True)
class Guide:
    #: `uint8` RGB, as stored.
    pixels: np.ndarray
    exif: bytes
    #: The hash of the pixels, then that of a JPEG's coded data.
    hashes: bytes

    def _agrees(self, sidecar: Container) -> tuple[bool, bool]:
        stored = sidecar.one(RAW_GUIDE)
        pixels, scan = slice(_HASH_BYTES), slice(_HASH_BYTES, None)
        return stored[pixels] == self.hashes[pixels], bool(stored[scan]) and stored[scan] == self.hashes[scan]

    def owns(self, sidecar: Container) -> bool:
        return any(self._agrees(sidecar))

    def check(self, sidecar: Container) -> None:
        same_pixels, same_scan = self._agrees(sidecar)
        if same_scan and not same_pixels:
            cause = "the JPEG is unchanged, but this JPEG library decodes it differently"
            raise TriptychError(cause, "install Pillow's own wheel, which has libjpeg-turbo")
        if not same_pixels:
            cause = "it is not the picture that the sidecar was made with, or has been turned, cropped or saved again"
            raise TriptychError(cause, "pass the original JPEG")


def is_guide_of(data: bytes, sidecar: Container) -> bool:
    """Whether a JPEG is the sidecar's, by its coded data alone: quick enough to try a whole folder."""
    return data.startswith(jpeg.SIGNATURE) and _hash(jpeg.coded_parts(data)) == sidecar.one(RAW_GUIDE)[_HASH_BYTES:]


def read_guide(source: PictureSource | Guide, max_pixels: int = MAX_PIXELS) -> Guide:
    if isinstance(source, Guide):
        return source
    scan = b""
    # What a reader leaves out stays in the guide's own file, so its warnings do not apply.
    with about(source), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if not isinstance(source, Picture | np.ndarray):
            source = read_source(source)
        picture = read_picture(source, max_pixels)
        if isinstance(source, bytes):
            kind = "CMYK" if any("CMYK" in str(each.message) for each in caught) else identify(source)
            if kind not in ("JPEG", "PNG", "TIFF"):
                cause = f"a {kind} picture may not decode to the same pixels for ever"
                raise TriptychError(cause, "pass an RGB or grey JPEG, PNG or TIFF")
            scan = _hash(jpeg.coded_parts(source)) if kind == "JPEG" else b""
    pixels = np.ascontiguousarray(picture.rgb8())
    return Guide(pixels, picture.metadata.exif, _hash([b"%d %d" % pixels.shape[:2], pixels.data]) + scan)


def render_jpeg(raw: Source, quality: int = JPEG_QUALITY, max_pixels: int = MAX_PIXELS) -> bytes:
    """LibRaw's rendering of a raw file, with the raw's orientation and EXIF."""
    tags = read_raw(raw, max_pixels).tags
    metadata = Metadata(tags.integer(Tag.ORIENTATION, 1), exif=write_tiff(tags.described()))
    return jpeg.write(Picture(render_raw(raw), metadata=metadata), quality, "4:2:0")
