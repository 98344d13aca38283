"""The Pillow plug-in."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
from PIL import Image, ImageFile

from ...base.errors import TriptychError, warn
from ...formats.container import MAGIC
from ...formats.picture import to_8_bits
from .common import CODECS, Outline, decode, encode

_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_DEEP_GREY = "I;16"
#: What becomes one of those without a change of colour.
_CONVERTED = {"1": "L", "P": "RGB", "PA": "RGBA", "La": "LA", "RGBa": "RGBA", "RGBX": "RGB", "YCbCr": "RGB"}
_DECODER = "triptych"
#: The limit on pixels is Pillow's own.
_NO_LIMIT = 1 << 62


@contextmanager
def _as_os_errors() -> Iterator[None]:
    """Those are what Pillow's users catch."""
    try:
        yield
    except TriptychError as error:
        raise OSError(str(error)) from error


class _File(ImageFile.ImageFile):
    def _open(self) -> None:
        assert self.fp is not None and self.format is not None
        start, codec = self.fp.tell(), self.format.lower()
        with _as_os_errors():
            outline = Outline.read(self.fp, codec, _NO_LIMIT)  # type: ignore[arg-type]
        self._size = outline.header.width, outline.header.height
        self._mode = _DEEP_GREY if (outline.header.bits, outline.bands) == (16, 1) else _MODES[outline.bands]
        self.info.update(outline.info())
        self.tile = [ImageFile._Tile(_DECODER, (0, 0, *self.size), start, (codec,))]


class SlicImageFile(_File):
    format, format_description = "SLIC", "Triptych's slic"


class SmoeImageFile(_File):
    format, format_description = "SMOE", "Triptych's smoe"


class _Decoder(ImageFile.PyDecoder):
    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        assert self.fd is not None
        with _as_os_errors():
            pixels = decode(self.args[0], self.fd.read(), max_pixels=_NO_LIMIT)
        if pixels.itemsize > 1 and self.mode != _DEEP_GREY:
            warn("Pillow holds only 8 of the picture's 16 bits; imageio gives all")
            pixels = to_8_bits(pixels)
        self.set_as_raw(pixels.astype(pixels.dtype.newbyteorder("<"), copy=False).tobytes())
        return -1, 0


def _pixels(image: Image.Image, codec: str) -> np.ndarray:
    mode = _CONVERTED.get(image.mode, image.mode)
    if mode.startswith(_DEEP_GREY):
        return np.asarray(image)
    if mode not in _MODES.values():
        raise OSError(f"cannot write mode {image.mode} as {codec.upper()}")
    return np.asarray(image.convert(mode.removesuffix("A") + "A" * image.has_transparency_data))


def _save(codec: str, image: Image.Image, stream: IO[bytes], name: str | bytes | os.PathLike[str]) -> None:
    """The image's own profile, EXIF, XMP, resolution and comment are kept, unless a keyword replaces them."""
    own = {key: image.info[key] for key in ("icc_profile", "exif", "xmp", "dpi", "comment") if key in image.info}
    with _as_os_errors():
        stream.write(encode(codec, _pixels(image, codec), own | image.encoderinfo))


def _accepts(codec: str, start: bytes) -> bool:
    return start.startswith(MAGIC[codec])


def register() -> None:
    Image.register_decoder(_DECODER, _Decoder)
    for codec, kind in zip(CODECS, (SlicImageFile, SmoeImageFile), strict=True):
        Image.register_open(codec.upper(), kind, partial(_accepts, codec))
        Image.register_save(codec.upper(), partial(_save, codec))
        Image.register_extension(codec.upper(), f".{codec}")
    # Some of Pillow's formats have no magic, and would each read a part of the file first.
    Image.ID.sort(key=lambda name: name.lower() not in CODECS)
