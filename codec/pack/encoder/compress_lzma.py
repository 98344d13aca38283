"""Choosing which bytes are worth compressing with LZMA. Most that a camera has compressed already are not."""

import lzma
import zlib

from ....base.threads import in_threads
from ..bitstream.lzma_runs import MAX_RUN_BYTES, Run, lzma_filters, runs_to_bytes

#: Pieces of this size are tried with zlib's quickest level, and go on to LZMA if that leaves at most this share.
_PIECE_BYTES = 1 << 16
_MAX_ZLIB_SHARE = 0.985
#: A compressed run must save this much: its own sizes, and those of the stored run after it.
_RUN_OVERHEAD_BYTES = 16
#: A large stream's compressed size is estimated from this many pieces, and may be this many times too high.
_PROBES = 4
_ESTIMATE_MARGIN = 1.1


def _may_shrink(piece: bytes) -> bool:
    """Return whether `piece` is worth trying with LZMA: it is a short last piece, or zlib quickly makes it smaller."""
    return len(piece) < _PIECE_BYTES or len(zlib.compress(piece, 1)) <= _MAX_ZLIB_SHARE * len(piece)


def _compressible_spans(data: bytes) -> list[tuple[int, int]]:
    """Return the start and end of each stretch of `data` that is worth trying with LZMA, none longer than one run.

    A run is a stretch that is compressed on its own, and has at most `MAX_RUN_BYTES` bytes.
    """
    starts = range(0, len(data), _PIECE_BYTES)
    verdicts = in_threads(lambda start: _may_shrink(data[start : start + _PIECE_BYTES]), starts)
    spans: list[tuple[int, int]] = []
    for start, may_shrink in zip(starts, verdicts, strict=True):
        if not may_shrink:
            continue
        end = min(start + _PIECE_BYTES, len(data))
        follows_last_span = bool(spans) and spans[-1][1] == start
        if follows_last_span and start - spans[-1][0] < MAX_RUN_BYTES:
            spans[-1] = spans[-1][0], end
        else:
            spans.append((start, end))
    return spans


def compress_runs(data: bytes) -> bytes:
    """Compress `data` into serialised runs, with LZMA where that pays. The result is at most 16 bytes larger.

    `decompress_runs` undoes it. A run is a stretch of bytes that is stored as it is or in LZMA2, and can be
    decompressed on its own.
    """

    def compress_span(span: tuple[int, int]) -> bytes:
        """Return the raw LZMA2 stream of the bytes of `data` from the start to the end of `span`."""
        start, end = span
        return lzma.compress(data[start:end], lzma.FORMAT_RAW, filters=lzma_filters(end - start))

    spans = _compressible_spans(data)
    runs = []
    covered = 0
    for (start, end), payload in zip(spans, in_threads(compress_span, spans), strict=True):
        if len(payload) + _RUN_OVERHEAD_BYTES <= end - start:
            runs.append(Run(start - covered, data[covered:start]))
            runs.append(Run(end - start, payload))
            covered = end
    runs.append(Run(len(data) - covered, data[covered:]))
    return runs_to_bytes(run for run in runs if run.size)


def may_compress_to(data: bytes, size: int) -> bool:
    """Return whether `compress_runs` might make `data` at most `size` bytes long, judged by a few pieces of it."""
    if len(data) <= max(size, _PROBES * _PIECE_BYTES):
        return True
    starts = ((2 * index + 1) * (len(data) - _PIECE_BYTES) // (2 * _PROBES) for index in range(_PROBES))
    probe = b"".join(data[start : start + _PIECE_BYTES] for start in starts)
    return len(compress_runs(probe)) * len(data) <= _ESTIMATE_MARGIN * size * len(probe)
