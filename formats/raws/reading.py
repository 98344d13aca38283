"""Reading raws, checking a DNG against the file that it stands for, and rendering raws."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base.errors import TriptychError, about
from ...base.limits import MAX_PIXELS
from ..container import Source, read_source
from ..tiff import Tag, read_directories
from .dng import dng_bytes
from .image import RawImage
from .meaning import Meaning

# The readers are imported when needed: decoding a sidecar should not wait for LibRaw and tifffile.

_BIG_TIFF_STARTS = (b"II+\0", b"MM\0+")


@dataclass(frozen=True)
class Original:
    """A raw file, and our reading of it."""

    data: bytes
    raw: RawImage
    #: What a camera's own file means to LibRaw; None for a DNG.
    by_libraw: Meaning | None

    def differences(self, rebuilt: RawImage) -> list[str]:
        """What the DNG of `rebuilt`, read back, does not say as this file does."""
        from .dng_meaning import meaning_of_dng

        meaning = self.by_libraw or meaning_of_dng(self.data, self.raw.samples)
        return meaning.differences(meaning_of_dng(dng_bytes(rebuilt, preview=False)))

    def render(self) -> np.ndarray:
        """LibRaw misreads some DNGs, so it gets them in the plain form that we write."""
        return render_raw(self.data if self.by_libraw else dng_bytes(self.raw, preview=False))


def libraw_knows(data: bytes) -> bool:
    from .libraw import has_frame

    return has_frame(data, 0)


def read_original(source: Source, max_pixels: int = MAX_PIXELS) -> Original:
    with about(source):
        data = read_source(source)
        if data.startswith(_BIG_TIFF_STARTS):
            raise TriptychError("it is a BigTIFF, which we cannot read as a raw", "convert it to an ordinary DNG first")
        chain = read_directories(data)
        if chain and Tag.DNG_VERSION in chain[0].fields:
            from .from_dng import read_dng

            return Original(data, read_dng(data, chain, max_pixels), None)
        from .from_camera import read_camera_raw

        return Original(data, *read_camera_raw(data, max_pixels))


def read_raw(source: Source, max_pixels: int = MAX_PIXELS) -> RawImage:
    return read_original(source, max_pixels).raw


def render_raw(source: Source, **options: Any) -> np.ndarray:
    """LibRaw's rendering as the sensor lies, in sRGB with the camera's white balance; `options` are rawpy's."""
    from .libraw import render

    with about(source):
        return render(read_source(source), **options)
