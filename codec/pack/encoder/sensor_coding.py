"""Turning one sensor stream into a part: by the residual layer, or by its camera coding's own transcoding."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ....base.threads import in_threads
from ....formats.container import Chunk
from ....formats.fields import varint
from ....formats.raws.records import Span
from ...cameras.segments import Segment, SensorStream
from ..bitstream.files import RAW
from ..bitstream.layout import Layout, Patch, non_sensor_spans
from ..bitstream.layout_fields import layout_to_bytes
from ..bitstream.picture import MAX_SAMPLES_PER_BYTE, PICTURE
from ..bitstream.sensor_part import GAPS, TRANSCODED_SEGMENT, sensor_payload
from .assemble import CodedPart, gather
from .compress_lzma import compress_runs
from .parse_stream import compare_rewritten, layout_of

#: A gap of up to this many bytes between two segments is padding, and goes into their part, to keep the table short.
_MAX_PADDING_BYTES = 512


def part_spans(layout: Layout) -> list[Span]:
    """Return the ranges of the file that the part for `layout` holds: its segments, and padding between them."""
    spans: list[Span] = []
    for segment in layout.segments:
        if spans and segment.offset - spans[-1][1] <= _MAX_PADDING_BYTES:
            spans[-1] = spans[-1][0], segment.end
        else:
            spans.append((segment.offset, segment.end))
    return spans


def _within_part(layout: Layout, spans: Sequence[Span]) -> Layout:
    """Return `layout` with its offsets counted in the joined `spans` of the file, and not in the whole file."""
    starts, ends = np.array(spans, np.int64).T
    skipped_bytes = np.cumsum(starts - np.concatenate([[0], ends[:-1]]))

    def moved(offsets: np.ndarray) -> np.ndarray:
        """Turn `offsets` in the camera's file into offsets in the joined spans of the part."""
        return offsets - skipped_bytes[starts.searchsorted(offsets, "right") - 1]

    offsets = moved(np.array([segment.offset for segment in layout.segments])).tolist()
    segments = (
        dataclasses.replace(segment, offset=offset) for segment, offset in zip(layout.segments, offsets, strict=True)
    )
    return Layout(tuple(segments), Patch(moved(layout.patch.offsets), layout.patch.values))


def sensor_part(method: str, file: bytes, layout: Layout, size: tuple[int, int, int], chunks: list[Chunk]) -> CodedPart:
    """Return the part of `method` for the stream with this `layout` in the camera's `file`.

    `size` is the picture's width, height and channels, and `chunks` code its content.
    """
    spans = part_spans(layout)
    first_chunks = [Chunk(PICTURE, varint(*size) + compress_runs(layout_to_bytes(_within_part(layout, spans))))]
    ends = {end for _, end in spans}
    padding = gather(file, (gap for gap in non_sensor_spans([layout], len(file))[1:-1] if gap[0] not in ends))
    if padding:
        first_chunks.append(Chunk(GAPS, compress_runs(padding)))
    payload = sensor_payload([*first_chunks, *chunks]).ljust(-(-layout.sample_count // MAX_SAMPLES_PER_BYTE), b"\0")
    return CodedPart.of(method, RAW, file, spans, payload)


def transcode_stream(file: bytes, stream: SensorStream) -> tuple[Layout, list[Chunk]]:
    """Let the coding of `stream` compress each of its segments in the camera's `file`. Return its layout and chunks.

    Raise `TriptychError` if it is damaged, or not in the coding that it was taken for.
    """

    def transcode_segment(segment: Segment) -> tuple[tuple[Segment, np.ndarray], Chunk]:
        """Transcode one `segment` of the camera's file, and check that its coding writes it back.

        Return the segment with the offsets of the bytes that need a patch, and the chunk of its transcoded content.
        """
        content = segment.read(file)
        written = np.frombuffer(segment.coding.write(content.planes, content.choices), np.uint8)[: segment.length]
        compared = compare_rewritten(file, segment, written)
        return compared, Chunk(TRANSCODED_SEGMENT, segment.coding.transcode(content, segment.shape))

    results = in_threads(transcode_segment, stream.segments, "encoding")
    return layout_of(file, [compared for compared, _ in results]), [chunk for _, chunk in results]
