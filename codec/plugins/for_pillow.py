"""The Pillow plug-in, which opens and saves slic and smoe pictures."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, BinaryIO, cast

import numpy as np
from PIL import Image, ImageFile

from ...base.errors import TriptychError, warn
from ...formats.container import MAGIC
from ...formats.picture import to_8_bits
from .common import CODECS, METADATA_KEYWORDS, PictureInfo, decode, encode

_MODE_BY_BANDS = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_GREY_16_BIT = "I;16"
#: The modes that can be converted to one of those without a change of colour.
_CONVERSIONS = {"1": "L", "P": "RGB", "PA": "RGBA", "La": "LA", "RGBa": "RGBA", "RGBX": "RGB", "YCbCr": "RGB"}
_DECODER_NAME = "triptych"
#: Pillow has a limit on pixels of its own, so ours is switched off.
_NO_PIXEL_LIMIT = 1 << 62
#: What a decoder returns to Pillow when it has finished without an error.
_FINISHED = (-1, 0)


@contextmanager
def _as_os_errors() -> Iterator[None]:
    """Turn a `TriptychError` within the block into an `OSError`, which is what Pillow's users catch."""
    try:
        yield
    except TriptychError as error:
        raise OSError(str(error)) from error


class _TriptychImageFile(ImageFile.ImageFile):
    """An opened picture. A subclass names the codec in `format`."""

    def _open(self) -> None:
        """Read the size, mode and metadata from the file's header, and tell Pillow how to decode the pixels later."""
        stream = cast(BinaryIO, self.fp)
        start = stream.tell()
        codec = str(self.format).lower()
        with _as_os_errors():
            info = PictureInfo.read(stream, codec, _NO_PIXEL_LIMIT)
        self._size = info.header.width, info.header.height
        is_grey_16_bit = info.header.bits == 16 and info.bands == 1
        self._mode = _GREY_16_BIT if is_grey_16_bit else _MODE_BY_BANDS[info.bands]
        self.info.update(info.pillow_metadata())
        self.tile = [ImageFile._Tile(_DECODER_NAME, (0, 0, *self.size), start, (codec,))]


class SlicImageFile(_TriptychImageFile):
    format = "SLIC"
    format_description = "Triptych's slic"


class SmoeImageFile(_TriptychImageFile):
    format = "SMOE"
    format_description = "Triptych's smoe"


class _Decoder(ImageFile.PyDecoder):
    """Decodes the pixels when Pillow first needs them. Its one argument is the codec's name."""

    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        """Read the whole file, decode it into Pillow's image, and report the end. Pillow's `buffer` is not used."""
        codec = self.args[0]
        with _as_os_errors():
            pixels = decode(codec, cast(BinaryIO, self.fd).read(), max_pixels=_NO_PIXEL_LIMIT)
        if pixels.itemsize > 1 and self.mode != _GREY_16_BIT:
            warn("Pillow holds only 8 of the picture's 16 bits; imageio gives all")
            pixels = to_8_bits(pixels)
        self.set_as_raw(pixels.astype(pixels.dtype.newbyteorder("<"), copy=False).tobytes())
        return _FINISHED


def _to_array(image: Image.Image, codec: str) -> np.ndarray:
    """Return the pixels of `image` as grey or RGB, with alpha if it has any transparency.

    A mode that would need a change of colour, such as CMYK, raises an `OSError` that names `codec`.
    """
    mode = _CONVERSIONS.get(image.mode, image.mode)
    if mode.startswith(_GREY_16_BIT):
        return np.asarray(image)
    if mode not in _MODE_BY_BANDS.values():
        raise OSError(f"cannot write mode {image.mode} as {codec.upper()}")
    opaque_mode = mode.removesuffix("A")
    return np.asarray(image.convert(opaque_mode + "A" if image.has_transparency_data else opaque_mode))


def _save(codec: str, image: Image.Image, stream: IO[bytes], name: str | bytes | os.PathLike[str]) -> None:
    """Encode `image` with `codec` and write it to `stream`, for `Image.save`. The file's `name` is not used.

    The image's profile, EXIF, XMP, resolution and comment are stored, unless a keyword of `save` replaces them.
    """
    metadata = {keyword: image.info[keyword] for keyword in METADATA_KEYWORDS if keyword in image.info}
    with _as_os_errors():
        stream.write(encode(codec, _to_array(image, codec), metadata | image.encoderinfo))


def _has_magic(codec: str, first_bytes: bytes) -> bool:
    """Say whether a file that starts with `first_bytes` is one of `codec`'s."""
    return first_bytes.startswith(MAGIC[codec])


def register() -> None:
    """Add both formats to Pillow's tables, and have it try them before its own."""
    Image.register_decoder(_DECODER_NAME, _Decoder)
    for codec, file_class in zip(CODECS, (SlicImageFile, SmoeImageFile), strict=True):
        Image.register_open(codec.upper(), file_class, partial(_has_magic, codec))
        Image.register_save(codec.upper(), partial(_save, codec))
        Image.register_extension(codec.upper(), f".{codec}")
    # Some of Pillow's formats have no magic, and would each read a part of the file first.
    Image.ID.sort(key=lambda name: name.lower() not in CODECS)
