"""The JPEGs among a pack's kept bytes, and which of them may be a guide."""

from contextlib import suppress
from dataclasses import dataclass

from ....base.errors import TriptychError
from ....formats.container import Chunk
from ....formats.fields import number
from ....formats.pictures import jpeg
from ....formats.raws.records import embedded_jpegs
from ...cameras.lossless_jpeg import LosslessJpeg, LossyJpegError
from ...rawmeta.bitstream.guide import Guide, read_guide
from ..bitstream.contents import PREVIEW

_MAX_TRIED = 4


@dataclass(frozen=True)
class Preview:
    """A JPEG, and where it starts in the kept bytes."""

    start: int
    data: bytes

    def chunk(self) -> Chunk:
        return Chunk(PREVIEW, number(self.start, len(self.data)))

    def guide(self, max_pixels: int) -> Guide | None:
        """None unless it passes `encode`'s test: the pack must open wherever libjpeg runs."""
        with suppress(TriptychError):
            if self.data.startswith(jpeg.SIGNATURE) and not (guide := read_guide(self.data, max_pixels)).fault:
                return guide
        return None


def is_ordinary_jpeg(data: bytes) -> bool:
    try:
        LosslessJpeg.of(data)
    except TriptychError as error:
        return isinstance(error, LossyJpegError)
    return False


def previews_in(data: bytes) -> list[Preview]:
    """The largest few, and the largest first."""
    spans = sorted((start - end, start, end) for start, _, end in embedded_jpegs(data))[: 2 * _MAX_TRIED]
    found = (Preview(start, data[start:end]) for _, start, end in spans)
    return [each for each in found if is_ordinary_jpeg(each.data)][:_MAX_TRIED]
