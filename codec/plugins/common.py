"""What both plug-ins do: look at a file without decoding it, and pass Pillow's keywords to and from `Metadata`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from ...base.limits import MAX_PIXELS
from ...formats import exif
from ...formats.container import Header, peek
from ...formats.picture import Metadata, Picture
from ...formats.pictures.colour_space import profile_of
from ...formats.pictures.texts import INCH, Resolution, Texts, comment_chunks, resolution_chunks, with_resolution
from ..common import picture_chunks
from ..common.picture_chunks import ALPHA, FUNCTIONS, METADATA_KINDS, function_of

CODECS = tuple(FUNCTIONS)
_SHARED_OPTIONS = ("quality", "bpp", "effort", "strip", "checkpoint", "device")
_OPTIONS = {"slic": (*_SHARED_OPTIONS, "psnr", "tune"), "smoe": (*_SHARED_OPTIONS, "profile")}


@dataclass(frozen=True)
class Outline:
    """All of a picture but its pixels."""

    header: Header
    has_alpha: bool
    metadata: Metadata

    @classmethod
    def read(cls, stream: BinaryIO, codec: str, max_pixels: int = MAX_PIXELS) -> "Outline":
        container = peek(stream, codec, METADATA_KINDS, max_pixels)
        picture_chunks.check_still(container)
        picture_chunks.sample_type(container.header)
        return cls(container.header, bool(container.all(ALPHA)), picture_chunks.read_metadata(container))

    @property
    def bands(self) -> int:
        return self.header.channels + self.has_alpha

    def info(self) -> dict[str, Any]:
        """Under the names that Pillow's own plug-ins use."""
        metadata, resolution = self.metadata, Resolution.stated(self.metadata)
        block = exif.with_orientation(metadata.exif, metadata.orientation)
        found = {
            "icc_profile": profile_of(metadata, self.header.channels),
            "exif": block and exif.JPEG_PREFIX + block,
            "xmp": metadata.xmp,
            "dpi": resolution and resolution.absolute and resolution.per_inch,
            "comment": b"\n".join(Texts.of(metadata).comments),
        }
        return {name: value for name, value in found.items() if value}


def _as_bytes(value: Any) -> bytes:
    """Of text, bytes, an `Image.Exif` or None."""
    if isinstance(value, str):
        return value.encode()
    return value.tobytes() if hasattr(value, "tobytes") else bytes(value or b"")


def _metadata(given: Mapping[str, Any]) -> Metadata:
    block, icc, xmp, comment = (_as_bytes(given.get(name)) for name in ("exif", "icc_profile", "xmp", "comment"))
    across, down = given.get("dpi") or (0, 0)
    resolution = Resolution.of(float(across), float(down), INCH)
    block, texts = exif.bare(block), resolution_chunks(resolution) + comment_chunks([comment])[0]
    return with_resolution(Metadata(exif.orientation_of(block), icc, (), block, xmp, texts))


def encode(codec: str, pixels: np.ndarray, given: Mapping[str, Any]) -> bytes:
    """Of the keywords, it takes the encoder's and those of `Outline.info`. As in Pillow, others are passed over."""
    options = {name: given[name] for name in _OPTIONS[codec] if given.get(name) is not None}
    return function_of(codec, decoding=False)(Picture.of(pixels, _metadata(given)), **options)


def decode(codec: str, data: bytes, **options: Any) -> np.ndarray:
    """With alpha as a last channel, if there is any."""
    return function_of(codec, decoding=True)(data, **options).interleaved()
