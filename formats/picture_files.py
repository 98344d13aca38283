"""Reading pictures by their content, and writing them by their suffix."""

import dataclasses
import importlib
import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..base.errors import TriptychError, TriptychWarning, about
from ..base.limits import MAX_PIXELS, check_metadata
from .container import Source, codec_of, open_source, opener_of, read_source
from .picture import Picture
from .pictures import pnm
from .pictures.texts import with_resolution
from .tiff import PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW, Tag, byte_order, read_directories

#: What the codecs take: a picture, its pixels, a file's bytes or a path.
PictureSource = Picture | np.ndarray | Source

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
#: Sony, Nikon, Kodak, Pentax, Samsung and Epson.
_RAW_COMPRESSIONS = (32767, 34713, 65000, 65535, 32769, 32770, 32772)
RAW_SUFFIXES = frozenset(
    ".3fr .arw .cr2 .cr3 .crw .dcr .dng .erf .fff .gpr .iiq .kdc .mef .mos .mrw .nef .nrw .orf .pef .raf .raw "  # noqa: SIM905
    ".rw2 .rwl .sr2 .srf .srw .x3f".split()
)
_WRITERS = {".png": "png", ".tif": "tiff", ".tiff": "tiff", ".jpg": "jpeg", ".jpeg": "jpeg"}
_WRITERS |= dict.fromkeys((".pnm", ".pgm", ".ppm"), "pnm")
_PICTURE_SUFFIXES = frozenset({*_WRITERS, ".webp", ".avif", ".jxl", ".bmp", ".gif", ".pbm", ".heic", ".heif", ".hif"})
_START_BYTES = 64

# These libraries log what they mend or pass over, such as a PNG's interlacing; failures still raise.
for _library in ("imagecodecs", "tifffile"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


class RawError(TriptychError):
    """A camera raw was given for a picture."""


def identify(data: bytes) -> str | None:
    """The kind of picture that starts so, whether or not we can read it."""
    if data[4:8] == b"ftyp":
        brands = data[8 : min(int.from_bytes(data[:4]), _START_BYTES)]
        if b"avif" in brands or b"avis" in brands:
            return "AVIF"
        return "raw" if brands[:4] == b"crx " else "HEIC" if brands[:4] in _HEIC_BRANDS else None
    if data[:4] == b"RIFF" and data[8:12] == b"WEBP":
        return "WebP"
    if data[:2] == b"BM" and int.from_bytes(data[14:18], "little") in _BMP_HEADER_SIZES:
        return "BMP"
    if pnm.SIGNATURE.match(data):
        return "PNM"
    return next((kind for kind, starts in _SIGNATURES.items() if data.startswith(starts)), None)


def _kind_at(path: Path) -> str | None:
    try:
        with open_source(path) as stream:
            return identify(stream.read(_START_BYTES))
    except TriptychError:
        return None


def looks_like_picture(path: Path) -> bool:
    """By content, or else by name, so that a damaged picture is reported and not passed over."""
    return path.suffix.lower() in _PICTURE_SUFFIXES | RAW_SUFFIXES or _kind_at(path) is not None


def looks_like_raw(path: Path) -> bool:
    """By name, unless its start shows a picture. A raw of another name is known only once it is read."""
    return path.suffix.lower() in RAW_SUFFIXES and _kind_at(path) in (None, "raw", "TIFF")


def _is_raw(data: bytes, kind: str | None) -> bool:
    """Most raws are TIFFs whose first page is a thumbnail; a few have no header at all."""
    if kind not in ("TIFF", None):
        return kind == "raw"
    pages = [each for main in read_directories(data) for each in main.with_sub_directories()]
    if byte_order(data) and data[8:10] == b"CR":
        return True
    for page in pages:
        sensor_data = page.integer(Tag.PHOTOMETRIC) in (PHOTOMETRIC_CFA, PHOTOMETRIC_LINEAR_RAW)
        if sensor_data or Tag.DNG_VERSION in page.fields or page.integer(Tag.COMPRESSION) in _RAW_COMPRESSIONS:
            return True
    # Phase One, Leaf and early Canons keep the sensor's data where no TIFF directory points.
    pointed_at = sum(page.integer(Tag.WIDTH) * page.integer(Tag.HEIGHT) for page in pages) * 16
    if kind is None or (pages and pages[0].text(Tag.MAKE) and len(data) > pointed_at):
        from .raws.reading import libraw_knows

        return libraw_knows(data)
    return False


def _reader(data: bytes) -> tuple[str, Callable[[bytes, int], Picture]]:
    if codec := codec_of(data):
        raise TriptychError(f"it is already coded, by {codec}", f"decode it with `{opener_of(codec)}`")
    kind = identify(data)
    if _is_raw(data, kind):
        raise RawError("it is a camera raw", "use `rawmeta pack` or `rawmeta encode`, or develop it first")
    if kind is None:
        raise TriptychError("it is not a picture that we can read", f"pass one of {', '.join(_READERS)}")
    if kind not in _READERS:
        raise TriptychError(f"it is a {kind} picture, which we cannot read", "convert it to PNG or an integer TIFF")
    module, name = _READERS[kind].split(".")
    return kind, getattr(importlib.import_module(f".pictures.{module}", __package__), name)


def read_picture(source: PictureSource, max_pixels: int = MAX_PIXELS) -> Picture:
    if isinstance(source, Picture | np.ndarray):
        return source if isinstance(source, Picture) else Picture.of(source)
    with about(source):
        data = read_source(source)
        kind, read = _reader(data)
        try:
            picture = read(data, max_pixels)
        except (TriptychError, TriptychWarning, MemoryError):
            raise
        except Exception as error:  # Every library has its own ways to say that a file is broken.
            raise TriptychError(f"this {kind} file cannot be decoded ({error})", "check that it is whole") from error
        check_metadata(picture.metadata.size)
        return dataclasses.replace(picture, metadata=with_resolution(picture.metadata))


def check_suffix(suffix: str) -> None:
    if suffix.lower() not in _WRITERS:
        raise TriptychError(f"pictures cannot be written as {suffix!r}", "end the name with .png, .tif, .pnm or .jpg")


def picture_bytes(picture: Picture, suffix: str = ".png") -> bytes:
    """The picture as a file. What affects display is kept or refused; anything else that is lost is named."""
    check_suffix(suffix)
    return importlib.import_module(f".pictures.{_WRITERS[suffix.lower()]}", __package__).write(picture)
