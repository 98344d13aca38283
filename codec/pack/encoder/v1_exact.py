"""Writing an exact pack of version 1: the pictures that repay coding, and general compression for all the rest."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from ....base.errors import TriptychError
from ....base.limits import check_pixels
from ....formats.checkpoint import Checkpoint
from ....formats.container import PACK, Chunk, Container, Header
from ....formats.fields import varint
from ....formats.jpeg_markers import SIGNATURE
from ...cameras.locate_streams import locate_streams
from ...cameras.segments import SensorStream
from ...rawmeta.bitstream.residual import load_residual
from ..bitstream.layout import non_sensor_spans
from ..bitstream.picture import GUIDE_HASHES, GUIDE_PICTURE, thumbnail_to_guide
from ..bitstream.v1_container import MAX_NOTE_BYTES, MAX_PICTURES, NON_SENSOR, NOTE, PICTURE, preview_chunk
from ..bitstream.v1_layout import layout_to_bytes
from .choose_guide import GuideCandidate
from .compress_lzma import compress_runs, compresses_to
from .parse_stream import ParsedStream, parse_stream
from .picture_coding import encode_picture, payload_bytes
from .previews import Preview, find_previews, try_read_guide

#: If the pictures are a smaller share of the file, the sensor's samples are most likely not among them.
_MIN_PICTURE_SHARE = 0.1


@dataclass(frozen=True)
class PackBody:
    """A pack without the chunks that identify its files."""

    header: Header
    chunks: list[Chunk]

    @property
    def codes_samples(self) -> bool:
        """Whether it has a coded picture, and is not general compression alone."""
        return any(chunk.kind == PICTURE for chunk in self.chunks)

    def to_bytes(self, first_chunks: list[Chunk]) -> bytes:
        """Serialise the whole pack, with `first_chunks`, which identify its files, before the body's chunks."""
        return Container(self.header, first_chunks + self.chunks).to_bytes()


class OverLimitError(TriptychError):
    """A raw has too many pixels. It is not stored instead, or it would count as done once the limit is raised."""


def _picture_chunk(parsed: ParsedStream) -> Chunk:
    """Return the chunk that starts the picture of the stream `parsed`: its width, height, channels and layout."""
    height, width = parsed.samples.shape[:2]
    channels = parsed.samples.size // (height * width)
    return Chunk(PICTURE, varint(width, height, channels) + compress_runs(layout_to_bytes(parsed.layout)))


def _preview_chunks(previews: list[Preview]) -> list[Chunk]:
    """Return the chunk that names the first of `previews` as the pack's preview, or no chunk if there are none."""
    return [preview_chunk(preview.start, len(preview.data)) for preview in previews[:1]]


@dataclass(frozen=True)
class ExactPacker:
    """Makes the body of an exact pack of one raw."""

    #: The camera's file.
    raw: bytes
    #: The camera's separate JPEG, or empty if there is none.
    jpeg: bytes
    checkpoint: Checkpoint
    effort: int
    max_pixels: int

    def code_or_store(self) -> PackBody:
        """Return a body with the raw's samples coded, or one that stores the raw and says why they cannot be.

        Raise `OverLimitError` if the sensor has more than `max_pixels` pixels.
        """
        try:
            streams = locate_streams(self.raw, MAX_PICTURES)
        except TriptychError as error:
            return self.store(error.cause)
        try:
            check_pixels(streams[0].width, streams[0].height, self.max_pixels)
        except TriptychError as error:
            raise OverLimitError(error.cause, error.remedy) from None
        try:
            return self._code(streams[0], streams[1:])
        except TriptychError as error:
            return self.store(error.cause)

    def store(self, reason: str) -> PackBody:
        """Return a body that holds the files with general compression alone, and a note with the `reason` for that.

        It needs no checkpoint to unpack.
        """
        non_sensor_bytes, previews = self._gather_non_sensor_bytes([])
        note = Chunk(NOTE, reason.encode(errors="replace")[:MAX_NOTE_BYTES])
        header = Header(PACK, 1, 1, 1, 1, bytes(len(self.checkpoint.hash)))
        return PackBody(header, [note, Chunk(NON_SENSOR, compress_runs(non_sensor_bytes)), *_preview_chunks(previews)])

    def _code(self, sensor_stream: SensorStream, other_streams: list[SensorStream]) -> PackBody:
        """Return a body that codes the raw's `sensor_stream`, and those of its `other_streams` that repay it.

        The others come first, so that a thumbnail among them can be the sensor's guide. Raise `TriptychError` if the
        sensor's cannot be coded.
        """
        main = self._parse(sensor_stream)
        others, other_chunks = self._code_other_pictures(main, other_streams)
        non_sensor_bytes, previews = self._gather_non_sensor_bytes([main, *others])
        if len(non_sensor_bytes) - len(self.jpeg) > (1 - _MIN_PICTURE_SHARE) * len(self.raw):
            raise TriptychError("Triptych finds only a small picture in it")
        main_chunks, guide = self._code_picture(main, self._guide_candidates(previews, others))
        if guide and guide.preview:
            previews = [guide.preview]
        height, width = main.samples.shape[:2]
        bits = max(int(main.samples.max()).bit_length(), 1)
        header = Header(PACK, width, height, sensor_stream.channels, bits, self.checkpoint.hash)
        non_sensor_chunk = Chunk(NON_SENSOR, compress_runs(non_sensor_bytes))
        return PackBody(header, [non_sensor_chunk, *_preview_chunks(previews), *other_chunks, *main_chunks])

    def _code_other_pictures(
        self, main: ParsedStream, streams: list[SensorStream]
    ) -> tuple[list[ParsedStream], list[Chunk]]:
        """Code the raw's smaller `streams` without guides. Return those that were coded, and all their chunks.

        One is left out if it is damaged, does not repay coding, or overlaps the sensor's stream `main` or an earlier
        one.
        """
        coded: list[ParsedStream] = []
        chunks: list[Chunk] = []
        for stream in streams:
            with suppress(TriptychError):
                check_pixels(stream.width, stream.height, self.max_pixels)
                parsed = self._parse(stream)
                overlaps = any(end < start for start, end in self._non_sensor_spans([main, *coded, parsed]))
                if not overlaps:
                    picture_chunks, _ = self._code_picture(parsed, [])
                    chunks += picture_chunks
                    coded.append(parsed)
        return coded, chunks

    def _parse(self, stream: SensorStream) -> ParsedStream:
        """Decode one `stream` of the raw. Raise `TriptychError` if it is damaged, or its tiles exceed `max_pixels`."""
        parsed = parse_stream(self.raw, stream)
        height, width = parsed.samples.shape[:2]
        check_pixels(width, height, self.max_pixels)
        return parsed

    def _code_picture(
        self, parsed: ParsedStream, candidates: Iterable[GuideCandidate]
    ) -> tuple[list[Chunk], GuideCandidate | None]:
        """Return all the chunks of the picture in the stream `parsed`, and which of `candidates` is its guide, if any.

        Raise `TriptychError` if general compression makes the stream as small.
        """
        first_chunk = _picture_chunk(parsed)
        other_chunks, guide = encode_picture(parsed, candidates, load_residual(self.checkpoint), self.effort)
        chunks = [first_chunk, *other_chunks]
        if compresses_to(parsed.original_bytes(self.raw), payload_bytes(chunks)):
            raise TriptychError("its samples do not get smaller by Triptych's coding")
        return chunks, guide

    def _non_sensor_spans(self, streams: list[ParsedStream]) -> list[tuple[int, int]]:
        """Return the start and end of each part of the raw outside `streams`. Overlaps give reversed spans."""
        return non_sensor_spans((stream.layout for stream in streams), len(self.raw))

    def _gather_non_sensor_bytes(self, streams: list[ParsedStream]) -> tuple[bytes, list[Preview]]:
        """Return the raw's bytes outside `streams` followed by the separate JPEG, and the JPEGs among those bytes.

        The separate JPEG comes first in that list, and then the raw's previews from the largest down.
        """
        from_raw = b"".join(self.raw[start:end] for start, end in self._non_sensor_spans(streams))
        separate = [Preview(len(from_raw), self.jpeg)] if self.jpeg.startswith(SIGNATURE) else []
        return from_raw + self.jpeg, separate + find_previews(from_raw)

    def _guide_candidates(self, previews: list[Preview], pictures: list[ParsedStream]) -> Iterator[GuideCandidate]:
        """Yield possible guides for the sensor: each of `previews` that is undamaged, then each RGB one of `pictures`.

        `pictures` are the pack's smaller coded pictures, in order. A JPEG is decoded only when its turn comes.
        """
        for preview in previews:
            guide = try_read_guide(preview.data, self.max_pixels)
            if guide:
                yield GuideCandidate(guide.pixels, [Chunk(GUIDE_HASHES, guide.hashes)], preview)
        for index, picture in enumerate(pictures):
            if picture.samples.shape[2:] == (3,):
                yield GuideCandidate(thumbnail_to_guide(picture.samples), [Chunk(GUIDE_PICTURE, varint(index))])
