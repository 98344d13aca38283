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
from ..picture import Metadata, Picture, stretch, to_8_bits
from ..tiff import Tag, picture_fields, read_directory_at, shorts, write_tiff
from . import tiff_tags
from .colour_space import light_level_names, profile_of
from .common import check_held, cmyk_to_srgb, float_error, unpremultiplied
from .remarks import name_left_out

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_COLOUR_SAMPLES = {_WHITE_IS_ZERO: 1, _BLACK_IS_ZERO: 1, _PALETTE: 1, _RGB: 3, _YCBCR: 3, _CMYK: 4}
_PREMULTIPLIED, _STRAIGHT_ALPHA = 1, 2
_JPEG_COMPRESSIONS = (6, 7)
#: None, CCITT, LZW, Deflate, PackBits, LZMA, Zstandard and PNG.
_LOSSLESS_COMPRESSIONS = (1, 2, 3, 4, 5, 8, 32946, 32773, 34925, 34926, 50000, 34933)
_DEFLATE, _DIFFERENCES, _INK_SET, _EXTRA_SAMPLES = 8, 2, 332, 338
_MAX_SAMPLES = 8
_MAX_PAGES = 64
_STRIP_BYTES = 1 << 20


def _several_pages() -> TriptychError:
    return TriptychError("it has several pages", "save the page that you want as a picture")


def _main_page(file: Any) -> Any:
    pages = [page for _, page in zip(range(_MAX_PAGES), file.pages, strict=False) if not page.is_reduced]
    if len(pages) > 1:
        raise _several_pages()
    return pages[0] if pages else file.pages.first


def _check(page: Any, max_pixels: int) -> None:
    check_pixels(page.imagewidth, page.imagelength, max_pixels)
    if page.is_tiled:
        check_pixels(page.tilewidth, page.tilelength, max_pixels)
    if page.dtype is None or page.dtype.kind in "fc":
        raise float_error()
    if page.dtype.kind == "i" or page.dtype.itemsize > 2 or not isinstance(page.bitspersample, int):
        raise TriptychError("its samples are signed, uneven or over 16 bits", "convert it to 16 bits")
    colours = _COLOUR_SAMPLES.get(page.photometric, _MAX_SAMPLES + 1)
    if not colours <= page.samplesperpixel <= _MAX_SAMPLES or page.imagedepth != 1:
        kind = getattr(page.photometric, "name", page.photometric)
        raise TriptychError(f"its colour model is {kind}, with {page.samplesperpixel} samples", "convert it to RGB")
    if page.photometric == _CMYK and page.tags.valueof(_INK_SET, 1) != 1:
        raise TriptychError("its inks are not CMYK", "convert it to RGB")
    # Only libjpeg turns YCbCr into RGB for us, and only if it is given the three together.
    is_turned = page.compression in _JPEG_COMPRESSIONS and page.planarconfig == 1 and page.samplesperpixel == colours
    if page.photometric == _YCBCR and not is_turned:
        raise TriptychError("its colour model is YCBCR, and not as one JPEG", "convert it to RGB")
    if page.is_imagej and re.search(r"^images=(?!1$)", page.description, re.MULTILINE):
        raise _several_pages()


def _metadata(data: bytes, page: Any) -> Metadata:
    file = page.parent
    main = read_directory_at(data, page.offset, file.byteorder, file.is_bigtiff)
    metadata, left_out = tiff_tags.read(main, has_own_description=not page.is_shaped)
    name_left_out(left_out + ["its smaller copies"] * bool(page.subifds or page.index or file.pages.is_multipage))
    return metadata


def _palette(colormap: np.ndarray) -> np.ndarray:
    """(entries, 3), in 8 bits unless it needs 16. Some writers put 8-bit values where 16 belong."""
    if colormap.max() < 256:
        return colormap.T.astype(np.uint8)
    if not (colormap % 256).any():
        return (colormap.T >> 8).astype(np.uint8)
    return colormap.T if (colormap % 257).any() else to_8_bits(colormap.T)


def _alpha(extra: np.ndarray, kinds: list[int]) -> tuple[np.ndarray, bool]:
    """(height, width, 0 or 1), and whether the colour is multiplied by it. A file that names no kind means alpha."""
    places = [place for place, kind in enumerate(kinds[: extra.shape[2]] or [_STRAIGHT_ALPHA]) if kind]
    alpha = extra[..., places[0] : places[0] + 1] if places else extra[..., :0]
    name_left_out(["channels that are neither colour nor alpha"] * (extra.shape[2] > alpha.shape[2]))
    return alpha, bool(places and kinds) and kinds[places[0]] == _PREMULTIPLIED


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
            colour = _palette(page.colormap)[stored[..., 0].astype(np.intp)]
        photometric, kinds = page.photometric, [int(kind) for kind in page.extrasamples]

    alpha, premultiplied = _alpha(stretch(stored[..., count:], peak), kinds)
    alpha = alpha * np.uint16(257) if alpha.itemsize < colour.itemsize else alpha
    if premultiplied and photometric != _PALETTE:
        colour = unpremultiplied(colour, alpha)
    if photometric == _WHITE_IS_ZERO:
        colour = np.iinfo(colour.dtype).max - colour
    if photometric == _CMYK:
        colour = cmyk_to_srgb(to_8_bits(colour), metadata.icc)
        metadata = dataclasses.replace(metadata, icc=b"")
    return Picture.of(np.concatenate([colour, alpha if colour.itemsize > 1 else to_8_bits(alpha)], 2), metadata)


def write(picture: Picture) -> bytes:
    icc = profile_of(picture.metadata, picture.channels)
    check_held("TIFF", colour_space=icc is None)
    main, left_out = tiff_tags.written(picture.metadata, icc or b"")
    name_left_out(left_out + light_level_names(picture.metadata), "TIFF")

    samples = picture.interleaved().reshape(picture.height, picture.width, -1)
    rows = max(1, _STRIP_BYTES // samples[0].nbytes)
    differences = np.diff(samples, axis=1, prepend=samples.dtype.type(0)).astype(f"{main.order}u{samples.itemsize}")
    strips = [zlib.compress(differences[top : top + rows].tobytes(), 2) for top in range(0, picture.height, rows)]
    photometric = _RGB if picture.channels == 3 else _BLACK_IS_ZERO
    fields = picture_fields(samples.shape, picture.bits, photometric, _DEFLATE, rows)
    fields[Tag.PREDICTOR] = shorts(_DIFFERENCES)
    if picture.alpha is not None:
        fields[_EXTRA_SAMPLES] = shorts(_STRAIGHT_ALPHA)
    return write_tiff(main.changed(fields), strips)
