"""What both plug-ins do: describe a file without decoding it, and convert Pillow's keywords to and from `Metadata`."""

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
from ..common.picture_chunks import ALPHA, FUNCTIONS, METADATA_KINDS, codec_function

CODECS = tuple(FUNCTIONS)
#: The names under which Pillow's own plug-ins give and take metadata.
METADATA_KEYWORDS = ("icc_profile", "exif", "xmp", "dpi", "comment")
_SHARED_OPTIONS = ("quality", "bpp", "effort", "strip", "checkpoint", "device")
_ENCODER_OPTIONS = {"slic": (*_SHARED_OPTIONS, "psnr", "tune"), "smoe": (*_SHARED_OPTIONS, "profile")}


@dataclass(frozen=True)
class PictureInfo:
    """All that a coded file says of its picture, but for the pixels."""

    header: Header
    has_alpha: bool
    metadata: Metadata

    @classmethod
    def read(cls, stream: BinaryIO, codec: str, max_pixels: int = MAX_PIXELS) -> "PictureInfo":
        """Read the header and metadata of a `codec` file from `stream`, skipping the coded pixels.

        A video, a bit depth that the codecs lack, or a picture of over `max_pixels` raises `TriptychError`.
        """
        container = peek(stream, codec, METADATA_KINDS, max_pixels)
        picture_chunks.check_still(container)
        picture_chunks.sample_type(container.header)
        return cls(container.header, bool(container.all(ALPHA)), picture_chunks.read_metadata(container))

    @property
    def bands(self) -> int:
        """The number of channels, with alpha if there is any."""
        return self.header.channels + 1 if self.has_alpha else self.header.channels

    def pillow_metadata(self) -> dict[str, Any]:
        """Return the metadata that the file has, under the names that Pillow uses in `Image.info`."""
        metadata = self.metadata
        resolution = Resolution.of_metadata(metadata)
        exif_block = exif.with_orientation(metadata.exif, metadata.orientation)
        entries = {
            "icc_profile": profile_of(metadata, self.header.channels),
            "exif": exif.JPEG_PREFIX + exif_block if exif_block else None,
            "xmp": metadata.xmp,
            "dpi": resolution.per_inch if resolution and resolution.absolute else None,
            "comment": b"\n".join(Texts.of(metadata).comments),
        }
        return {name: value for name, value in entries.items() if value}


def _as_bytes(value: Any) -> bytes:
    """Convert a metadata `value` to bytes. It may be text, bytes, an `Image.Exif`, or None for no bytes."""
    if isinstance(value, str):
        return value.encode()
    return value.tobytes() if hasattr(value, "tobytes") else bytes(value or b"")


def _metadata_from_keywords(keywords: Mapping[str, Any]) -> Metadata:
    """Build a picture's `Metadata` from those of Pillow's keywords for it that `keywords` has."""
    exif_block = exif.without_prefix(_as_bytes(keywords.get("exif")))
    icc_profile = _as_bytes(keywords.get("icc_profile"))
    xmp = _as_bytes(keywords.get("xmp"))
    comment = _as_bytes(keywords.get("comment"))
    across, down = keywords.get("dpi") or (0, 0)
    resolution = Resolution.of(float(across), float(down), INCH)
    texts = resolution_chunks(resolution) + comment_chunks([comment])[0]
    return with_resolution(Metadata(exif.orientation_of(exif_block), icc_profile, (), exif_block, xmp, texts))


def encode(codec: str, pixels: np.ndarray, keywords: Mapping[str, Any]) -> bytes:
    """Encode `pixels`, with any alpha as the last channel, to a file of `codec`, which is "slic" or "smoe".

    `keywords` may hold the encoder's options and Pillow's names for metadata. As in Pillow, others are ignored.
    """
    options = {name: keywords[name] for name in _ENCODER_OPTIONS[codec] if keywords.get(name) is not None}
    return codec_function(codec, decoding=False)(Picture.of(pixels, _metadata_from_keywords(keywords)), **options)


def decode(codec: str, data: bytes, **options: Any) -> np.ndarray:
    """Decode `data`, a file of `codec`, to pixels with any alpha as the last channel. `options` go to the decoder."""
    return codec_function(codec, decoding=True)(data, **options).interleaved()
