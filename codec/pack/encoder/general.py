"""Coding the bytes that are no sensor's samples: JPEGs by JPEG XL's exact transcoding, and the rest by LZMA."""

from collections.abc import Iterator, Sequence

from ....base.errors import TriptychError
from ....base.threads import in_threads
from ....formats import jpeg_markers
from ....formats.raws.records import Span, embedded_jpegs, spans_outside
from ...cameras.lossless_jpeg import is_lossy_jpeg
from ..bitstream.jpeg_part import check_jpeg_size, jpeg_xl_threads, rebuild_jpeg
from ..bitstream.lzma_runs import MAX_RUN_BYTES
from ..bitstream.parts import JPEG_XL, LZMA, STORED
from .assemble import CodedPart, gather
from .compress_lzma import compress_runs

#: A JPEG's tables and scans must have this many bytes to repay JPEG XL's own headers.
_MIN_JPEG_BYTES = 1 << 10
#: Transcoding must save this much: the part's entry in the table, and the range that it cuts out of another.
_PART_OVERHEAD_BYTES = 32
_MAX_JPEGS = 1 << 12
#: The header that tells a lossy JPEG from a lossless one lies within this many bytes after its metadata.
_HEADER_BYTES = 1 << 16
#: A frame header's payload has the precision, and then the height and the width in two bytes each.
_FRAME_HEIGHT, _FRAME_WIDTH = slice(1, 3), slice(3, 5)


def _leading_body(data: bytes) -> list[Span]:
    """Return the range of the tables and scans of the JPEG that `data` starts with, or no range if it has none.

    Unlike a search, this copes with any amount of metadata, and with junk between segments.
    """
    if not data.startswith(jpeg_markers.SIGNATURE):
        return []
    start = None
    for segment in jpeg_markers.image_segments(data):
        if segment.marker == jpeg_markers.EOI:
            return [] if start is None else [(start, segment.payload_start)]
        if start is None and segment.marker < jpeg_markers.APP0:
            start = segment.start
    return []


def _jpeg_bodies(data: bytes, spans: Sequence[Span]) -> Iterator[Span]:
    """Yield, in order, the range of each lossy JPEG within the `spans` of `data`, from its tables to its end marker.

    Metadata is left out, so it can be read without decoding the picture, and a thumbnail in it is a JPEG of its own. So
    is each further picture of a phone's file, whose video then lies in no range.
    """
    for span_start, span_end in spans:
        if span_end - span_start < _MIN_JPEG_BYTES:
            continue
        piece = data[span_start:span_end]
        bodies = [*_leading_body(piece), *((jpeg.metadata_end, jpeg.end) for jpeg in embedded_jpegs(piece))]
        covered = 0
        for start, end in sorted(bodies, key=lambda body: body[0]):
            header = jpeg_markers.START_OF_IMAGE + piece[start : min(end, start + _HEADER_BYTES)]
            if start >= covered and end - start >= _MIN_JPEG_BYTES and is_lossy_jpeg(header):
                yield span_start + start, span_start + end
                covered = end


def _transcode(body: bytes, max_pixels: int) -> bytes | None:
    """Return the JPEG XL file for a JPEG's `body`, which is all that follows its start marker and metadata.

    The result is None if libjxl refuses it, gives back other bytes, or saves nothing, or it has over `max_pixels`.
    """
    import imagecodecs

    jpeg = jpeg_markers.START_OF_IMAGE + body
    try:
        for segment in jpeg_markers.header_segments(jpeg):
            if segment.marker in jpeg_markers.FRAME_MARKERS:
                frame = segment.payload(jpeg)
                height = int.from_bytes(frame[_FRAME_HEIGHT])
                check_jpeg_size(int.from_bytes(frame[_FRAME_WIDTH]), height, len(body), max_pixels)
        payload = bytes(imagecodecs.jpegxl_encode_jpeg(jpeg, usecontainer=True, numthreads=jpeg_xl_threads(len(body))))
        saves_bytes = len(payload) + _PART_OVERHEAD_BYTES < len(body)
        return payload if saves_bytes and rebuild_jpeg(payload, len(body), max_pixels) == body else None
    except (TriptychError, RuntimeError, ValueError):
        return None


def _in_batches(spans: Sequence[Span]) -> Iterator[list[Span]]:
    """Cut and group `spans` into lists of at most `MAX_RUN_BYTES` bytes, so that no part is slow to decode."""
    batch: list[Span] = []
    room = MAX_RUN_BYTES
    for start, end in spans:
        while start < end:
            length = min(end - start, room)
            batch.append((start, start + length))
            start += length
            room -= length
            if not room:
                yield batch
                batch = []
                room = MAX_RUN_BYTES
    if batch:
        yield batch


def compress_spans(member: int, data: bytes, spans: Sequence[Span], is_copy: bool = False) -> list[CodedPart]:
    """Return parts that hold the `spans` of `data`, which is the whole of `member`: in LZMA where that pays.

    `is_copy` marks them as repeating bytes of other parts.
    """

    def compress(batch: list[Span]) -> CodedPart:
        """Return one part for the spans in `batch`: in LZMA if that is smaller, and otherwise stored."""
        plain = gather(data, batch)
        runs = compress_runs(plain)
        method, payload = (LZMA, runs) if len(runs) < len(plain) else (STORED, plain)
        return CodedPart.of(method, member, data, batch, payload, is_copy)

    return in_threads(compress, _in_batches(spans), "compressing")


def store_file(member: int, data: bytes) -> list[CodedPart]:
    """Return parts that hold the whole file `data` as `member`, in order and just as it is.

    `member` is the file's number in the pack, such as `RAW` or `JPEG`.
    """
    return [CodedPart.of(STORED, member, data, batch, gather(data, batch)) for batch in _in_batches([(0, len(data))])]


def code_spans(member: int, data: bytes, spans: Sequence[Span], max_pixels: int) -> list[CodedPart]:
    """Return parts that hold the `spans` of `data`, which is the whole of `member`: first records, and then JPEGs.

    A JPEG of more than `max_pixels` pixels is not transcoded.
    """
    bodies = list(_jpeg_bodies(data, spans))[:_MAX_JPEGS]
    payloads = in_threads(lambda body: _transcode(data[slice(*body)], max_pixels), bodies)
    jpegs = [
        CodedPart.of(JPEG_XL, member, data, [body], payload)
        for body, payload in zip(bodies, payloads, strict=True)
        if payload is not None
    ]
    holes = [*spans_outside(spans, len(data)), *(jpeg.entry.spans[0] for jpeg in jpegs)]
    return compress_spans(member, data, list(spans_outside(holes, len(data)))) + jpegs


def code_file(member: int, data: bytes, max_pixels: int) -> list[CodedPart]:
    """Return parts that hold the whole file `data` as `member`, as `code_spans` does.

    JPEGs in it of at most `max_pixels` pixels are transcoded by JPEG XL, and the rest is in LZMA where that pays.
    """
    return code_spans(member, data, [(0, len(data))], max_pixels)
