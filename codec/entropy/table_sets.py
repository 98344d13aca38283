"""The tables of `tables.py`, ready made: working them out takes longer than coding a small picture."""

import zlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...kernels import Library, Struct, active
from . import tables

#: A table set is named by its file, which holds zlib of its tables' frequencies, each less the one before, as
#: little-endian `int32`.
LOGISTIC = "logistic.bin"
NEAR_GAUSSIAN = "near_gaussian.bin"
#: A set's tables are numbered through: first those of its distribution, and from here the flag tables.
FIRST_FLAG_TABLE = len(tables.RADII)
_ENTRY_COUNTS = np.concatenate([2 * tables.RADII + 2, np.full(tables.FLAG_TABLE_COUNT, 2)])
#: Where each table begins among all the frequencies, and where the last one ends.
_BOUNDS = np.concatenate([[0], np.cumsum(_ENTRY_COUNTS)])


@cache
def _all_frequencies(name: str) -> np.ndarray:
    """Load the table set `name`, and return the frequencies of all its tables, flag tables too, end to end."""
    differences = np.frombuffer(zlib.decompress(Path(__file__).with_name(name).read_bytes()), "<i4")
    return np.concatenate([differences.cumsum(dtype=np.int32), tables.FLAG_TABLES.ravel()], dtype=np.int32)


def frequencies(name: str, table: int) -> np.ndarray:
    """Return the frequency of each entry of table number `table` in the table set `name`."""
    return _all_frequencies(name)[_BOUNDS[table] : _BOUNDS[table + 1]]


@cache
def model(name: str, table: int) -> Any:
    """Return constriction's entropy model for table number `table` of the table set `name`.

    constriction takes no integer table, but it adds 1 to each weight. So weights of one less than our frequencies,
    which already have the right sum, give exactly those frequencies.
    """
    import constriction  # A kernel's decoder starts without it.

    return constriction.stream.model.Categorical((frequencies(name, table) - 1).astype(np.float64), perfect=False)


@cache
def for_kernels(name: str, library: Library) -> Struct:
    """Return the table set `name` as the struct of cumulative tables that the C coder in `library` takes."""
    # Each table is closed by an entry that takes the running sum back to zero; sums wrap at 32 bits.
    steps = np.insert(_all_frequencies(name), _BOUNDS[1:], -tables.TOTAL)
    starts = (steps.cumsum(dtype=np.int32) - steps).view(np.uint32)
    firsts = (_BOUNDS + np.arange(len(_BOUNDS))).astype(np.int32)
    table_set = library.struct("TableSet", starts=starts, firsts=firsts, radii=tables.RADII)
    library.prepare_table_set(table_set)
    return table_set


def load(name: str) -> None:
    """Prepare the table set `name` for the kernels, if they are in use, so that its first coder need not wait."""
    if library := active():
        for_kernels(name, library)
