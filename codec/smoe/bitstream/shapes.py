"""The families of block shapes that a file can describe. A shape is the centres and steering of a block's kernels.

    family  kernels                                        its four integer parameters
    FLAT    one                                            none
    FREE    four radial ones, anywhere in the block        the grid cell of each centre
    EDGE    two, on both sides of a straight or bent edge  angle, position, softness, bend
    RIDGE   three in a row, across a line                  angle, position, width
    SPOT    a narrow, steered one inside a wide one        angle, y, x, radius

The tables here are part of the file format.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from itertools import product

import numpy as np

from ....formats.smoe_constants import BANDWIDTH

#: The sides that a block may have, in pixels.
SIZES = (4, 8, 16, 32, 64)
MIN_SIZE, MAX_SIZE = SIZES[0], SIZES[-1]
#: The most parameters that a shape has.
MAX_PARAMETERS = 4
#: The most values that a parameter of an EDGE, RIDGE or SPOT can take.
MAX_VALUES = 32
#: How far each of an EDGE's two kernels lies from the edge, in block sides.
_EDGE_GAP = 1 / 8
#: A RIDGE's kernels have this bandwidth across the line, divided by its squared width.
_RIDGE_SHARPNESS = 2.5
#: The angle that marks a SPOT as round.
_ROUND = -1.0
#: Any other SPOT's bandwidth is multiplied by this along one axis, and divided by it along the other.
_SPOT_STRETCH = 3


class Family(IntEnum):
    """The coding mode of a block: which kind of shape it has."""

    FLAT = 0
    FREE = 1
    EDGE = 2
    RIDGE = 3
    SPOT = 4
    #: In a video: the block stays as it was in the frame before.
    SKIP = 5


#: The families whose shapes are few enough for an encoder to list them all in a codebook.
CODEBOOK_FAMILIES = (Family.EDGE, Family.RIDGE, Family.SPOT)
#: By family. SKIP counts as one kernel, since it has no coefficients either.
KERNEL_COUNTS = np.array([1, 4, 2, 3, 2, 1])


@dataclass(frozen=True)
class ParameterRange:
    """The values that one parameter of a shape can take. A file stores an index into them."""

    values: np.ndarray
    #: The values form consecutive classes of these sizes, from coarse to fine. A class's members are equally likely.
    class_sizes: tuple[int, ...]

    @classmethod
    def from_classes(cls, *classes: list[float]) -> "ParameterRange":
        """Build the range from one list of equally likely values for each class, the coarsest first."""
        return cls(np.concatenate(classes), tuple(map(len, classes)))


def _odd_fractions(depth: int) -> list[float]:
    """Return the odd multiples of `1 / 2**depth` between 0 and 1. For a depth of 2 they are 1/4 and 3/4."""
    return [numerator / 2**depth for numerator in range(1, 2**depth, 2)]


def _positions(depth: int) -> ParameterRange:
    """Return positions between 0 and 1 in `depth` classes: the half, the odd quarters, the odd eighths and so on."""
    return ParameterRange.from_classes(*map(_odd_fractions, range(1, depth + 1)))


def _angles(depth: int) -> ParameterRange:
    """Return angles in units of pi, in steps of `1 / 2**depth`. The classes are 0, the half, the odd quarters, ..."""
    return ParameterRange.from_classes([0], *map(_odd_fractions, range(1, depth + 1)))


def _lengths(size: int, min_pixels: float, *fractions: float) -> ParameterRange:
    """Return those `fractions` of a block's side, `size` pixels, that are at least `min_pixels`. Each is a class."""
    return ParameterRange.from_classes(*([fraction] for fraction in fractions if fraction * size >= min_pixels))


@cache
def parameter_ranges(family: Family, size: int) -> tuple[ParameterRange, ...]:
    """Return the values that each parameter of an EDGE, RIDGE or SPOT can take, in a block of side `size` pixels.

    An EDGE has an angle, position, softness and bend; a RIDGE an angle, position and width; a SPOT an angle, y, x and
    radius. Larger blocks have finer values.
    """
    depth = min(size.bit_length() - 1, 4)
    if family == Family.EDGE:
        softnesses = _lengths(size, 0.25, 1 / 6, 1 / 16, 1 / 32, 1 / 72)
        bends = ParameterRange.from_classes([0], [-0.6, 0.6]) if size > 8 else ParameterRange.from_classes([0])
        return _angles(depth + 1), _positions(depth), softnesses, bends
    if family == Family.RIDGE:
        widths = _lengths(size, 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
        return _angles(depth + 1), _positions(depth), widths
    angles = ParameterRange.from_classes([_ROUND], [0, 0.5], _odd_fractions(2), _odd_fractions(3))
    positions = _positions(min(depth, 3))
    radii = _lengths(size, 1, 1 / 3, 1 / 6)
    return angles, positions, positions, radii


def _steering_matrices(angle: np.ndarray, across: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Return the steering (n, kernels, 2, 2) of kernels with the bandwidths (n, kernels) `across` and `along` a line.

    `angle` (n, 1) is that of the line's normal, from the x axis and in units of pi.
    """
    sine, cosine = np.sin(np.pi * angle), np.cos(np.pi * angle)
    yy = across * sine**2 + along * cosine**2
    xx = across * cosine**2 + along * sine**2
    yx = (across - along) * sine * cosine
    return np.stack([yy, yx, yx, xx], 2).reshape(*yy.shape, 2, 2)


def _centres_across_line(angle: np.ndarray, position: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return centres (n, kernels, 2) at distances `offsets` from a line, on its normal through the block's middle.

    `angle` (n, 1) is that of the normal, in units of pi. `position` (n, 1) moves the line from the block's first
    corner, at 0, to the opposite one, at 1.
    """
    sine, cosine = np.sin(np.pi * angle), np.cos(np.pi * angle)
    distance = (position - 0.5) * (abs(sine) + abs(cosine)) + offsets
    return 0.5 + np.stack([distance * sine, distance * cosine], 2)


def _codebook_kernels(family: Family, values: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres (n, kernels, 2) and steering (n, kernels, 2, 2) of `n` EDGE, RIDGE or SPOT shapes.

    `values` has an array (n, 1) of real values for each of the family's parameters.
    """
    if family == Family.EDGE:
        angle, position, softness, bend = values
        sides = np.array([-1, 1])
        across = 1 / (4 * _EDGE_GAP * softness)
        along = across * (1 + bend * sides) / 4
        return _centres_across_line(angle, position, _EDGE_GAP * sides), _steering_matrices(angle, across, along)
    if family == Family.RIDGE:
        angle, position, width = values
        across = _RIDGE_SHARPNESS / width**2 * np.ones(3)
        along = np.ones_like(across)
        return _centres_across_line(angle, position, width * [0, -1, 1]), _steering_matrices(angle, across, along)
    angle, y, x, radius = values
    sharpness = [1, 0] / radius**2  # Of the narrow kernel, and of the wide one.
    stretch = np.where(angle == _ROUND, 1, _SPOT_STRETCH)
    centres = np.stack([y, x], 2).repeat(2, 1)
    return centres, _steering_matrices(angle, 1 + sharpness * stretch, 1 + sharpness / stretch)


def radial_steering(centres: np.ndarray) -> np.ndarray:
    """Return read-only steering (n, kernels, 2, 2) that makes the kernels at `centres` (n, kernels, 2) radial."""
    return np.broadcast_to(BANDWIDTH * np.eye(2, dtype=np.float32), (*centres.shape, 2))


def shape_kernels(family: Family, size: int, parameters: np.ndarray, centre_grid: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres (n, kernels, 2) and steering (n, kernels, 2, 2) of blocks of one `family` and side `size`.

    `parameters` (n, 4) are a file's integers. For FREE they number the cells, row by row, of a `centre_grid` by
    `centre_grid` grid over the block. For the other families they are indices into `parameter_ranges`.
    """
    if family == Family.FREE:
        centres = (np.stack(np.divmod(parameters, centre_grid), 2).astype(np.float32) + 0.5) / centre_grid
        return centres, radial_steering(centres)
    ranges = parameter_ranges(family, size)
    values = [allowed.values[indices, None] for allowed, indices in zip(ranges, parameters.T, strict=False)]
    centres, steering = _codebook_kernels(family, values)
    return centres.astype(np.float32), steering.astype(np.float32)


@cache
def parameter_tables() -> tuple[np.ndarray, np.ndarray]:
    """Return the values and the class sizes of all `parameter_ranges`, as two arrays for the C kernels.

    Both are (family, size, parameter, 32), and padded with zeros.
    """
    values = np.zeros((len(Family), len(SIZES), MAX_PARAMETERS, MAX_VALUES))
    class_sizes = np.zeros(values.shape, np.int32)
    for family, (size_index, size) in product(CODEBOOK_FAMILIES, enumerate(SIZES)):
        for parameter, allowed in enumerate(parameter_ranges(family, size)):
            values[family, size_index, parameter, : len(allowed.values)] = allowed.values
            class_sizes[family, size_index, parameter, : len(allowed.class_sizes)] = allowed.class_sizes
    return values, class_sizes
