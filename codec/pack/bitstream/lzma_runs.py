"""General compression, for every byte that is not a sample: runs that are stored as they are, or in LZMA2."""

import lzma
from collections.abc import Iterable

from ....base.errors import damaged
from ....base.threads import in_threads
from ....formats.fields import FieldReader, number, sized

#: The most that a compressed run holds, and the size of its dictionary.
RUN_BYTES = 1 << 22
_MAX_RUNS = 1 << 20


def lzma_filters(size: int) -> list[dict[str, int]]:
    return [{"id": lzma.FILTER_LZMA2, "dict_size": max(size, 1 << 12)}]


def runs_to_bytes(runs: Iterable[tuple[int, bytes]]) -> bytes:
    """Each run is its size and its payload. It is stored as it is if the two are equal."""
    parts = [number(size) + sized(payload) for size, payload in runs]
    return b"".join([number(len(parts)), *parts])


def _expand(run: tuple[int, bytes]) -> bytes:
    size, payload = run
    if len(payload) == size:
        return payload
    decompressor = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=lzma_filters(size))
    try:
        data = decompressor.decompress(payload, size + 1)
    except lzma.LZMAError as error:
        raise damaged("its bytes cannot be unpacked") from error
    if len(data) != size or not decompressor.eof:
        raise damaged("its bytes do not unpack to their stated size")
    return data


def expand(data: bytes, limit: int) -> bytes:
    """All sizes are checked against `limit` before any run is unpacked."""
    reader, runs = FieldReader(data), []
    for _ in range(reader.number(_MAX_RUNS)):
        size = reader.number(limit, 1)
        payload, limit = reader.sized(size), limit - size
        if len(payload) < size > RUN_BYTES:
            raise damaged("a compressed run is too long")
        runs.append((size, payload))
    reader.finish()
    return b"".join(in_threads(_expand, runs))
