"""What a file says of one plane: its settings, and the integers of each tile."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .... import kernels
from ....formats.fields import FieldReader, varint
from ....formats.smoe_constants import KERNELS
from .shapes import MAX_PARAMETERS, SIZES, parameter_tables

#: A file stores a plane's step as a multiple of this, from 1 to `_MAX_STEP_UNITS`.
STEP_UNIT = 1 / 16
_MAX_STEP_UNITS = 1 << 16
MAX_CENTRE_GRID = 16
#: A plane's overlap counts this fraction of a block's side, up to `MAX_OVERLAP` times.
OVERLAP_UNIT = 1 / 16
MAX_OVERLAP = 8
#: A block has its mean, and one coefficient for each kernel after the first.
MAX_COEFFICIENTS = KERNELS - 1

#: A height and a width.
Shape = tuple[int, int]


@dataclass(frozen=True)
class PlaneSettings:
    """The coding parameters of one plane, from a frame's header."""

    #: The sides of the quadtree's largest and smallest blocks, in pixels.
    largest: int
    smallest: int
    #: A block's mean and coefficients are quantised with this step, divided by the block's side.
    step: float
    #: The prediction for the mean of each tile's first block, from 0 to 255.
    first_mean: int
    #: The centres of a FREE block lie on a grid with this many cells along each side.
    centre_grid: int
    #: How far each block fades into its neighbours, in `OVERLAP_UNIT`s.
    overlap: int = 0
    #: Whether the basis of a FREE block is built on up to 16 by 16 points, rather than 8 by 8.
    fine_lattice: bool = False

    @classmethod
    def read(cls, reader: FieldReader) -> "PlaneSettings":
        """Read one plane's settings from a frame's header, as `to_bytes` wrote them."""
        size_pair, fine_lattice = divmod(reader.varint(2 * len(SIZES) ** 2 - 1), 2)
        smallest, largest = (SIZES[index] for index in sorted(divmod(size_pair, len(SIZES))))
        step = reader.varint(_MAX_STEP_UNITS, 1) * STEP_UNIT
        (first_mean,) = reader.take(1)
        overlap, last_cell = divmod(reader.varint(MAX_CENTRE_GRID * (MAX_OVERLAP + 1) - 1), MAX_CENTRE_GRID)
        return cls(largest, smallest, step, first_mean, last_cell + 1, overlap, bool(fine_lattice))

    def to_bytes(self) -> bytes:
        """Serialise the settings for a frame's header: block sizes, step, first mean, and overlap with centre grid."""
        size_pair = SIZES.index(self.largest) * len(SIZES) + SIZES.index(self.smallest)
        return (
            varint(2 * size_pair + int(self.fine_lattice))
            + varint(round(self.step / STEP_UNIT))
            + bytes([self.first_mean])
            + varint(self.overlap * MAX_CENTRE_GRID + self.centre_grid - 1)
        )

    @property
    def sizes(self) -> list[int]:
        """The sides in pixels that this plane's blocks may have, the largest first."""
        return [size for size in reversed(SIZES) if self.smallest <= size <= self.largest]


@lru_cache(maxsize=16)
def _cached_tile_struct(library: kernels.Library, settings: PlaneSettings, shape: Shape) -> kernels.Struct:
    """Build the C struct `SmoeTile` for one build of the kernels, from a plane's `settings` and a tile's `shape`.

    The settings are the plane's coding parameters, such as its block sizes and quantiser step.
    """
    kernels.require(settings.smallest in SIZES and settings.largest in SIZES, "blocks have the format's sizes")
    kernels.require(1 <= settings.centre_grid <= MAX_CENTRE_GRID, "the grid of centres has 1 to 16 cells a side")
    values, class_sizes = parameter_tables()
    height, width = shape
    return library.struct(
        "SmoeTile", height=height, width=width, parameter_values=values, class_sizes=class_sizes, **vars(settings)
    )


def tile_struct(settings: PlaneSettings, shape: Shape) -> kernels.Struct:
    """Return the C struct `SmoeTile`: a plane's `settings`, a tile's `shape` in pixels, and the format's tables.

    The settings are the plane's coding parameters, such as its block sizes and quantiser step.
    """
    return _cached_tile_struct(kernels.compiled(), settings, shape)


@dataclass(frozen=True)
class Symbols:
    """The integers that describe one tile's `n` blocks. The largest come first, and each size goes row by row."""

    #: (n, 2): the row and column of each block's top left pixel in the tile.
    corners: np.ndarray
    #: (n,): each block's side in pixels.
    sizes: np.ndarray
    #: (n,) of `int8`: each block's `Family`.
    families: np.ndarray
    #: (n, 4): the parameters of each block's shape. See `shapes.shape_kernels`.
    parameters: np.ndarray
    #: (n, 3), in quantiser steps: the coefficients on each block's basis.
    coefficients: np.ndarray
    #: (n,), in quantiser steps: each block's mean minus its prediction.
    mean_residuals: np.ndarray

    @classmethod
    def zeros(cls, corners: np.ndarray, sizes: np.ndarray, families: np.ndarray) -> "Symbols":
        """Return symbols for blocks of these `corners` (n, 2), `sizes` and `families`, with all other values zero."""
        count = len(sizes)
        return cls(
            np.ascontiguousarray(corners),
            sizes,
            families.astype(np.int8, copy=False),
            parameters=np.zeros((count, MAX_PARAMETERS), np.int32),
            coefficients=np.zeros((count, MAX_COEFFICIENTS), np.int32),
            mean_residuals=np.zeros(count, np.int32),
        )

    def struct(self) -> kernels.Struct:
        """Return the C struct `SmoeSymbols` that points at these arrays, after checking their shapes."""
        count = len(self.sizes)
        kernels.require(self.corners.shape == (count, 2), "each block has a corner")
        kernels.require(len(self.families) == len(self.mean_residuals) == count, "each block has a family and a mean")
        kernels.require(self.parameters.shape == (count, MAX_PARAMETERS), "each block has four shape parameters")
        kernels.require(self.coefficients.shape == (count, MAX_COEFFICIENTS), "each block has three coefficients")
        return kernels.compiled().struct("SmoeSymbols", count=count, **vars(self))


def storable_step(step: float) -> float:
    """Round a plane's quantiser step to the nearest one that a file can hold."""
    return min(max(round(step / STEP_UNIT), 1), _MAX_STEP_UNITS) * STEP_UNIT


def ceil_div(numerator: int, denominator: int) -> int:
    """Divide two integers, rounding up."""
    return -(-numerator // denominator)


def grid_shape(shape: tuple[int, ...], size: int) -> Shape:
    """Return how many rows and columns of square blocks of side `size` it takes to cover `shape` pixels."""
    return ceil_div(shape[0], size), ceil_div(shape[1], size)
