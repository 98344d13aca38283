"""The tables of `tables.py`, ready made: working them out takes longer than coding a small picture."""

import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...kernels import Library, Struct
from . import tables

#: zlib of every logistic table's frequencies, each less the one before, as little-endian `int32`.
STORED = Path(__file__).with_name("bank.bin")
#: Tables are numbered through: the logistic ones, and from here the flags'.
FIRST_FLAG_TABLE = len(tables.RADII)
_SIZES = np.concatenate([2 * tables.RADII + 2, np.full(tables.FLAG_TABLE_COUNT, 2)])
_BOUNDS = np.concatenate([[0], np.cumsum(_SIZES)])


@cache
def _frequencies() -> np.ndarray:
    logistic = np.frombuffer(zlib.decompress(STORED.read_bytes()), "<i4").cumsum(dtype=np.int32)
    return np.concatenate([logistic, tables.FLAG_TABLES.ravel()], dtype=np.int32)


def frequencies(table: int) -> np.ndarray:
    return _frequencies()[_BOUNDS[table] : _BOUNDS[table + 1]]


@cache
def model(table: int) -> Any:
    """constriction takes no integer table. It adds 1 to each weight, and these already have the right sum."""
    import constriction  # A kernel's decoder starts without it.

    return constriction.stream.model.Categorical((frequencies(table) - 1).astype(np.float64), perfect=False)


@cache
def for_kernels(library: Library) -> Struct:
    # Each table is closed by an entry that takes the running sum back to zero; sums wrap at 32 bits.
    steps = np.insert(_frequencies(), _BOUNDS[1:], -tables.TOTAL)
    starts = (steps.cumsum(dtype=np.int32) - steps).view(np.uint32)
    firsts = (_BOUNDS + np.arange(len(_BOUNDS))).astype(np.int32)
    bank = library.struct("Bank", starts=starts, firsts=firsts, radii=tables.RADII, table_of=tables.TABLE_OF)
    library.prepare_bank(bank)
    return bank
