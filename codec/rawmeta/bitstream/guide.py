"""The guide: reading it, recognising it by the hashes in a sidecar, and rendering one for a raw that has none."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ....base.errors import TriptychError, errors_naming
from ....base.limits import MAX_PIXELS
from ....formats.container import Container, Source, read_source
from ....formats.jpeg_markers import SIGNATURE
from ....formats.picture import Metadata, Picture
from ....formats.picture_files import PictureSource, identify, read_picture
from ....formats.pictures import jpeg
from ....formats.pictures.jpeg_damage import find_damage, idct_overflows
from ....formats.pictures.jpeg_segments import coded_parts, is_cmyk
from ....formats.pictures.reader_warnings import without_reader_warnings
from ....formats.raws.dng import SOFTWARE_NAME
from ....formats.raws.reading import SourceRaw, read_source_raw
from ....formats.tiff import Field, Tag, write_tiff
from ...common.blas_threads import run_both
from ...common.chunks import RAW_GUIDE

#: The default quality of a guide that is rendered from its raw.
JPEG_QUALITY = 92
_HASH_BYTES = 6
#: The two parts of a guide's hashes: the hash of its pixels, and, only for a JPEG, the hash of its coded data.
_PIXEL_HASH = slice(_HASH_BYTES)
_JPEG_HASH = slice(_HASH_BYTES, None)
#: The file formats that decode to the same pixels on every machine.
_GUIDE_FORMATS = ("JPEG", "PNG", "TIFF")


def _short_hash(parts: Iterable[bytes | memoryview]) -> bytes:
    """Return the first six bytes of the SHA-256 of `parts`, joined."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.digest()[:_HASH_BYTES]


def _pixel_hash(pixels: np.ndarray) -> bytes:
    """Hash the height, the width and the bytes of a guide's contiguous RGB `pixels`."""
    return _short_hash([b"%d %d" % pixels.shape[:2], pixels.data])


@dataclass(frozen=True)
class Guide:
    """A decoded guide, with the hashes by which a sidecar names it."""

    #: `uint8` (rows, columns, 3), as the file stores them: its orientation and colour profile are not applied.
    pixels: np.ndarray
    exif: bytes
    #: The hash of the pixels and, for a JPEG, then the hash of its coded data. A sidecar stores these bytes.
    hashes: bytes
    #: The bytes of its file, if it came from one.
    data: bytes = field(default=b"", repr=False)

    @cached_property
    def fault(self) -> str | None:
        """The reason why another machine might decode the guide's file to other pixels, or None if there is none."""
        file_format = identify(self.data)
        if file_format == "JPEG":
            is_out_of_range, fault = run_both(partial(idct_overflows, self.data), partial(find_damage, self.data))
            return fault or ("the JPEG's coded data is corrupt" if is_out_of_range else None)
        if file_format == "TIFF":
            from ....formats.pictures import tiff

            codec = tiff.lossy_codec(self.data)
            return f"the TIFF has a lossy codec inside ({codec})" if codec else None
        return None

    def check_reproducible(self) -> None:
        """Raise an error if another machine might decode the guide differently. Only encoders check this."""
        if self.fault:
            cause = f"{self.fault}, so it may decode differently on another machine"
            raise TriptychError(cause, "pass an undamaged JPEG, a PNG or a lossless TIFF, or name a new .jpg to render")

    def _has_pixels_of(self, sidecar: Container) -> bool:
        """Say whether this guide has the same pixels as the one that `sidecar` was made with."""
        return sidecar.one(RAW_GUIDE)[_PIXEL_HASH] == self.hashes[_PIXEL_HASH]

    def _has_jpeg_data_of(self, sidecar: Container) -> bool:
        """Say whether `sidecar` was made with a JPEG that has the same coded data as this guide."""
        return has_jpeg_guide(sidecar) and sidecar.one(RAW_GUIDE)[_JPEG_HASH] == self.hashes[_JPEG_HASH]

    def is_guide_of(self, sidecar: Container) -> bool:
        """Say whether `sidecar` was made with this guide, judged by its pixels or by a JPEG's coded data."""
        return self._has_pixels_of(sidecar) or self._has_jpeg_data_of(sidecar)

    def check_decodes(self, sidecar: Container) -> None:
        """Raise an error that gives the likely cause, unless this guide has the pixels that `sidecar` needs."""
        if self._has_pixels_of(sidecar):
            return
        if self._has_jpeg_data_of(sidecar):
            cause = "the JPEG is unchanged, but this JPEG library decodes it differently"
            raise TriptychError(cause, "install Pillow's own wheel, which has libjpeg-turbo")
        cause = "it is not the picture that the sidecar was made with, or has been turned, cropped or saved again"
        raise TriptychError(cause, "pass the original JPEG")


def has_jpeg_guide(sidecar: Container) -> bool:
    """Say whether the guide that `sidecar` was made with is a JPEG file."""
    return len(sidecar.one(RAW_GUIDE)) > _HASH_BYTES


def quick_hash(data: bytes) -> bytes:
    """Hash the picture file `data`, to give the last six bytes of the hashes that a sidecar would store for it.

    For a JPEG this is the hash of its coded data, which needs no decoding, so a whole folder can be searched quickly.
    """
    return _short_hash(coded_parts(data)) if data.startswith(SIGNATURE) else read_guide(data).hashes


def _is_cmyk(data: bytes, file_format: str | None) -> bool:
    """Say whether the picture file `data`, whose format has the name `file_format`, is a CMYK JPEG or TIFF."""
    if file_format == "TIFF":
        from ....formats.pictures import tiff

        return tiff.is_cmyk(data)
    return file_format == "JPEG" and is_cmyk(data)


def _check_format(data: bytes, file_format: str | None) -> None:
    """Refuse the picture file `data` as a guide, unless it is an RGB or grey JPEG, PNG or TIFF."""
    is_cmyk_file = _is_cmyk(data, file_format)
    if is_cmyk_file or file_format not in _GUIDE_FORMATS:
        cause = f"a {'CMYK' if is_cmyk_file else file_format} picture may not decode to the same pixels for ever"
        raise TriptychError(cause, "pass an RGB or grey JPEG, PNG or TIFF")


def read_guide(source: PictureSource | Guide, max_pixels: int = MAX_PIXELS) -> Guide:
    """Decode and hash a guide from a path, a file's bytes, a picture or an array. A `Guide` is returned as it is.

    A picture with more than `max_pixels` pixels is refused.
    """
    if isinstance(source, Guide):
        return source
    data = b""
    # Warnings about metadata that is not read would mislead: it stays in the guide's own file.
    with errors_naming(source), without_reader_warnings():
        if not isinstance(source, Picture | np.ndarray):
            data = read_source(source)
            source = data
        picture = read_picture(source, max_pixels)
        file_format = identify(data)
        if data:
            _check_format(data, file_format)
        jpeg_hash = quick_hash(data) if file_format == "JPEG" else b""
    pixels = np.ascontiguousarray(picture.rgb8())
    return Guide(pixels, picture.metadata.exif, _pixel_hash(pixels) + jpeg_hash, data)


def _read_known_jpeg(data: bytes, hashes: bytes, max_pixels: int) -> Guide | None:
    """Decode the file `data` by the fast path, without its EXIF, if it is the JPEG that has a sidecar's `hashes`.

    Returns None if it is another file, or if the fast path fails or gives other pixels.
    """
    if not data.startswith(SIGNATURE) or quick_hash(data) != hashes[_JPEG_HASH]:
        return None
    pixels = jpeg.decode_quickly(data, max_pixels)
    if pixels is None or _pixel_hash(pixels) != hashes[_PIXEL_HASH]:
        return None
    return Guide(pixels, b"", hashes, data)


def read_guide_of(sidecar: Container, source: PictureSource | Guide, max_pixels: int) -> Guide:
    """Read the guide that decodes `sidecar` from `source`, and refuse any other picture.

    `source` is a path, a file's bytes, a picture, an array or a `Guide`. The result's `exif` may be left empty.
    """
    with errors_naming(source):
        if not isinstance(source, Guide | Picture | np.ndarray):
            source = read_source(source)
            known = _read_known_jpeg(source, sidecar.one(RAW_GUIDE), max_pixels)
            if known is not None:
                return known
        guide = read_guide(source, max_pixels)
        guide.check_decodes(sidecar)
        return guide


def render_guide(original: SourceRaw, quality: int = JPEG_QUALITY) -> bytes:
    """Render an opened raw with LibRaw, and return it as a JPEG file of `quality` that can serve as its guide.

    The JPEG has the raw's orientation and EXIF, without the maker's note, and a mark that says Triptych made it.
    """
    tags = original.raw.tags
    exif_tags = tags.descriptive_part().changed({Tag.PROCESSING_SOFTWARE: Field.of_text(SOFTWARE_NAME)})
    exif_tags.children[Tag.EXIF] = [child.changed({}, [Tag.MAKER_NOTE]) for child in tags.children.get(Tag.EXIF, [])]
    metadata = Metadata(tags.integer(Tag.ORIENTATION, 1), exif=write_tiff(exif_tags))
    return jpeg.write(Picture(original.render(), metadata=metadata), quality, "4:2:0")


def render_jpeg(raw: Source, quality: int = JPEG_QUALITY, max_pixels: int = MAX_PIXELS) -> bytes:
    """Render a raw file with LibRaw, and return a JPEG file of `quality` with the raw's orientation and EXIF.

    `raw` is a path or the file's bytes. A raw with more than `max_pixels` pixels is refused.
    """
    with errors_naming(raw):
        return render_guide(read_source_raw(raw, max_pixels), quality)
