"""General compression, for every byte that is not a sample: runs that are stored as they are, or in LZMA2."""

import lzma
from collections.abc import Iterable
from dataclasses import dataclass

from ....base.errors import damaged
from ....base.threads import in_threads
from ....formats.fields import FieldReader, length_prefixed, varint

#: The most that a compressed run holds.
MAX_RUN_BYTES = 1 << 22
_MIN_DICTIONARY_BYTES = 1 << 12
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
    """Serialise `runs`: their count, and then each one's size and length-prefixed payload."""
    parts = [varint(run.size) + length_prefixed(run.payload) for run in runs]
    return b"".join([varint(len(parts)), *parts])


def _decompress_run(run: Run) -> bytes:
    """Return the bytes that one `run` stands for. Raise `TriptychError` unless they have exactly its stated size."""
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

    Raise `TriptychError`, before any run is decompressed, if they claim more than `limit` bytes in all.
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
