"""The guide: the picture that a sidecar belongs to, how it is recognised, and how a missing one is made."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ....base.errors import TriptychError, about
from ....base.limits import MAX_PIXELS
from ....formats.container import Container, Source, read_source
from ....formats.picture import Metadata, Picture
from ....formats.picture_files import PictureSource, identify, read_picture
from ....formats.pictures import jpeg
from ....formats.pictures.jpeg_damage import damage, overflows
from ....formats.pictures.jpeg_segments import SIGNATURE, coded_parts, is_cmyk
from ....formats.pictures.remarks import without_remarks
from ....formats.raws.dng import OUR_MARK
from ....formats.raws.reading import Original, read_original
from ....formats.tiff import Field, Tag, write_tiff
from ...common.blas_threads import side_by_side
from ...common.chunks import RAW_GUIDE

JPEG_QUALITY = 92
_HASH_BYTES = 6


def _hash(parts: Iterable[bytes | memoryview]) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.digest()[:_HASH_BYTES]


def _pixel_hash(pixels: np.ndarray) -> bytes:
    return _hash([b"%d %d" % pixels.shape[:2], pixels.data])


@dataclass(frozen=True)
class Guide:
    #: `uint8` RGB, as stored.
    pixels: np.ndarray
    exif: bytes
    #: The hash of the pixels, then that of a JPEG's coded data.
    hashes: bytes
    #: Its file, if it came from one.
    data: bytes = field(default=b"", repr=False)

    @cached_property
    def fault(self) -> str | None:
        """Why another machine may decode its file to other pixels. Only new sidecars are held to this."""
        kind = identify(self.data)
        if kind == "JPEG":
            is_out_of_range, fault = side_by_side(partial(overflows, self.data), partial(damage, self.data))
            return fault or ("the JPEG's coded data is corrupt" if is_out_of_range else None)
        if kind == "TIFF":
            from ....formats.pictures import tiff

            return (codec := tiff.lossy_codec(self.data)) and f"the TIFF has a lossy codec inside ({codec})"
        return None

    def check_lasting(self) -> None:
        if self.fault:
            cause = f"{self.fault}, so it may decode differently on another machine"
            raise TriptychError(cause, "pass an undamaged JPEG, a PNG or a lossless TIFF, or name a new .jpg to render")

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


def is_of_jpeg(sidecar: Container) -> bool:
    return len(sidecar.one(RAW_GUIDE)) > _HASH_BYTES


def quick_hash(data: bytes) -> bytes:
    """The end of a picture's `hashes`. For a JPEG it needs no decoding, so that a whole folder can be tried."""
    return _hash(coded_parts(data)) if data.startswith(SIGNATURE) else read_guide(data).hashes


def _is_cmyk(data: bytes, kind: str | None) -> bool:
    if kind == "TIFF":
        from ....formats.pictures import tiff

        return tiff.is_cmyk(data)
    return kind == "JPEG" and is_cmyk(data)


def read_guide(source: PictureSource | Guide, max_pixels: int = MAX_PIXELS) -> Guide:
    if isinstance(source, Guide):
        return source
    data = b""
    # What a reader leaves out stays in the guide's own file.
    with about(source), without_remarks():
        if not isinstance(source, Picture | np.ndarray):
            source = data = read_source(source)
        picture, kind = read_picture(source, max_pixels), identify(data)
        if data and (kind not in ("JPEG", "PNG", "TIFF") or _is_cmyk(data, kind)):
            cause = f"a {'CMYK' if _is_cmyk(data, kind) else kind} picture may not decode to the same pixels for ever"
            raise TriptychError(cause, "pass an RGB or grey JPEG, PNG or TIFF")
        scan = quick_hash(data) if kind == "JPEG" else b""
    pixels = np.ascontiguousarray(picture.rgb8())
    return Guide(pixels, picture.metadata.exif, _pixel_hash(pixels) + scan, data)


def read_guide_of(sidecar: Container, source: PictureSource | Guide, max_pixels: int) -> Guide:
    """The sidecar's own guide, for decoding; another picture is refused. Its `exif` may be left empty."""
    with about(source):
        if not isinstance(source, Guide | Picture | np.ndarray):
            source, stored = read_source(source), sidecar.one(RAW_GUIDE)
            if source.startswith(SIGNATURE) and quick_hash(source) == stored[_HASH_BYTES:]:
                pixels = jpeg.decode_quickly(source, max_pixels)
                if pixels is not None and _pixel_hash(pixels) == stored[:_HASH_BYTES]:
                    return Guide(pixels, b"", stored, source)
        guide = read_guide(source, max_pixels)
        guide.check(sidecar)
        return guide


def render_guide(original: Original, quality: int = JPEG_QUALITY) -> bytes:
    tags = original.raw.tags
    described = tags.described().changed({Tag.PROCESSING_SOFTWARE: Field.of_text(OUR_MARK)})
    described.children[Tag.EXIF] = [each.changed({}, [Tag.MAKER_NOTE]) for each in tags.children.get(Tag.EXIF, [])]
    metadata = Metadata(tags.integer(Tag.ORIENTATION, 1), exif=write_tiff(described))
    return jpeg.write(Picture(original.render(), metadata=metadata), quality, "4:2:0")


def render_jpeg(raw: Source, quality: int = JPEG_QUALITY, max_pixels: int = MAX_PIXELS) -> bytes:
    """LibRaw's rendering of a raw file, with the raw's orientation and EXIF."""
    with about(raw):
        return render_guide(read_original(raw, max_pixels), quality)
