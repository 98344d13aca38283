"""Writing bit streams: the Python side of the kernels' bit writer (`bits.h`), and its counterpart for references."""

from collections.abc import Iterable

import numpy as np

from ... import kernels

_WORD_BITS = 32


def written_bytes(buffer: np.ndarray, size: int) -> bytes:
    """Return the bytes that a kernel has written to the start of `buffer`, given the `size` that it returned.

    A negative size says that the buffer was too small, and raises `KernelArgumentError`.
    """
    kernels.require(size >= 0, "the buffer has room for all the bits that are written")
    return buffer[:size].tobytes()


def join_bits(batches: Iterable[tuple[np.ndarray, np.ndarray]]) -> bytes:
    """Concatenate codes of varying length into bytes, highest bit first. Ones fill the last byte.

    Each batch is two vectors: the codes, and the length of each in bits, at most 32. Batches bound the memory needed.
    """
    pieces = []
    pending = np.zeros(0, np.uint8)
    bits_to_the_end = np.arange(_WORD_BITS, 0, -1, dtype=np.uint8)
    for codes, lengths in batches:
        all_bits = np.unpackbits(codes.astype(">u4").view(np.uint8)).reshape(-1, _WORD_BITS)
        is_used = bits_to_the_end <= lengths.astype(np.uint8)[:, None]
        bits = np.concatenate([pending, all_bits[is_used]])
        whole_bytes, pending = np.split(bits, [len(bits) // 8 * 8])
        pieces.append(np.packbits(whole_bytes).tobytes())
    last_byte = np.pad(pending, (0, -len(pending) % 8), constant_values=1)
    return b"".join(pieces) + np.packbits(last_byte).tobytes()
