"""The payload of a part that holds a sensor stream, and turning it back into the camera's bytes.

    a container's segment with the small chunks and a list of the large ones | the large chunks' payloads

Each large chunk has its own checksum, so that damage to one tile leaves the others usable.
"""

import io
import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ....base.errors import damaged
from ....base.limits import MAX_CHUNKS
from ....base.threads import in_threads
from ....formats.container import Chunk, Container, Header, read_segment, segment_bytes
from ....formats.fields import FieldReader, varint
from ...cameras.segments import Segment
from ...common.chunks import RAW_RESIDUAL_TILE
from ...common.tiling import check_tile_count
from .files import MAX_FILE_BYTES
from .layout import Layout, check_spans_hold, non_sensor_spans, scatter
from .lzma_runs import decompress_runs
from .picture import CHOICES, MAX_SAMPLES_PER_BYTE, CodedPicture, parse_size_and_layout

#: The part's bytes that lie between its segments, as runs.
GAPS = "K"
#: The type, length and checksum of each large chunk.
_LARGE_CHUNK_LIST = "X"
#: What a camera coding made of one segment.
TRANSCODED_SEGMENT = "Q"
_LARGE_CHUNKS = (CHOICES, RAW_RESIDUAL_TILE, TRANSCODED_SEGMENT)
_KNOWN_CHUNKS = "PKXGMHCASBRWTQ"
_CRC_BYTES = 4
#: Transcoded segments may hold this many samples for each pixel of the limit, as a picture of four channels does.
_MAX_SAMPLES_PER_PIXEL = 4


def sensor_payload(chunks: Iterable[Chunk]) -> bytes:
    """Serialise the `chunks` of a sensor's part as its payload.

    A sensor's part is one that holds a picture's samples, and so is slow to decode. Its large chunks, which are the
    tiles, transcoded segments and choices, come last, each with its own checksum.
    """
    small: list[Chunk] = []
    large: list[Chunk] = []
    for chunk in chunks:
        (large if chunk.kind in _LARGE_CHUNKS else small).append(chunk)
    entries = [
        chunk.kind.encode() + varint(len(chunk.payload)) + zlib.crc32(chunk.payload).to_bytes(_CRC_BYTES, "little")
        for chunk in large
    ]
    listing = Chunk(_LARGE_CHUNK_LIST, b"".join([varint(len(entries)), *entries]))
    return b"".join([segment_bytes([*small, listing]), *(chunk.payload for chunk in large)])


@dataclass(frozen=True)
class SensorPayload:
    """The parsed payload of a sensor's part."""

    #: All its chunks, under the pack's header.
    chunks: Container
    #: The large chunks, each with the checksum that it should have.
    checksums: list[tuple[Chunk, int]]
    #: In bytes, with any padding at its end.
    length: int

    @classmethod
    def parse(cls, payload: bytes, header: Header) -> "SensorPayload":
        """Split `payload`, from a pack with this `header`, into its chunks. Only the small ones are checked.

        The large chunks are a picture's tiles, transcoded segments and choices. All others are small.
        """
        stream = io.BytesIO(payload)
        small = Container(header, read_segment(FieldReader(stream)))
        small.check_understood(_KNOWN_CHUNKS)
        listing = FieldReader(small.one(_LARGE_CHUNK_LIST))
        checksums = []
        for _ in range(listing.varint(MAX_CHUNKS + 1)):
            kind = listing.take(1).decode("latin-1")
            if kind not in _LARGE_CHUNKS:
                raise damaged("its chunks make no sense")
            chunk = Chunk(kind, stream.read(listing.varint(MAX_FILE_BYTES)))
            checksums.append((chunk, int.from_bytes(listing.take(_CRC_BYTES), "little")))
        return cls(Container(header, [*small.chunks, *(chunk for chunk, _ in checksums)]), checksums, len(payload))

    def _check_can_hold(self, layout: Layout) -> None:
        """Raise `TriptychError` if the segments of `layout` have more samples than the payload's length allows."""
        if layout.sample_count > MAX_SAMPLES_PER_BYTE * self.length:
            raise damaged("it claims a larger picture than it can hold")

    def picture(self, size: int, max_pixels: int) -> CodedPicture:
        """Return the picture in a part of `size` bytes, refusing one of more than `max_pixels` pixels.

        The result has the picture's size, layout and chunks; its samples are not decoded yet.
        """
        picture = CodedPicture.parse(self.chunks, size, max_pixels)
        self._check_can_hold(picture.layout)
        return picture

    def soundness(self, kind: str) -> list[bool]:
        """Return, for each large chunk of type `kind`, whether its checksum is right.

        The large chunks of a sensor's part are its tiles, transcoded segments and choices. `kind` is a chunk's letter.
        """
        return [zlib.crc32(chunk.payload) == crc for chunk, crc in self.checksums if chunk.kind == kind]

    def with_gaps_filled(self, layout: Layout, size: int) -> np.ndarray:
        """Return the part's `size` bytes as `uint8`, with zeros in the segments of its `layout`.

        The gaps are the bytes between the segments, such as padding, which the payload stores apart from the samples.
        """
        spans = non_sensor_spans([layout], size)
        runs = self.chunks.optional(GAPS)
        gaps = b"" if runs is None else decompress_runs(runs, size)
        check_spans_hold(spans, len(gaps))
        return scatter(gaps, spans, size)

    def transcoded_segments(self, size: int, max_pixels: int) -> tuple[Layout, list[bytes]]:
        """Return the layout of a transcoded part of `size` bytes, and each segment's data. `max_pixels` limits them."""
        _, layout = parse_size_and_layout(self.chunks, size, max_pixels)
        if not layout.transcodes:
            raise damaged("its coding does not suit its method")
        self._check_can_hold(layout)
        if layout.sample_count > _MAX_SAMPLES_PER_PIXEL * max_pixels:
            raise damaged("its strips or tiles do not match the size of its picture")
        streams = self.chunks.all(TRANSCODED_SEGMENT)
        check_tile_count(streams, len(layout.segments))
        return layout, streams


def restore_segment(segment: Segment, data: bytes, file: np.ndarray) -> int:
    """Write `segment` from its transcoded `data` into its place in `file`. Return how many bytes stay unwritten.

    `file` is the `uint8` array of the bytes in which the segment's offset counts.
    """
    content = segment.coding.restore(data, segment.shape)
    written = np.frombuffer(segment.coding.write(content.planes, content.choices), np.uint8)[: segment.length]
    file[segment.offset : segment.offset + len(written)] = written
    return segment.length - len(written)


def check_all_written(unwritten_bytes: int) -> None:
    """Raise `TriptychError` if a part's segments claim bytes that their coding did not write.

    `unwritten_bytes` is the number of such bytes.
    """
    if unwritten_bytes:
        raise damaged("a strip or tile is shorter than it claims")


def decode_transcoded(payload: SensorPayload, size: int, max_pixels: int) -> memoryview:
    """Return the `size` bytes of the transcoded part with this `payload`. Refuse a picture of over `max_pixels`.

    `payload` is parsed into chunks already: the layout, the bytes between segments, and each segment's transcoded data.
    """
    layout, streams = payload.transcoded_segments(size, max_pixels)
    file = payload.with_gaps_filled(layout, size)
    pairs = zip(layout.segments, streams, strict=True)
    check_all_written(sum(in_threads(lambda pair: restore_segment(*pair, file), pairs, "decoding")))
    file[layout.patch.offsets] = layout.patch.values
    return file.data
