"""Finding how uncompressed samples are packed. Few files say so, and every way that fits gives back the same bytes.

So each is tried on a few rows, and the one that makes the smoothest picture is taken.
"""

from collections.abc import Iterator

import numpy as np

from .plain import WORD_BYTES, Plain

_DEPTHS = (8, 10, 12, 14, 16)
_MAX_PADDING = 32
#: Olympus and Nikon have put ten samples of 12 bits into every 16 bytes.
_TEN_IN_SIXTEEN = (12, 10, 16)
_PROBES, _PROBE_ROWS = 4, 4


def _ways(rows: int, columns: int, length: int, stated_bits: int, order: str) -> Iterator[Plain]:
    """Those that fill `length` bytes, with the likeliest first."""
    row_bytes = length // rows
    depths = dict.fromkeys(bits for bits in (stated_bits, *_DEPTHS) if 1 <= bits <= max(_DEPTHS))
    runs = [(bits, columns, row_bytes) for bits in depths if 0 <= 8 * row_bytes - bits * columns < 8 * _MAX_PADDING]
    if columns * _TEN_IN_SIXTEEN[2] == row_bytes * _TEN_IN_SIXTEEN[1] and columns % _TEN_IN_SIXTEEN[1] == 0:
        runs.append(_TEN_IN_SIXTEEN)
    for bits, *run in runs:
        if bits % 8 == 0:
            yield from (
                Plain(bits, first, 1, *run) for first in dict.fromkeys([order == ">", bits > 8 and order == "<"])
            )
        else:
            yield from (Plain(bits, True, word_bytes, *run) for word_bytes in WORD_BYTES)
            yield Plain(bits, False, 1, *run)


def _cost(coding: Plain, data: memoryview, rows: int, columns: int, step: int) -> float:
    """About the bits for each sample, with the unused bits that are not zero."""
    row_bytes, count, bits = coding.length((1, columns)), min(rows, _PROBE_ROWS), 0.0
    for probe in range(_PROBES):
        start = (2 * probe + 1) * (rows - count) // (2 * _PROBES) // _PROBE_ROWS * _PROBE_ROWS * row_bytes
        stored = bytes(data[start : start + count * row_bytes])
        samples = coding.read(stored, (count, columns))
        unused = np.frombuffer(coding.write(samples), np.uint8) != np.frombuffer(stored, np.uint8)
        # Samples may lie in the top of their words.
        common = int(np.bitwise_or.reduce(samples, None))
        samples = (samples // max(common & -common, 1)).astype(np.int32)
        bits += np.log2(1 + 2 * np.abs(samples[:, step:] - samples[:, :-step])).sum() + 8 * unused.sum()
    return bits / (_PROBES * count * columns)


def find_packing(data: memoryview, shape: tuple[int, int], step: int, bits: int, order: str) -> Plain | None:
    """`data` is one strip or tile, in which samples of one colour lie `step` apart. None if it looks like noise."""
    ways = [(_cost(each, data, *shape, step), each) for each in _ways(*shape, len(data), bits, order)]
    cost, best = min(ways, key=lambda way: way[0], default=(0, None))
    return best if best and cost < best.bits - 2 else None
