"""TIFF pictures: tifffile reads the pixels, and `tiff_tags` carries the tags."""

import dataclasses
import io
import re
import zlib
from typing import Any

import numpy as np
import tifffile

from ...base.errors import TriptychError
from ...base.limits import check_pixels
from ..picture import Metadata, Picture, to_8_bits, to_full_range
from ..tiff import Tag, picture_fields, read_directory_at, shorts, write_tiff
from . import tiff_tags
from .colour_space import light_level_names, profile_of
from .common import cmyk_to_srgb, float_error, refuse_if_lost, unpremultiply
from .reader_warnings import warn_left_out

#: The photometric interpretations that we read, and how many colour samples each has in a pixel.
_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_COLOUR_SAMPLES = {_WHITE_IS_ZERO: 1, _BLACK_IS_ZERO: 1, _PALETTE: 1, _RGB: 3, _YCBCR: 3, _CMYK: 4}
#: The kinds of extra sample.
_UNSPECIFIED, _PREMULTIPLIED, _STRAIGHT_ALPHA = 0, 1, 2
_JPEG_COMPRESSIONS = (6, 7)
#: None, CCITT, LZW, Deflate, PackBits, LZMA, Zstandard and PNG.
_LOSSLESS_COMPRESSIONS = (1, 2, 3, 4, 5, 8, 32946, 32773, 34925, 34926, 50000, 34933)
_DEFLATE = 8
_HORIZONTAL_PREDICTOR = 2
_INTERLEAVED = 1
_CMYK_INKS = 1
_INK_SET_TAG = 332
_EXTRA_SAMPLES_TAG = 338
_MAX_SAMPLES_PER_PIXEL = 8
_MAX_PAGES = 64
_STRIP_BYTES = 1 << 20


def _several_pages_error() -> TriptychError:
    """Return the error for a TIFF that holds more than one picture."""
    return TriptychError("it has several pages", "save the page that you want as a picture")


def _main_page(file: Any) -> Any:
    """Return the one page of tifffile's open `file` that is not a reduced copy, or else its first page."""
    pages = [page for _, page in zip(range(_MAX_PAGES), file.pages, strict=False) if not page.is_reduced]
    if len(pages) > 1:
        raise _several_pages_error()
    return pages[0] if pages else file.pages.first


def _check_readable(page: Any, max_pixels: int) -> None:
    """Raise `TriptychError` unless we can decode tifffile's `page` to a `Picture` of at most `max_pixels`."""
    check_pixels(page.imagewidth, page.imagelength, max_pixels)
    if page.is_tiled:
        check_pixels(page.tilewidth, page.tilelength, max_pixels)
    if page.dtype is None or page.dtype.kind in "fc":
        raise float_error()
    if page.dtype.kind == "i" or page.dtype.itemsize > 2 or not isinstance(page.bitspersample, int):
        raise TriptychError("its samples are signed, uneven or over 16 bits", "convert it to 16 bits")
    colours = _COLOUR_SAMPLES.get(page.photometric, _MAX_SAMPLES_PER_PIXEL + 1)
    if not colours <= page.samplesperpixel <= _MAX_SAMPLES_PER_PIXEL or page.imagedepth != 1:
        kind = getattr(page.photometric, "name", page.photometric)
        raise TriptychError(f"its colour model is {kind}, with {page.samplesperpixel} samples", "convert it to RGB")
    if page.photometric == _CMYK and page.tags.valueof(_INK_SET_TAG, _CMYK_INKS) != _CMYK_INKS:
        raise TriptychError("its inks are not CMYK", "convert it to RGB")
    # Only libjpeg turns YCbCr into RGB for us, and only if it is given the three together.
    has_only_interleaved_colour = page.planarconfig == _INTERLEAVED and page.samplesperpixel == colours
    is_one_jpeg = page.compression in _JPEG_COMPRESSIONS and has_only_interleaved_colour
    if page.photometric == _YCBCR and not is_one_jpeg:
        raise TriptychError("its colour model is YCBCR, and not as one JPEG", "convert it to RGB")
    if page.is_imagej and re.search(r"^images=(?!1$)", page.description, re.MULTILINE):
        raise _several_pages_error()


def _metadata(data: bytes, page: Any) -> Metadata:
    """Return the metadata of tifffile's `page` in the TIFF file `data`, and warn of what is not stored."""
    file = page.parent
    main = read_directory_at(data, page.offset, file.byteorder, file.is_bigtiff)
    metadata, left_out = tiff_tags.read(main, keep_description=not page.is_shaped)
    if page.subifds or page.index or file.pages.is_multipage:
        left_out.append("its smaller copies")
    warn_left_out(left_out)
    return metadata


def _palette(colormap: np.ndarray) -> np.ndarray:
    """Convert a TIFF colour map (3, entries) to a palette (entries, 3), of 8 bits unless it needs 16.

    Some writers put 8-bit values where 16 belong, or in the high byte alone.
    """
    if colormap.max() < 256:
        return colormap.T.astype(np.uint8)
    if not (colormap % 256).any():
        return (colormap.T >> 8).astype(np.uint8)
    return colormap.T if (colormap % 257).any() else to_8_bits(colormap.T)


def _find_alpha(extra: np.ndarray, kinds: list[int]) -> tuple[np.ndarray, bool]:
    """Return the alpha channel among a TIFF's `extra` samples (height, width, n), and whether it is premultiplied.

    `kinds` are the values of the ExtraSamples tag; with none, the first sample is taken for alpha. The result is
    (height, width, 1), or (height, width, 0) if there is no alpha. A warning tells of any other channels.
    """
    kinds = kinds[: extra.shape[2]] or [_STRAIGHT_ALPHA]
    index = next((index for index, kind in enumerate(kinds) if kind != _UNSPECIFIED), None)
    alpha = extra[..., :0] if index is None else extra[..., index : index + 1]
    if extra.shape[2] > alpha.shape[2]:
        warn_left_out(["channels that are neither colour nor alpha"])
    return alpha, index is not None and kinds[index] == _PREMULTIPLIED


def is_cmyk(data: bytes) -> bool:
    """Return whether the picture in the TIFF file `data` is CMYK."""
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        return _main_page(file).photometric == _CMYK


def lossy_codec(data: bytes) -> str | None:
    """Return the name of the compression in the TIFF file `data`, or None if it is one that is always lossless."""
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        compression = _main_page(file).compression
    return None if compression in _LOSSLESS_COMPRESSIONS else str(getattr(compression, "name", compression))


def read(data: bytes, max_pixels: int) -> Picture:
    """Decode the TIFF file `data` with its metadata, refusing a picture of over `max_pixels`. CMYK becomes sRGB."""
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = _main_page(file)
        _check_readable(page, max_pixels)
        metadata = _metadata(data, page)
        # (planes, depth, height, width, samples), of which either the first or the last is one.
        stored = np.moveaxis(page.asarray(squeeze=False, maxworkers=1)[:, 0], 0, 2)
        stored = stored.reshape(page.imagelength, page.imagewidth, -1)
        colours = _COLOUR_SAMPLES[page.photometric]
        peak = (1 << page.bitspersample) - 1
        colour = to_full_range(stored[..., :colours], peak)
        if page.photometric == _PALETTE:
            colour = _palette(page.colormap)[stored[..., 0].astype(np.intp)]
        photometric = page.photometric
        extra_kinds = [int(kind) for kind in page.extrasamples]

    alpha, premultiplied = _find_alpha(to_full_range(stored[..., colours:], peak), extra_kinds)
    if alpha.itemsize < colour.itemsize:
        alpha = alpha * np.uint16(257)  # From 8 bits to 16, for a palette that needs them.
    if premultiplied and photometric != _PALETTE:
        colour = unpremultiply(colour, alpha)
    if photometric == _WHITE_IS_ZERO:
        colour = np.iinfo(colour.dtype).max - colour
    if photometric == _CMYK:
        colour = cmyk_to_srgb(to_8_bits(colour), metadata.icc)
        metadata = dataclasses.replace(metadata, icc=b"")
    return Picture.of(np.concatenate([colour, alpha if colour.itemsize > 1 else to_8_bits(alpha)], 2), metadata)


def write(picture: Picture) -> bytes:
    """Return `picture` as a TIFF file with its metadata, compressed by Deflate."""
    icc = profile_of(picture.metadata, picture.channels)
    refuse_if_lost("TIFF", colour_space=icc is None)
    main, left_out = tiff_tags.write(picture.metadata, icc or b"")
    warn_left_out(left_out + light_level_names(picture.metadata), "TIFF")

    samples = picture.interleaved().reshape(picture.height, picture.width, -1)
    rows = max(1, _STRIP_BYTES // samples[0].nbytes)
    differences = np.diff(samples, axis=1, prepend=samples.dtype.type(0)).astype(f"{main.order}u{samples.itemsize}")
    strips = [zlib.compress(differences[top : top + rows].tobytes(), 2) for top in range(0, picture.height, rows)]
    photometric = _RGB if picture.channels == 3 else _BLACK_IS_ZERO
    fields = picture_fields(samples.shape, picture.bits, photometric, _DEFLATE, rows)
    fields[Tag.PREDICTOR] = shorts(_HORIZONTAL_PREDICTOR)
    if picture.alpha is not None:
        fields[_EXTRA_SAMPLES_TAG] = shorts(_STRAIGHT_ALPHA)
    return write_tiff(main.changed(fields), strips)
