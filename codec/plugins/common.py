"""What both plug-ins do: describe a file without decoding it, and convert Pillow's keywords to and from `Metadata`."""

import inspect
import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np

from ...base.errors import TriptychError
from ...base.limits import MAX_PIXELS
from ...formats import exif
from ...formats.container import Header, peek
from ...formats.picture import Metadata, Picture
from ...formats.pictures.colour_space import profile_of
from ...formats.pictures.pillow_images import METADATA_KEYWORDS, metadata_from_keywords
from ...formats.pictures.texts import Resolution, Texts
from ..common import picture_chunks
from ..common.picture_chunks import ALPHA, FUNCTIONS, METADATA_KINDS, codec_function

CODECS = tuple(FUNCTIONS)
#: Options of Pillow's other formats that change neither pixels nor metadata. Programs pass them to every format.
_IGNORED_HINTS = ("optimize", "progressive", "compress_level")
_NUMBER_OPTIONS = ("quality", "bpp", "psnr", "ssimulacra2", "effort", "max_pixels")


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


def _check_options(keywords: Mapping[str, Any], known: Collection[str], action: str) -> None:
    """Raise `TriptychError` for any of `keywords` that is not `known`. `action` says what they were given for."""
    unknown = [name for name in keywords if name not in known]
    if unknown:
        raise TriptychError(f"{action} has no option {unknown[0]!r}", f"choose among {', '.join(known)}")


def _option_names(function: Callable[..., Any]) -> list[str]:
    """Return the names of the options that an encoding or decoding `function` takes as keywords."""
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]


def encode(codec: str, pixels: np.ndarray, keywords: Mapping[str, Any]) -> bytes:
    """Encode `pixels`, with any alpha as the last channel, to a file of `codec`, which is "slic" or "smoe".

    `keywords` may hold the encoder's options and Pillow's names for metadata. Any other is refused by name, unless it
    is None or False, or is only a hint for other formats.
    """
    function = codec_function(codec, decoding=False)
    names = _option_names(function)
    given = {name: value for name, value in keywords.items() if value is not None and name not in _IGNORED_HINTS}
    wanted = {name: value for name, value in given.items() if value is not False}
    _check_options(wanted, [*names, *METADATA_KEYWORDS], f"saving as {codec}")
    for name in _NUMBER_OPTIONS:
        if not isinstance(given.get(name, 0), numbers.Real):
            raise TriptychError(f"the {name} is {given[name]!r}", "give a number")
    options = {name: value for name, value in given.items() if name in names}
    return function(Picture.of(pixels, metadata_from_keywords(keywords)), **options)


def decode(codec: str, data: bytes, **options: Any) -> np.ndarray:
    """Decode `data`, a file of `codec`, to pixels with any alpha as the last channel. `options` go to the decoder."""
    function = codec_function(codec, decoding=True)
    _check_options(options, _option_names(function), f"reading {codec}")
    return function(data, **options).interleaved()
