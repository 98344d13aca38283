"""Reading raws, checking a DNG against the file that it stands for, and rendering raws."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.errors import TriptychError, errors_naming
from ...base.limits import MAX_PIXELS
from ..container import Source, read_source
from ..tiff import Tag, read_directories
from .dng import dng_bytes
from .image import RawImage
from .meaning import Meaning

# The readers are imported when needed: decoding a sidecar should not wait for LibRaw and tifffile.

_BIG_TIFF_SIGNATURES = (b"II+\0", b"MM\0+")


@dataclass(frozen=True)
class SourceRaw:
    """The bytes of a raw file, together with what we read from them."""

    data: bytes
    raw: RawImage
    #: What a camera's own file means to LibRaw; None for a DNG.
    libraw_meaning: Meaning | None

    def differences(self, rebuilt: RawImage) -> list[str]:
        """Write `rebuilt` as a DNG, read that back, and name each fact in which it differs from this file.

        The facts are those on which a rendering depends, such as "white level" and "colour pattern".
        """
        from .dng_meaning import meaning_of_dng

        expected = self.libraw_meaning or meaning_of_dng(self.data, self.raw.samples)
        return expected.differences(meaning_of_dng(dng_bytes(rebuilt, preview=False)))

    def render(self) -> np.ndarray:
        """Render this raw with LibRaw, as `uint8` sRGB (height, width, 3) that is not rotated.

        LibRaw misreads some DNGs, so it gets a DNG in the plain form that we write.
        """
        return render_raw(self.data if self.libraw_meaning else dng_bytes(self.raw, preview=False))


def libraw_recognises(data: bytes) -> bool:
    """Tell whether LibRaw takes the file `data` for a raw. Its samples are not decoded."""
    from .libraw import has_frame

    return has_frame(data, 0)


def read_source_raw(source: Source, max_pixels: int = MAX_PIXELS) -> SourceRaw:
    """Read a DNG or a camera's raw from a path or bytes, and keep the file, so that a rebuilt DNG can be checked.

    A picture of more than `max_pixels` is refused.
    """
    with errors_naming(source):
        data = read_source(source)
        if data.startswith(_BIG_TIFF_SIGNATURES):
            raise TriptychError("it is a BigTIFF, which we cannot read as a raw", "convert it to an ordinary DNG first")
        main_directories = read_directories(data)
        if main_directories and Tag.DNG_VERSION in main_directories[0].fields:
            from .from_dng import read_dng

            return SourceRaw(data, read_dng(data, main_directories, max_pixels), None)
        from .from_camera import read_camera_raw

        raw, libraw_meaning = read_camera_raw(data, max_pixels)
        return SourceRaw(data, raw, libraw_meaning)


def read_raw(source: Source, max_pixels: int = MAX_PIXELS) -> RawImage:
    """Read a DNG or a camera's raw from a path or bytes. A picture of more than `max_pixels` is refused."""
    return read_source_raw(source, max_pixels).raw


def render_raw(source: Source, **options: Any) -> np.ndarray:
    """Render a raw from a path or bytes with LibRaw: sRGB (height, width, 3), in the camera's white balance.

    The picture is not rotated. `options` are passed to rawpy's `postprocess`.
    """
    from .libraw import render

    with errors_naming(source):
        return render(read_source(source), **options)
