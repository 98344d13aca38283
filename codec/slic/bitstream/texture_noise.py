"""The noise from which texture is made. It depends only on the file's seed and on the position, in integers."""

from functools import cache

import numpy as np

from ....formats.slic_constants import BLOCK
from ...common.tiling import Window

#: A block takes one value for each coefficient but the DC term.
_VALUES_PER_BLOCK = BLOCK * BLOCK - 1
#: Those values are consecutive in one fixed sequence, and start at one of this many places.
_START_BITS = 16
_VALUE_BITS = 16


def mix_bits(values: np.ndarray) -> np.ndarray:
    """Hash each of the `uint32` `values` to another, with MurmurHash3's finaliser."""
    values = (values ^ (values >> 16)) * np.uint32(0x85EBCA6B)
    values = (values ^ (values >> 13)) * np.uint32(0xC2B2AE35)
    return values ^ (values >> 16)


@cache
def _runs() -> np.ndarray:
    """Return every run of noise that a block can take, as a view (starts, 255) of one sequence."""
    indices = np.arange((1 << _START_BITS) + _VALUES_PER_BLOCK - 1, dtype=np.uint32)
    levels = mix_bits(indices + 1) >> (32 - _VALUE_BITS)
    sequence = ((levels + 0.5) / (1 << _VALUE_BITS) - 0.5).astype(np.float32)
    return np.lib.stride_tricks.sliding_window_view(sequence, _VALUES_PER_BLOCK)


def block_noise(seed: int, blocks: Window) -> np.ndarray:
    """Return noise (rows, columns, 255), uniform from -1/2 to 1/2, for a window of `blocks` and a 32-bit `seed`."""
    rows, columns = (np.arange(span.start, span.stop, dtype=np.uint32) for span in blocks)
    hashes = mix_bits(mix_bits(rows + np.uint32(seed))[:, None] + columns)
    return _runs()[hashes >> (32 - _START_BITS)]
