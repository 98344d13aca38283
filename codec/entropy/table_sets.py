"""The tables of `tables.py`, ready made: working them out takes longer than coding a small picture."""

import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...kernels import Library, Struct, active
from . import tables

#: Each bank's file: zlib of its tables' frequencies, each less the one before, as little-endian `int32`.
LOGISTIC, BELL = "logistic.bin", "bell.bin"
#: Tables are numbered through: those of the bank's distribution, and from here the flags'.
FIRST_FLAG_TABLE = len(tables.RADII)
_SIZES = np.concatenate([2 * tables.RADII + 2, np.full(tables.FLAG_TABLE_COUNT, 2)])
_BOUNDS = np.concatenate([[0], np.cumsum(_SIZES)])


@cache
def _frequencies(name: str) -> np.ndarray:
    own = np.frombuffer(zlib.decompress(Path(__file__).with_name(name).read_bytes()), "<i4").cumsum(dtype=np.int32)
    return np.concatenate([own, tables.FLAG_TABLES.ravel()], dtype=np.int32)


def frequencies(name: str, table: int) -> np.ndarray:
    return _frequencies(name)[_BOUNDS[table] : _BOUNDS[table + 1]]


@cache
def model(name: str, table: int) -> Any:
    """constriction takes no integer table. It adds 1 to each weight, and these already have the right sum."""
    import constriction  # A kernel's decoder starts without it.

    return constriction.stream.model.Categorical((frequencies(name, table) - 1).astype(np.float64), perfect=False)


@cache
def for_kernels(name: str, library: Library) -> Struct:
    # Each table is closed by an entry that takes the running sum back to zero; sums wrap at 32 bits.
    steps = np.insert(_frequencies(name), _BOUNDS[1:], -tables.TOTAL)
    starts = (steps.cumsum(dtype=np.int32) - steps).view(np.uint32)
    firsts = (_BOUNDS + np.arange(len(_BOUNDS))).astype(np.int32)
    bank = library.struct("Bank", starts=starts, firsts=firsts, radii=tables.RADII, table_of=tables.TABLE_OF)
    library.prepare_bank(bank)
    return bank


def load(name: str) -> None:
    """Make a bank ready before its first coder needs it, so that other work can go on meanwhile."""
    if library := active():
        for_kernels(name, library)
