"""Choosing which bytes are worth general compression. Most that a camera has compressed already are not."""

import lzma
import zlib

from ....base.threads import in_threads
from ..bitstream.lzma_runs import RUN_BYTES, lzma_filters, runs_to_bytes

#: Pieces of this size are tried with a quick method, and go on to LZMA if that leaves at most this share.
_PIECE, _WORTHWHILE = 1 << 16, 0.985
#: A compressed run must pay for its own sizes, and for those of the stored run after it.
_RUN_COST = 16
_PROBES = 4


def _lzma(data: bytes) -> bytes:
    return lzma.compress(data, lzma.FORMAT_RAW, filters=lzma_filters(len(data)))


def _may_shrink(piece: bytes) -> bool:
    return len(piece) < _PIECE or len(zlib.compress(piece, 1)) <= _WORTHWHILE * len(piece)


def _spans(data: bytes) -> list[tuple[int, int, bool]]:
    """The start and end of each run, and whether to try it."""
    starts, spans = range(0, len(data), _PIECE), list[tuple[int, int, bool]]()
    for start, tried in zip(starts, in_threads(lambda at: _may_shrink(data[at : at + _PIECE]), starts), strict=True):
        goes_on = spans and spans[-1][2] == tried and not (tried and start - spans[-1][0] >= RUN_BYTES)
        spans.append((spans.pop()[0] if goes_on else start, min(start + _PIECE, len(data)), tried))
    return spans


def squeeze(data: bytes) -> bytes:
    """What `general.expand` undoes. It is at most 16 bytes larger."""
    spans, runs, stored_from = _spans(data), [], 0
    tried = [(start, end) for start, end, worthwhile in spans if worthwhile]
    for (start, end), payload in zip(
        tried, in_threads(lambda span: _lzma(data[slice(*span)]), tried, "compressing"), strict=True
    ):
        if len(payload) + _RUN_COST <= end - start:
            runs += [(start - stored_from, data[stored_from:start]), (end - start, payload)]
            stored_from = end
    runs.append((len(data) - stored_from, data[stored_from:]))
    return runs_to_bytes(run for run in runs if run[0])


def squeezes_below(data: bytes, size: int) -> bool:
    """Whether general compression beats `size`. For a large stream, it is run in full only if a few pieces say so."""
    if len(data) > _PROBES * _PIECE:
        starts = ((2 * index + 1) * (len(data) - _PIECE) // (2 * _PROBES) for index in range(_PROBES))
        probe = b"".join(data[start : start + _PIECE] for start in starts)
        if len(squeeze(probe)) * len(data) > 1.1 * size * len(probe):
            return size >= len(data)
    return len(squeeze(data)) <= size
