"""Finding the JPEGs among a pack's non-sensor bytes, and telling which of them may be a guide."""

from dataclasses import dataclass

from ....base.errors import TriptychError
from ....formats.jpeg_markers import SIGNATURE
from ....formats.raws.records import embedded_jpegs
from ...cameras.lossless_jpeg import is_lossy_jpeg
from ...rawmeta.bitstream.guide import Guide, read_guide

_MAX_PREVIEWS = 4
#: So many of the largest JPEGs are looked at, since some may be lossless ones.
_MAX_EXAMINED = 2 * _MAX_PREVIEWS


@dataclass(frozen=True)
class Preview:
    """A JPEG among a pack's non-sensor bytes."""

    #: Its offset in those bytes.
    start: int
    data: bytes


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


def find_previews(data: bytes) -> list[Preview]:
    """Return the largest few lossy JPEGs that lie anywhere in `data`, with the most bytes first."""
    spans = [(start, end) for start, _, end in embedded_jpegs(data)]
    spans.sort(key=lambda span: span[1] - span[0], reverse=True)
    largest = (Preview(start, data[start:end]) for start, end in spans[:_MAX_EXAMINED])
    return [preview for preview in largest if is_lossy_jpeg(preview.data)][:_MAX_PREVIEWS]
