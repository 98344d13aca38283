"""Finding the JPEGs among a pack's non-sensor bytes, and telling which of them may be a guide."""

from collections.abc import Iterable
from dataclasses import dataclass

from ....base.errors import TriptychError
from ....formats.jpeg_markers import SIGNATURE
from ....formats.raws.records import Span, embedded_jpegs
from ...cameras.lossless_jpeg import is_lossy_jpeg
from ...rawmeta.bitstream.guide import Guide, read_guide
from ..bitstream.files import RAW

_MAX_PREVIEWS = 4
#: So many of the largest JPEGs are looked at, since some may be lossless ones.
_MAX_EXAMINED = 2 * _MAX_PREVIEWS


@dataclass(frozen=True)
class Preview:
    """A JPEG among a pack's non-sensor bytes."""

    #: Its offset in its member.
    start: int
    data: bytes
    member: int = RAW


def try_read_guide(data: bytes, max_pixels: int) -> Guide | None:
    """Decode the JPEG `data` as a guide. Return None if it is no JPEG, is damaged, or has over `max_pixels` pixels.

    Builds of libjpeg may decode a damaged JPEG differently, and a pack must open with all of them.
    """
    if not data.startswith(SIGNATURE):
        return None
    try:
        guide = read_guide(data, max_pixels)
        return None if guide.fault else guide
    except TriptychError:
        return None


def find_previews(raw: bytes, spans: Iterable[Span]) -> list[Preview]:
    """Return the largest few lossy JPEGs that lie within the `spans` of the file `raw`, with the most bytes first."""
    found = [(start + jpeg.start, start + jpeg.end) for start, end in spans for jpeg in embedded_jpegs(raw[start:end])]
    found.sort(key=lambda span: span[1] - span[0], reverse=True)
    largest = (Preview(start, raw[start:end]) for start, end in found[:_MAX_EXAMINED])
    return [preview for preview in largest if is_lossy_jpeg(preview.data)][:_MAX_PREVIEWS]
