"""TIFF pictures: tifffile reads the pixels, and `formats.tiff` carries the tags."""

import dataclasses
import io
import zlib
from typing import Any

import numpy as np
import tifffile

from .. import exif
from ..errors import TriptychError, warn
from ..limits import check_pixels
from ..picture import Metadata, Picture, stretch, to_8_bits
from ..tiff import Directory, Field, Tag, Type, picture_fields, read_directory, shorts, write_tiff
from .common import cmyk_to_srgb, float_error, unpremultiplied
from .remarks import remarks_wanted

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_COLOUR_SAMPLES = {_WHITE_IS_ZERO: 1, _BLACK_IS_ZERO: 1, _PALETTE: 1, _RGB: 3, _YCBCR: 3, _CMYK: 4}
_PREMULTIPLIED, _STRAIGHT_ALPHA = 1, 2
_JPEG_COMPRESSIONS = (6, 7)
#: None, CCITT, LZW, Deflate, PackBits, LZMA, Zstandard and PNG.
_LOSSLESS_COMPRESSIONS = (1, 2, 3, 4, 5, 8, 32946, 32773, 34925, 34926, 50000, 34933)
_DEFLATE, _DIFFERENCES, _EXTRA_SAMPLES = 8, 2, 338
_LEFT_OUT = {33723: "IPTC records", 37724: "Photoshop layers", 34735: "GeoTIFF keys"}
_MAX_SAMPLES = 8
_MAX_PAGES = 64
_STRIP_BYTES = 1 << 20
#: Tags that nearly every writer adds; alone, they are no reason to make an EXIF block.
_ROUTINE_TAGS = {282, 283, 296, Tag.SOFTWARE}


def _main_page(file: Any) -> Any:
    pages = [page for _, page in zip(range(_MAX_PAGES), file.pages, strict=False) if not page.is_reduced]
    if len(pages) > 1:
        raise TriptychError("it has several pages", "save the page that you want as a picture")
    return pages[0] if pages else file.pages.first


def _check(page: Any, max_pixels: int) -> None:
    check_pixels(page.imagewidth, page.imagelength, max_pixels)
    if page.is_tiled:
        check_pixels(page.tilewidth, page.tilelength, max_pixels)
    if page.dtype is None or page.dtype.kind in "fc":
        raise float_error()
    if page.dtype.kind == "i" or page.dtype.itemsize > 2 or not isinstance(page.bitspersample, int):
        raise TriptychError("its samples are signed, uneven or over 16 bits", "convert it to 16 bits")
    known = page.photometric in _COLOUR_SAMPLES and page.samplesperpixel <= _MAX_SAMPLES and page.imagedepth == 1
    if not known or (page.photometric == _YCBCR and page.compression not in _JPEG_COMPRESSIONS):
        kind = getattr(page.photometric, "name", page.photometric)
        raise TriptychError(f"its colour model is {kind}, with {page.samplesperpixel} samples", "convert it to RGB")


def _metadata(data: bytes, page: Any) -> Metadata:
    def tag(code: int) -> bytes:
        value = page.tags.valueof(code, b"")
        return value.encode() if isinstance(value, str) else bytes(value)

    orientation = int(page.tags.valueof(Tag.ORIENTATION, 1))
    orientation = orientation if 1 <= orientation <= 8 else 1
    described, block = read_directory(data).described(), b""
    if page.is_shaped:  # tifffile's own note of the array's shape
        described.fields.pop(270, None)
    if described.children or described.fields.keys() - _ROUTINE_TAGS:
        block = exif.with_orientation(write_tiff(described), orientation)
    left_out = [name for code, name in _LEFT_OUT.items() if code in page.tags]
    left_out += ["the EXIF of a BigTIFF"] * (page.parent.is_bigtiff and Tag.EXIF in page.tags)
    if left_out and remarks_wanted():
        warn(f"left out: {', '.join(left_out)}")
    return Metadata(orientation, tag(Tag.ICC), exif=block, xmp=tag(Tag.XMP))


def is_cmyk(data: bytes) -> bool:
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        return _main_page(file).photometric == _CMYK


def lossy_codec(data: bytes) -> str | None:
    """The name of the codec inside, unless it is one that is always lossless."""
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        compression = _main_page(file).compression
    return None if compression in _LOSSLESS_COMPRESSIONS else str(getattr(compression, "name", compression))


def read(data: bytes, max_pixels: int) -> Picture:
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = _main_page(file)
        _check(page, max_pixels)
        metadata = _metadata(data, page)
        # (planes, depth, height, width, samples), of which either the first or the last is one.
        stored = np.moveaxis(page.asarray(squeeze=False, maxworkers=1)[:, 0], 0, 2)
        stored = stored.reshape(page.imagelength, page.imagewidth, -1)
        count, peak = _COLOUR_SAMPLES[page.photometric], (1 << page.bitspersample) - 1
        colour = stretch(stored[..., :count], peak)
        if page.photometric == _PALETTE:
            colour = to_8_bits(page.colormap).T[stored[..., 0].astype(np.intp)]
        kinds = [int(kind) for kind in page.extrasamples]
        photometric = page.photometric

    alpha = stretch(stored[..., count:][..., :1], peak)
    if stored.shape[2] > count + 1 or kinds[:1] == [0]:
        if remarks_wanted():
            warn("left out: channels that are neither colour nor alpha")
        alpha = alpha if kinds[:1] != [0] else alpha[..., :0]
    if photometric == _WHITE_IS_ZERO:
        colour = np.iinfo(colour.dtype).max - colour
    if kinds[:1] == [_PREMULTIPLIED]:
        colour = unpremultiplied(colour, alpha)
    if photometric == _CMYK:
        colour = cmyk_to_srgb(to_8_bits(colour), metadata.icc)
        metadata = dataclasses.replace(metadata, icc=b"")
    return Picture.of(np.concatenate([colour, alpha if colour.itemsize > 1 else to_8_bits(alpha)], 2), metadata)


def write(picture: Picture) -> bytes:
    metadata = picture.metadata
    samples = picture.interleaved().reshape(picture.height, picture.width, -1)
    rows = max(1, _STRIP_BYTES // samples[0].nbytes)
    differences = np.diff(samples, axis=1, prepend=samples.dtype.type(0)).astype(samples.dtype.newbyteorder("<"))
    strips = [zlib.compress(differences[top : top + rows].tobytes(), 2) for top in range(0, picture.height, rows)]

    described = exif.in_order(read_directory(metadata.exif).described(), "<")
    fields = {282: Field.of(Type.RATIONAL, [72]), 283: Field.of(Type.RATIONAL, [72])} | described.fields
    fields |= picture_fields(
        samples.shape, picture.bits, _RGB if picture.channels == 3 else _BLACK_IS_ZERO, _DEFLATE, rows
    )
    fields |= {Tag.PREDICTOR: shorts(_DIFFERENCES), Tag.ORIENTATION: shorts(metadata.orientation)}
    if picture.alpha is not None:
        fields[_EXTRA_SAMPLES] = shorts(_STRAIGHT_ALPHA)
    if metadata.icc:
        fields[Tag.ICC] = Field(Type.UNDEFINED, metadata.icc)
    if metadata.xmp:
        fields[Tag.XMP] = Field(Type.BYTE, metadata.xmp)
    return write_tiff(Directory(fields, described.children), strips)
