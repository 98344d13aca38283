"""The fuzz target for version 2 of smoe's streams. `fuzz.py` runs it."""

import contextlib
import io
from unittest import mock

from golden_streams import FOLDER

from triptych.base.errors import TriptychError
from triptych.batch.info import describe
from triptych.codec import smoe
from triptych.codec.smoe.bitstream.stream import decoding
from triptych.codec.smoe.bitstream.stream.framing import SegmentReader
from triptych.formats.container import Chunk, Container, segment_bytes

MAX_PIXELS = 1_000_000


def seeds():
    return [path.read_bytes() for path in sorted(FOLDER.glob("*.smoe"))]


def segments_of(data):
    reader = SegmentReader(data)
    segments = [reader.read_segment()]
    while not segments[-1].all("Z"):
        segments.append(reader.read_segment())
    return segments


def mutate(data, rng, mutate_bytes):
    """The stream with its bytes changed, or with one segment changed, dropped or repeated under a right CRC."""
    kind = rng.random()
    if kind < 0.15:
        return mutate_bytes(data, rng)
    segments = segments_of(data)
    at = rng.integers(len(segments))
    header, chunks = segments[at].header, list(segments[at].chunks)
    if kind < 0.25:
        segments[at : at + 1] = [segments[at]] * (2 * rng.integers(2))
    elif kind < 0.6:  # Most slices then hold symbols that no encoder would write.
        chunks[-1] = Chunk(chunks[-1].kind, chunks[-1].payload[:4] + rng.bytes(rng.integers(1, 4000)))
        segments[at] = Container(header, chunks)
    else:
        index = rng.integers(len(chunks))
        chunks[index] = Chunk(chunks[index].kind, mutate_bytes(chunks[index].payload, rng))
        segments[at] = Container(header, chunks)
    return b"".join(
        each.to_bytes() if each.all("V") or each.all("Z") else segment_bytes(each.chunks) for each in segments
    )


def read(data):
    """Read a stream in every way. Once, the slices' checksums are ignored, so that wild frames are predicted from."""
    decode_slice = decoding.decode_slice
    with (
        contextlib.suppress(TriptychError),
        mock.patch.object(decoding, "decode_slice", lambda *job: [decode_slice(*job)]),
    ):
        for _ in smoe.StreamDecoder(io.BytesIO(data), max_pixels=MAX_PIXELS, recover=True):
            pass
    describe(data, "smoe", MAX_PIXELS)
    list(smoe.StreamDecoder(data, max_pixels=MAX_PIXELS, scale=0.7))
