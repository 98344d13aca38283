"""The Pillow plug-in, which opens and saves slic and smoe pictures."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, BinaryIO, cast

from PIL import Image, ImageFile

from ...base.errors import TriptychError, warn
from ...formats.container import MAGIC, read_container
from ...formats.picture import to_8_bits
from ...formats.pictures.pillow_images import GREY_16_BIT, METADATA_KEYWORDS, MODE_BY_BANDS, to_array
from ..common.resizing import scale_shape
from .common import CODECS, PictureInfo, decode, encode

_DECODER_NAME = "triptych"
#: Pillow has a limit on pixels of its own, so ours is switched off.
_NO_PIXEL_LIMIT = 1 << 62
#: What a decoder returns to Pillow when it has finished without an error.
_FINISHED = (-1, 0)
#: The factors by which `draft` may reduce a picture, as for JPEG.
_DRAFT_FACTORS = (8, 4, 2)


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
        self._mode = GREY_16_BIT if is_grey_16_bit else MODE_BY_BANDS[info.bands]
        self.info.update(info.pillow_metadata())
        self.tile = [ImageFile._Tile(_DECODER_NAME, (0, 0, *self.size), start, (codec, 1.0))]

    def load_seek(self, pos: int) -> None:
        """Go to the offset `pos` in the file. That this exists tells `ImageFile.Parser` to wait for the whole file."""
        cast(BinaryIO, self.fp).seek(pos)

    def verify(self) -> None:
        """Read the whole file and check its structure and checksum, without decoding it. Damage raises `OSError`."""
        try:
            if self.tile:
                self.load_seek(self.tile[0].offset)
                with _as_os_errors():
                    read_container(cast(BinaryIO, self.fp).read(), str(self.format).lower(), _NO_PIXEL_LIMIT)
        finally:
            super().verify()


class SlicImageFile(_TriptychImageFile):
    format = "SLIC"
    format_description = "Triptych's slic"

    def draft(self, mode: str | None, size: tuple[int, int] | None) -> tuple[str, tuple[int, int, float, float]] | None:
        """Have the picture decoded at a half, a quarter or an eighth of its size, if it then still covers `size`.

        `Image.thumbnail` calls this. The result is the mode, which does not change, and the box that the picture now
        covers. It is None if nothing changes, as on a second call or once the pixels are loaded.
        """
        if size is None or not self.tile or self.tile[0].args != ("slic", 1.0):
            return None
        fitting = (
            factor for factor in _DRAFT_FACTORS if factor * size[0] <= self.width and factor * size[1] <= self.height
        )
        scale = 1 / next(fitting, 1)
        if scale == 1:
            return None
        height, width = scale_shape((self.height, self.width), scale)
        self._size = width, height
        self.tile = [self.tile[0]._replace(extents=(0, 0, width, height), args=("slic", scale))]
        return self.mode, (0, 0, width, height)


class SmoeImageFile(_TriptychImageFile):
    format = "SMOE"
    format_description = "Triptych's smoe"


class _Decoder(ImageFile.PyDecoder):
    """Decodes the pixels when Pillow first needs them. Its arguments are the codec's name and the scale."""

    _pulls_fd = True

    def decode(self, buffer: Any) -> tuple[int, int]:
        """Read the whole file, decode it into Pillow's image, and report the end. Pillow's `buffer` is not used."""
        codec, scale = self.args
        with _as_os_errors():
            pixels = decode(codec, cast(BinaryIO, self.fd).read(), scale=scale, max_pixels=_NO_PIXEL_LIMIT)
        if pixels.itemsize > 1 and self.mode != GREY_16_BIT:
            warn("Pillow holds only 8 of the picture's 16 bits; imageio gives all")
            pixels = to_8_bits(pixels)
        self.set_as_raw(pixels.astype(pixels.dtype.newbyteorder("<"), copy=False).tobytes())
        return _FINISHED


def _save(codec: str, image: Image.Image, stream: IO[bytes], name: str | bytes | os.PathLike[str]) -> None:
    """Encode `image` with `codec` and write it to `stream`, for `Image.save`. The file's `name` is not used.

    The image's profile, EXIF, XMP, resolution and comment are stored, unless a keyword of `save` replaces them.
    """
    pixels = to_array(image)
    if pixels is None:
        raise OSError(f"cannot write mode {image.mode} as {codec.upper()}")
    metadata = {keyword: image.info[keyword] for keyword in METADATA_KEYWORDS if keyword in image.info}
    with _as_os_errors():
        stream.write(encode(codec, pixels, metadata | image.encoderinfo))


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
