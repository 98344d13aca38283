"""Reading pictures by their content, and writing them by their suffix."""

import dataclasses
import importlib
import io
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, TypeAlias

import numpy as np

from ..base.errors import TriptychError, TriptychWarning, check_range, errors_naming
from ..base.limits import MAX_PIXELS, check_metadata
from .container import Source, codec_of, command_for, open_source, read_source
from .picture import Picture
from .pictures import pnm
from .pictures.texts import with_resolution
from .tiff import PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW, Tag, byte_order, read_directories

if TYPE_CHECKING:
    from PIL.Image import Image

#: A picture, its pixels, a file's bytes or a path.
PictureSource = Picture | np.ndarray | Source
#: What the picture codecs take: also a Pillow image, or an open file.
AnyPictureSource: TypeAlias = "PictureSource | Image | bytearray | memoryview | BinaryIO"

#: Each format's reader in `pictures`. They are imported when needed: together they take half a second.
_READERS = {
    "PNG": "png.read",
    "JPEG": "jpeg.read",
    "TIFF": "tiff.read",
    "PNM": "pnm.read",
    "JPEG XL": "jpegxl.read",
    "WebP": "pillow.read_webp",
    "GIF": "pillow.read_gif",
    "BMP": "pillow.read_bmp",
    "AVIF": "pillow.read_avif",
    "HEIC": "heic.read",
}
#: How the files of each kind of picture may begin. Not every kind has a reader.
_SIGNATURES = {
    "PNG": (b"\x89PNG\r\n\x1a\n",),
    "JPEG": (b"\xff\xd8\xff",),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "JPEG XL": (b"\xff\x0a", b"\0\0\0\x0cJXL "),
    "GIF": (b"GIF87a", b"GIF89a"),
    "raw": (b"FUJIFILM", b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"\0MRM", b"FOVb", b"II\x1a\0\0\0HEAPCCDR"),
    "floating-point": (b"v/1\x01", b"#?RADIANCE", b"#?RGBE", b"PF\n", b"Pf\n"),
    "JPEG 2000": (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"),
    "Photoshop": (b"8BPS",),
}
_HEIC_BRANDS = (b"heic", b"heix", b"hevc", b"heim", b"heis", b"mif1", b"msf1")
_BMP_HEADER_SIZES = (12, 40, 52, 56, 64, 108, 124)
#: The TIFF compression codes of raws by Sony, Nikon, Kodak, Pentax, Samsung and Epson.
_RAW_COMPRESSIONS = (32767, 34713, 65000, 65535, 32769, 32770, 32772)
RAW_SUFFIXES = frozenset(
    ".3fr .arw .cr2 .cr3 .crw .dcr .dng .erf .fff .gpr .iiq .kdc .mef .mos .mrw .nef .nrw .orf .pef .raf .raw "  # noqa: SIM905
    ".rw2 .rwl .sr2 .srf .srw .x3f".split()
)
#: The function in `pictures` that writes each suffix. Those of the lossy formats take a quality.
_LOSSY_WRITERS = {
    ".jpg": "jpeg.write",
    ".jpeg": "jpeg.write",
    ".webp": "pillow_writers.write_webp",
    ".avif": "pillow_writers.write_avif",
    ".jxl": "jpegxl_writer.write",
}
_WRITERS = {".png": "png.write", ".tif": "tiff.write", ".tiff": "tiff.write", **_LOSSY_WRITERS}
_WRITERS |= dict.fromkeys((".pnm", ".pgm", ".ppm"), "pnm.write")
MIN_OUTPUT_QUALITY, MAX_OUTPUT_QUALITY = 1, 100
_PICTURE_SUFFIXES = frozenset({*_WRITERS, ".bmp", ".gif", ".pbm", ".heic", ".heif", ".hif"})
#: How much of a file `identify` needs.
_START_BYTES = 64
#: A TIFF file with more bytes than this for each pixel of its pages holds something else as well.
_MAX_TIFF_BYTES_PER_PIXEL = 16

# These libraries log what they mend or pass over, such as a PNG's interlacing; failures still raise.
for _library in ("imagecodecs", "tifffile"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


class RawError(TriptychError):
    """A camera raw was given for a picture."""


def identify(data: bytes) -> str | None:
    """Name the kind of picture, such as "PNG" or "raw", whose file begins with `data`. Return None if it is unknown.

    Some of the kinds that it names cannot be read.
    """
    if data[4:8] == b"ftyp":
        brands = data[8 : min(int.from_bytes(data[:4]), _START_BYTES)]
        if b"avif" in brands or b"avis" in brands:
            return "AVIF"
        if brands[:4] == b"crx ":
            return "raw"
        return "HEIC" if brands[:4] in _HEIC_BRANDS else None
    if data[:4] == b"RIFF" and data[8:12] == b"WEBP":
        return "WebP"
    if data[:2] == b"BM" and int.from_bytes(data[14:18], "little") in _BMP_HEADER_SIZES:
        return "BMP"
    if pnm.SIGNATURE.match(data):
        return "PNM"
    return next((kind for kind, starts in _SIGNATURES.items() if data.startswith(starts)), None)


def _identify_file(path: Path) -> str | None:
    """Name the kind of picture in the file at `path`, or return None if it is unknown or cannot be read."""
    try:
        with open_source(path) as stream:
            return identify(stream.read(_START_BYTES))
    except TriptychError:
        return None


def looks_like_picture(path: Path) -> bool:
    """Return whether the file's suffix or its first bytes are those of a picture or a raw.

    The suffix is enough, so that a damaged picture is reported and not passed over.
    """
    return path.suffix.lower() in _PICTURE_SUFFIXES | RAW_SUFFIXES or _identify_file(path) is not None


def looks_like_raw(path: Path) -> bool:
    """Return whether the file has a raw's suffix, and its first bytes do not show another kind of picture.

    A raw with another suffix is recognised only once it is read.
    """
    return path.suffix.lower() in RAW_SUFFIXES and _identify_file(path) in (None, "raw", "TIFF")


def _is_raw(data: bytes, kind: str | None) -> bool:
    """Return whether the file `data` is a camera raw. `kind` is what `identify` made of its first bytes.

    Most raws are TIFFs whose first page is a thumbnail, and a few have no header at all.
    """
    if kind not in ("TIFF", None):
        return kind == "raw"
    pages = [page for main in read_directories(data) for page in main.with_sub_directories()]
    is_cr2 = byte_order(data) and data[8:10] == b"CR"
    if is_cr2:
        return True
    for page in pages:
        sensor_data = page.integer(Tag.PHOTOMETRIC) in (PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW)
        if sensor_data or Tag.DNG_VERSION in page.fields or page.integer(Tag.COMPRESSION) in _RAW_COMPRESSIONS:
            return True
    # Phase One, Leaf and early Canons keep the sensor's data where no TIFF directory points.
    pixels = sum(page.integer(Tag.WIDTH) * page.integer(Tag.HEIGHT) for page in pages)
    names_a_camera = pages and pages[0].text(Tag.MAKE)
    is_larger_than_its_pages = len(data) > _MAX_TIFF_BYTES_PER_PIXEL * pixels
    if kind is None or (names_a_camera and is_larger_than_its_pages):
        from .raws.reading import libraw_recognises

        return libraw_recognises(data)
    return False


def _import_function(path: str) -> Callable[..., Any]:
    """Import and return the reader or writer that `path` names, as "module.function" within `pictures`."""
    module, name = path.split(".")
    return getattr(importlib.import_module(f".pictures.{module}", __package__), name)


def _choose_reader(data: bytes) -> tuple[str, Callable[[bytes, int], Picture]]:
    """Return the name of the format of the file `data`, and the function that reads it, or raise `TriptychError`."""
    if codec := codec_of(data):
        raise TriptychError(f"it is already coded, by {codec}", f"decode it with `{command_for(codec)}`")
    kind = identify(data)
    if _is_raw(data, kind):
        raise RawError("it is a camera raw", "use `rawmeta pack` or `rawmeta encode`, or develop it first")
    if kind is None:
        raise TriptychError("it is not a picture that we can read", f"pass one of {', '.join(_READERS)}")
    if kind not in _READERS:
        raise TriptychError(f"it is a {kind} picture, which we cannot read", "convert it to PNG or an integer TIFF")
    return kind, _import_function(_READERS[kind])


def _file_bytes(source: Any) -> bytes:
    """Return the bytes of the file `source`: a path, anything like bytes, or an open file from where it stands."""
    if isinstance(source, str | os.PathLike):
        return read_source(source)
    data = source.read() if hasattr(source, "read") and not isinstance(source, io.TextIOBase) else source
    if not isinstance(data, bytes | bytearray | memoryview):
        cause = f"a {type(source).__name__} is not a picture"
        raise TriptychError(cause, "pass a path, bytes, a file opened as binary, an array or a Pillow image")
    return bytes(data)


def read_picture(source: AnyPictureSource, max_pixels: int = MAX_PIXELS) -> Picture:
    """Return the picture in `source`: a file as a path, bytes or open, an array, a Pillow image, or a `Picture`.

    A file's format is told by its content. One that claims more than `max_pixels` is refused before it is decoded.
    """
    if isinstance(source, Picture | np.ndarray):
        return source if isinstance(source, Picture) else Picture.of(source)
    pillow = sys.modules.get("PIL.Image")  # Whoever has an image has imported that.
    if pillow and isinstance(source, pillow.Image):
        return _import_function("pillow_images.to_picture")(source, max_pixels)
    with errors_naming(source):
        data = _file_bytes(source)
        kind, read = _choose_reader(data)
        try:
            picture = read(data, max_pixels)
        except (TriptychError, TriptychWarning, MemoryError):
            raise
        except Exception as error:  # Every library has its own ways to say that a file is broken.
            raise TriptychError(f"this {kind} file cannot be decoded ({error})", "check that it is whole") from error
        check_metadata(picture.metadata.size)
        return dataclasses.replace(picture, metadata=with_resolution(picture.metadata))


def check_suffix(suffix: str, quality: int | None = None) -> None:
    """Raise `TriptychError` unless pictures can be written to files with this suffix, at any given `quality`."""
    if suffix.lower() not in _WRITERS:
        remedy = "end the name with .png, .tif, .pnm, .jpg, .webp, .avif or .jxl"
        raise TriptychError(f"pictures cannot be written as {suffix!r}", remedy)
    if quality is None:
        return
    if suffix.lower() not in _LOSSY_WRITERS:
        remedy = "give no output quality, or end the name with .jpg, .webp, .avif or .jxl"
        raise TriptychError(f"a {suffix} file is lossless, and has no quality", remedy)
    check_range("the output quality", quality, MIN_OUTPUT_QUALITY, MAX_OUTPUT_QUALITY)


def picture_bytes(picture: Picture, suffix: str = ".png", *, quality: int | None = None) -> bytes:
    """Return the bytes of a file that holds `picture`, in the format that `suffix` names.

    `quality`, from 1 to 100, is for JPEG, WebP, AVIF and JPEG XL, each on its own scale. The default is 95. At 100,
    WebP and JPEG XL are lossless.
    If the format cannot hold something that affects display, this raises `TriptychError`. A warning lists any other
    metadata that is not stored.
    """
    check_suffix(suffix, quality)
    write = _import_function(_WRITERS[suffix.lower()])
    return write(picture) if quality is None else write(picture, round(quality))
