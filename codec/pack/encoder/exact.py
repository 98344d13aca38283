"""An exact pack: the pictures that repay coding, and general compression for all the rest."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from ....base.errors import TriptychError
from ....base.limits import check_pixels
from ....formats.checkpoint import Checkpoint
from ....formats.container import PACK, Chunk, Container, Header
from ....formats.fields import number
from ....formats.pictures.jpeg_segments import SIGNATURE
from ...cameras.locate_streams import Stream, find_streams
from ...rawmeta.bitstream.residual import load_residual
from ..bitstream.contents import BY_JPEG, BY_PICTURE, KEPT, MAX_NOTE_BYTES, MAX_PICTURES, NOTE, PICTURE
from ..bitstream.pictures import as_guide, gaps
from .choose_guide import Offer
from .compress_lzma import squeeze, squeezes_below
from .parse_stream import Reading, read_stream
from .picture_coding import code_picture, payload_bytes
from .previews import Preview, previews_in

#: With less of the file in its pictures, the sensor's samples were most likely not among them.
_MIN_SHARE = 0.1


@dataclass(frozen=True)
class Body:
    """A pack but for the chunks that name its files."""

    header: Header
    chunks: list[Chunk]

    @property
    def codes_samples(self) -> bool:
        return any(chunk.kind == PICTURE for chunk in self.chunks)

    def to_bytes(self, named: list[Chunk]) -> bytes:
        return Container(self.header, named + self.chunks).to_bytes()


class OverLimitError(TriptychError):
    """Such a raw is not stored instead, or it would count as finished once the limit is raised."""


@dataclass(frozen=True)
class ExactPacker:
    raw: bytes
    #: Empty if there is none.
    jpeg: bytes
    checkpoint: Checkpoint
    effort: int
    max_pixels: int

    def _gaps(self, readings: list[Reading]) -> list[tuple[int, int]]:
        return gaps([segment for reading in readings for segment in reading.layout.segments], len(self.raw))

    def _kept(self, readings: list[Reading]) -> tuple[bytes, list[Preview]]:
        own = b"".join(self.raw[start:end] for start, end in self._gaps(readings))
        beside = [Preview(len(own), self.jpeg)] if self.jpeg.startswith(SIGNATURE) else []
        return own + self.jpeg, beside + previews_in(own)

    def _offers(self, previews: list[Preview], others: list[Reading]) -> Iterator[Offer]:
        for preview in previews:
            if guide := preview.guide(self.max_pixels):
                yield Offer(guide.pixels, [Chunk(BY_JPEG, guide.hashes)], preview)
        for index, other in enumerate(others):
            if other.samples.shape[2:] == (3,):
                yield Offer(as_guide(other.samples), [Chunk(BY_PICTURE, number(index))])

    def _read(self, stream: Stream) -> Reading:
        reading = read_stream(self.raw, stream)
        check_pixels(reading.samples.shape[1], len(reading.samples), self.max_pixels)
        return reading

    def _code(self, reading: Reading, offers: Iterator[Offer]) -> tuple[list[Chunk], Offer | None]:
        chunks, taken = code_picture(reading, offers, load_residual(self.checkpoint), self.effort)
        if squeezes_below(reading.stored(self.raw), payload_bytes(chunks)):
            raise TriptychError("its samples do not get smaller by Triptych's coding")
        return chunks, taken

    def _coded(self, streams: list[Stream]) -> Body:
        """The smaller pictures come first, so that a thumbnail among them can be the guide."""
        main, others, chunks = self._read(streams[0]), list[Reading](), list[Chunk]()
        for stream in streams[1:]:
            with suppress(TriptychError):
                check_pixels(stream.width, stream.height, self.max_pixels)
                other = self._read(stream)
                if all(start <= end for start, end in self._gaps([main, *others, other])):
                    chunks += self._code(other, iter(()))[0]
                    others.append(other)
        kept, previews = self._kept([main, *others])
        if len(kept) - len(self.jpeg) > (1 - _MIN_SHARE) * len(self.raw):
            raise TriptychError("Triptych finds only a small picture in it")
        own, taken = self._code(main, self._offers(previews, others))
        shown = [taken.preview] if taken and taken.preview else previews[:1]
        height, width = main.samples.shape[:2]
        bits = max(int(main.samples.max()).bit_length(), 1)
        header = Header(PACK, width, height, streams[0].channels, bits, self.checkpoint.hash)
        return Body(header, [Chunk(KEPT, squeeze(kept)), *(each.chunk() for each in shown), *chunks, *own])

    def stored(self, reason: str) -> Body:
        """With general compression alone. It needs no checkpoint."""
        kept, previews = self._kept([])
        chunks = [Chunk(NOTE, reason.encode(errors="replace")[:MAX_NOTE_BYTES]), Chunk(KEPT, squeeze(kept))]
        header = Header(PACK, 1, 1, 1, 1, bytes(len(self.checkpoint.hash)))
        return Body(header, chunks + [each.chunk() for each in previews[:1]])

    def body(self) -> Body:
        try:
            streams = find_streams(self.raw, MAX_PICTURES)
        except TriptychError as error:
            return self.stored(error.cause)
        try:
            check_pixels(streams[0].width, streams[0].height, self.max_pixels)
        except TriptychError as error:
            raise OverLimitError(error.cause, error.remedy) from None
        try:
            return self._coded(streams)
        except TriptychError as error:
            return self.stored(error.cause)
