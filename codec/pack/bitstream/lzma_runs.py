"""General compression, for every byte that is not a sample: runs that are stored as they are, or in LZMA2."""

import lzma
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from ....base.errors import TriptychError, damaged
from ....base.threads import in_threads
from ....formats.fields import FieldReader, length_prefixed, varint

#: The most that a compressed run holds.
MAX_RUN_BYTES = 1 << 22
_MIN_DICTIONARY_BYTES = 1 << 12
#: A damaged run is fed to LZMA in steps of this size, since a step that fails gives nothing.
_SALVAGE_STEP_BYTES = 64
_MAX_RUNS = 1 << 20


@dataclass(frozen=True)
class Run:
    """A stretch of bytes that can be decompressed on its own."""

    #: In bytes, once it is decompressed.
    size: int
    #: The bytes themselves if it has that size, and otherwise a raw LZMA2 stream.
    payload: bytes


def lzma_filters(size: int) -> list[dict[str, int]]:
    """Return the `lzma` module's filter chain for a run of `size` bytes: LZMA2, with a dictionary that holds it all."""
    return [{"id": lzma.FILTER_LZMA2, "dict_size": max(size, _MIN_DICTIONARY_BYTES)}]


def runs_to_bytes(runs: Iterable[Run]) -> bytes:
    """Serialise `runs`: their count, and then each one's size and length-prefixed payload.

    A run is a stretch of bytes that is stored as it is or in LZMA2, and can be decompressed on its own.
    """
    parts = [varint(run.size) + length_prefixed(run.payload) for run in runs]
    return b"".join([varint(len(parts)), *parts])


def _decompress_run(run: Run) -> bytes:
    """Return the bytes that one `run` stands for. Raise `TriptychError` unless they have exactly its stated size.

    A run is a stretch of bytes that is stored as it is or in LZMA2, and can be decompressed on its own.
    """
    if len(run.payload) == run.size:
        return run.payload
    decompressor = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=lzma_filters(run.size))
    try:
        data = decompressor.decompress(run.payload, run.size + 1)
    except lzma.LZMAError as error:
        raise damaged("its bytes cannot be unpacked") from error
    if len(data) != run.size or not decompressor.eof:
        raise damaged("its bytes do not unpack to their stated size")
    return data


def decompress_runs(data: bytes, limit: int) -> bytes:
    """Decompress the serialised runs in `data`, on several threads, and join them.

    Raise `TriptychError`, before any run is decompressed, if they claim more than `limit` bytes in all. A run is a
    stretch of bytes that is stored as it is or in LZMA2, and can be decompressed on its own.
    """
    reader = FieldReader(data)
    runs = []
    remaining = limit
    for _ in range(reader.varint(_MAX_RUNS)):
        size = reader.varint(remaining, 1)
        payload = reader.length_prefixed(size)
        is_compressed = len(payload) < size
        if is_compressed and size > MAX_RUN_BYTES:
            raise damaged("a compressed run is too long")
        runs.append(Run(size, payload))
        remaining -= size
    reader.finish()
    return b"".join(in_threads(_decompress_run, runs))


def _salvage_run(run: Run) -> bytes:
    """Return as many bytes as the damaged `run` stands for: whatever LZMA gives before it fails, and then zeros.

    A run is a stretch of bytes that is stored as it is or in LZMA2, and can be decompressed on its own.
    """
    if len(run.payload) == run.size:
        return run.payload
    decompressor = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=lzma_filters(min(run.size, MAX_RUN_BYTES)))
    data = bytearray()
    with suppress(lzma.LZMAError, EOFError):
        for start in range(0, len(run.payload), _SALVAGE_STEP_BYTES):
            data += decompressor.decompress(run.payload[start : start + _SALVAGE_STEP_BYTES], run.size - len(data))
    return bytes(data.ljust(run.size, b"\0"))


def salvage_runs(data: bytes, limit: int) -> bytes:
    """Decompress the damaged runs in `data` as far as they can be followed, to at most `limit` bytes.

    A run is a stretch of bytes that is stored as it is or in LZMA2, and can be decompressed on its own.
    """
    # The padding lets a last run that is cut short be read too.
    reader = FieldReader(data.ljust(limit, b"\0"))
    pieces = []
    with suppress(TriptychError):
        for _ in range(reader.varint(_MAX_RUNS)):
            size = reader.varint(limit, 1)
            pieces.append(_salvage_run(Run(size, reader.length_prefixed(size))))
            limit -= size
    return b"".join(pieces)
