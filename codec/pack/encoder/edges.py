"""Copies of the bytes at the edges of a sensor's part.

Programs read whole pages and fill buffers, so reading a record reaches into the samples beside it. With these copies a
mounted archive answers such a read without decoding the sensor.
"""

from collections.abc import Sequence

from ....formats.raws.records import Span, spans_outside
from ..bitstream.files import RAW
from ..bitstream.parts import JPEG_XL
from .assemble import CodedPart, packed_size
from .general import compress_spans

_PAGE_BYTES = 1 << 12
#: How far a buffered read goes on from a record's last byte. It is Perl's buffer, and so exiftool's.
_BUFFER_BYTES = 1 << 13
#: exiftool looks for a trailer in the last bytes of every file.
_TRAILER_BYTES = 256
#: A pack that spends bytes on parity may also spend this share of its size on the copies.
_AFFORDABLE_SHARE = 0.01


def _edge_spans(sensor_spans: Sequence[Span], size: int) -> list[Span]:
    """Return the ranges within `sensor_spans`, of a file of `size` bytes, that reads of their neighbours may touch.

    `sensor_spans` are the ranges that hold samples. Programs read whole pages and fill buffers, so a read of the bytes
    beside such a range reaches into its ends.
    """
    interiors = []
    for start, end in sensor_spans:
        first_page = -(-(start + _BUFFER_BYTES) // _PAGE_BYTES)
        last_page = (end - _TRAILER_BYTES) // _PAGE_BYTES
        interiors.append((first_page * _PAGE_BYTES, last_page * _PAGE_BYTES))
    return list(spans_outside([*spans_outside(sensor_spans, size), *interiors], size))


def edge_copies(raw: bytes, parts: Sequence[CodedPart], wants_parity: bool) -> list[CodedPart]:
    """Return copies of the edges of the sensor's parts among `parts`, which hold the file `raw`.

    They are paid for by what the raw's JPEGs saved, or are a small share of a pack that `wants_parity`. Where neither
    holds, only the file's last bytes are copied.
    """
    sensor_spans = [span for part in parts if part.entry.is_sensor for span in part.entry.spans]
    jpegs = [part for part in parts if part.entry.method == JPEG_XL and part.entry.member == RAW]
    saved_bytes = sum(part.entry.size for part in jpegs) - packed_size(jpegs)
    budget = saved_bytes + (_AFFORDABLE_SHARE * packed_size(parts) if wants_parity else 0)
    copies = compress_spans(RAW, raw, _edge_spans(sensor_spans, len(raw)), is_copy=True)
    if packed_size(copies) <= budget:
        return copies
    is_large = packed_size(parts) >= _TRAILER_BYTES / _AFFORDABLE_SHARE
    trailer_start = len(raw) - _TRAILER_BYTES
    trailer = [(max(start, trailer_start), end) for start, end in sorted(sensor_spans) if end > trailer_start]
    return compress_spans(RAW, raw, trailer, is_copy=True) if is_large else []
