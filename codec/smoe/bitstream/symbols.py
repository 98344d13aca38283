"""What a file says of one plane: its settings, and the whole numbers of each tile."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .... import kernels
from ....formats.fields import FieldReader, number
from ....models.smoe.settings import KERNELS
from .shapes import MAX_FIELDS, MIN_SIZE, SIZES, field_tables

#: Steps are whole multiples of this.
STEP_UNIT = 1 / 16
MAX_GRID = 16
#: The overlap counts these shares of a block's side.
OVERLAP_UNIT, MAX_OVERLAP = 1 / 16, 8
_MAX_STEP = 1 << 16
MAX_COEFFICIENTS = KERNELS - 1
_SIZE_CHOICES = len(SIZES)

Shape = tuple[int, int]


@dataclass(frozen=True)
class PlaneSettings:
    largest: int
    smallest: int
    #: The quantiser step of a block's mean and coefficients, times its side.
    step: float
    #: What the first block's mean is predicted to be.
    level: int
    #: The cells along each side of a block in which a free kernel may lie.
    grid: int
    #: How far each block fades into its neighbours.
    overlap: int = 0
    #: See `basis.lattice_side`.
    fine: bool = False

    @classmethod
    def read(cls, reader: FieldReader) -> "PlaneSettings":
        sizes, fine = divmod(reader.number(2 * _SIZE_CHOICES**2 - 1), 2)
        smallest, largest = (MIN_SIZE << shift for shift in sorted(divmod(sizes, _SIZE_CHOICES)))
        step, (level,) = reader.number(_MAX_STEP, 1) * STEP_UNIT, reader.take(1)
        overlap, grid = divmod(reader.number(MAX_GRID * (MAX_OVERLAP + 1) - 1), MAX_GRID)
        return cls(largest, smallest, step, level, grid + 1, overlap, bool(fine))

    def to_bytes(self) -> bytes:
        largest, smallest = SIZES.index(self.largest), SIZES.index(self.smallest)
        start = number(2 * (largest * _SIZE_CHOICES + smallest) + self.fine, round(self.step / STEP_UNIT))
        return start + bytes([self.level]) + number(self.overlap * MAX_GRID + self.grid - 1)

    @property
    def sizes(self) -> list[int]:
        return [size for size in reversed(SIZES) if self.smallest <= size <= self.largest]


@lru_cache(maxsize=16)
def tile_struct(library: kernels.Library, settings: PlaneSettings, shape: Shape) -> kernels.Struct:
    """All that a kernel needs to know of a tile of `shape`."""
    values, class_sizes = field_tables()
    return library.struct(
        "SmoeTile", height=shape[0], width=shape[1], values=values, class_sizes=class_sizes, **vars(settings)
    )


@dataclass(frozen=True)
class Symbols:
    """One tile's blocks, the largest first and then row by row."""

    #: (n, 2) and (n,), as in `Blocks`; and (n,) of `int8`.
    corners: np.ndarray
    sizes: np.ndarray
    families: np.ndarray
    #: (n, 4): see `shapes.fields_of`.
    fields: np.ndarray
    #: (n, 3) and (n,), in steps. A mean counts from its prediction.
    coefficients: np.ndarray
    means: np.ndarray

    @classmethod
    def empty(cls, corners: np.ndarray, sizes: np.ndarray, families: np.ndarray) -> "Symbols":
        fields, coefficients, means = (
            np.zeros((len(sizes), *width), np.int32) for width in ([MAX_FIELDS], [MAX_COEFFICIENTS], [])
        )
        return cls(
            np.ascontiguousarray(corners), sizes, families.astype(np.int8, copy=False), fields, coefficients, means
        )

    def struct(self, library: kernels.Library) -> kernels.Struct:
        return library.struct("SmoeSymbols", count=len(self.sizes), **vars(self))


def whole_step(step: float) -> float:
    """The nearest step that a file can hold."""
    return min(max(round(step / STEP_UNIT), 1), _MAX_STEP) * STEP_UNIT


def grid_shape(shape: tuple[int, ...], size: int) -> Shape:
    """How many blocks of `size` cover `shape`."""
    return -(-shape[0] // size), -(-shape[1] // size)
