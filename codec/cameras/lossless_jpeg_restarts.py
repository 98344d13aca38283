"""Lossless JPEG with restart markers, before which a writer may put other padding than the standard asks for.

A patch cannot mend that: a byte more or less before one marker shifts all that follows. So each ending is a choice.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...base.errors import damaged
from ..entropy import Coder
from . import huffman
from .choice_coding import code_bytes, code_count, code_numbers
from .coding import SegmentContent, Shape
from .lossless_jpeg import JPEG_COMPRESSIONS, Ending, LosslessJpeg, UnsupportedJpegError
from .segments import SensorStream

if TYPE_CHECKING:
    from .tiff_image import TiffImage

_MAX_FILLER_BYTES = 1024


def _check_filler_length(length: int) -> None:
    """Raise `TriptychError` if `length` bytes are too many to stand between an interval's codes and its marker."""
    if length > _MAX_FILLER_BYTES:
        raise damaged("a JPEG's restart marker lies far past its codes")


def _read_ending(interval: bytes, bits: int, previous_padding: int) -> Ending:
    """Return what follows the codes of a restart `interval`, which take `bits` bits without their stuffing.

    `previous_padding` is kept if it gives the same last byte, so that a writer's one habit makes one ending. An ending
    is the padding bits in the last byte of a JPEG's restart interval, and any bytes between that and the next marker.
    `interval` is the bytes up to that marker, and `previous_padding` is the padding of the interval before.
    """
    codes = huffman.remove_stuffing(interval)[: -(-bits // 8)]
    mask = (1 << (-bits % 8)) - 1
    candidates = previous_padding, huffman.ALL_ONES, codes[-1] & mask
    padding = next(candidate for candidate in candidates if candidate & mask == codes[-1] & mask)
    return Ending(padding, interval[len(huffman.add_stuffing(codes)) :])


def _code_distinct_endings(coder: Coder, limit: int, endings: Sequence[Ending] | None) -> list[Ending]:
    """Entropy-code and return from 1 to `limit` `endings`. A decoder passes None.

    An ending is the padding bits in the last byte of a JPEG's restart interval, and any bytes between that and the next
    marker.
    """
    paddings = lengths = fillers = None
    if endings:
        paddings = np.array([ending.padding for ending in endings], np.uint8)
        lengths = np.array([len(ending.filler) for ending in endings])
        fillers = np.frombuffer(b"".join(ending.filler for ending in endings), np.uint8)
    count = code_count(coder, limit, paddings)
    if not count:
        raise damaged("a JPEG's restart intervals have no endings")
    paddings = code_bytes(coder, count, paddings) & huffman.ALL_ONES
    lengths = code_numbers(coder, count, lengths)
    _check_filler_length(int(lengths.max()))
    pieces = np.split(code_bytes(coder, int(lengths.sum()), fillers), lengths.cumsum()[:-1])
    return [Ending(padding, piece.tobytes()) for padding, piece in zip(paddings.tolist(), pieces, strict=True)]


@dataclass(frozen=True)
class RestartingJpeg(LosslessJpeg):
    """A lossless JPEG whose choices are the `Ending` of each restart interval."""

    name = "lossless-jpeg-restarts"
    v1_number = None
    has_choices = True

    @classmethod
    def locate_in_tiff(cls, image: "TiffImage") -> SensorStream | None:
        """Return the stream of a TIFF `image` if its first strip or tile is a lossless JPEG with restart markers."""
        if image.compression not in JPEG_COMPRESSIONS:
            return None
        start, end = image.grid.spans[0]
        try:
            first = cls.from_jpeg(image.file[start:end])
        except UnsupportedJpegError:
            return None
        return super().locate_in_tiff(image) if first.interval_count > 1 else None

    def read(self, data: bytes, shape: Shape) -> SegmentContent:
        """Decode the JPEG `data` to one plane of `shape` (rows, columns), and the endings of its intervals.

        An ending is the padding bits in the last byte of a JPEG's restart interval, and any bytes between that and the
        next marker.
        """
        bands = []
        endings = []
        ending = Ending()
        for samples, interval, bits in self._read_intervals(data):
            ending = _read_ending(interval, bits, ending.padding)
            bands.append(samples)
            endings.append(ending)
        # What follows the last interval's last byte is outside the segment.
        endings[-1] = Ending(ending.padding)
        _check_filler_length(max(len(ending.filler) for ending in endings))
        return SegmentContent((np.concatenate(bands).reshape(shape),), endings)

    def code_choices_before(self, coder: Coder, shape: Shape, choices: Sequence[Ending] | None) -> list[Ending]:
        """Entropy-code and return the `choices`: the distinct endings, and then which of them each interval has.

        A decoder passes None. The segment's `shape` is not needed. An ending is the padding bits in the last byte of a
        JPEG's restart interval, and any bytes between that and the next marker.
        """
        index_of = {ending: index for index, ending in enumerate(dict.fromkeys(choices or ()))}
        distinct = _code_distinct_endings(coder, self.interval_count, list(index_of) or None)
        indices = np.array([index_of[ending] for ending in choices]) if choices else None
        return [distinct[index] for index in coder.uniform(np.full(self.interval_count, len(distinct)), indices)]
