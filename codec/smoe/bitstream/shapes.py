"""The families of block shapes that a file can describe, each with a few whole-number fields.

    FLAT  one kernel            EDGE  two, across a straight or bent edge     RIDGE  three in a row
    FREE  four radial, anywhere SPOT  a narrow, steered kernel in a wide one

The tables here are part of the file format.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from itertools import product

import numpy as np

from ....models.smoe.settings import BANDWIDTH

SIZES = (4, 8, 16, 32, 64)
MIN_SIZE, MAX_SIZE = SIZES[0], SIZES[-1]
MAX_FIELDS = 4
#: No field has more values than this.
MAX_VALUES = 32
#: How far each of an edge's two kernels lies from it.
_EDGE_GAP = 1 / 8
#: The turn of a spot that has no direction.
_ROUND = -1.0


class Family(IntEnum):
    FLAT, FREE, EDGE, RIDGE, SPOT = range(5)
    #: In a stream: the block stays as it was in the frame before.
    KEPT = 5


#: The families whose shapes are few enough to list.
LISTED = (Family.EDGE, Family.RIDGE, Family.SPOT)
KERNEL_COUNTS = np.array([1, 4, 2, 3, 2, 1])


@dataclass(frozen=True)
class Field:
    """The values that a field can take, in classes from coarse to fine. A class's members are equally likely."""

    values: np.ndarray
    class_sizes: tuple[int, ...]

    @classmethod
    def of(cls, *classes: list[float]) -> "Field":
        return cls(np.concatenate(classes), tuple(map(len, classes)))


def _odd_parts(depth: int) -> list[float]:
    return [part / 2**depth for part in range(1, 2**depth, 2)]


def _places(depth: int) -> Field:
    """From 0 to 1: the half, then the quarters, the eighths and so on."""
    return Field.of(*map(_odd_parts, range(1, depth + 1)))


def _turns(depth: int) -> Field:
    """In half turns."""
    return Field.of([0], *map(_odd_parts, range(1, depth + 1)))


def _lengths(size: int, least: float, *shares: float) -> Field:
    """Those of `shares` of a block that are at least `least` pixels."""
    return Field.of(*([share] for share in shares if share * size >= least))


@cache
def fields_of(family: Family, size: int) -> tuple[Field, ...]:
    """EDGE has a turn, place, softness and bend; RIDGE a turn, place and width; SPOT a turn, y, x and radius."""
    depth = min(size.bit_length() - 1, 4)
    if family == Family.EDGE:
        bends = Field.of([0], [-0.6, 0.6]) if size > 8 else Field.of([0])
        return _turns(depth + 1), _places(depth), _lengths(size, 0.25, 1 / 6, 1 / 16, 1 / 32, 1 / 72), bends
    if family == Family.RIDGE:
        return _turns(depth + 1), _places(depth), _lengths(size, 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
    places, turns = _places(min(depth, 3)), Field.of([_ROUND], [0, 0.5], _odd_parts(2), _odd_parts(3))
    return turns, places, places, _lengths(size, 1, 1 / 3, 1 / 6)


def _steered(turn: np.ndarray, across: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Bandwidths (n, kernels) across and along a line whose normal is `turn` (n, 1) -> (n, kernels, 2, 2)."""
    sine, cosine = np.sin(np.pi * turn), np.cos(np.pi * turn)
    yy, xx = across * sine**2 + along * cosine**2, across * cosine**2 + along * sine**2
    yx = (across - along) * sine * cosine
    return np.stack([yy, yx, yx, xx], 2).reshape(*yy.shape, 2, 2)


def _in_a_row(turn: np.ndarray, place: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Centres along the normal through the block's middle. `place` runs from the first corner to the last."""
    sine, cosine = np.sin(np.pi * turn), np.cos(np.pi * turn)
    distance = (place - 0.5) * (abs(sine) + abs(cosine)) + offsets
    return 0.5 + np.stack([distance * sine, distance * cosine], 2)


def _listed(family: Family, values: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    if family == Family.EDGE:
        turn, place, softness, bend = values
        across, sides = 1 / (4 * _EDGE_GAP * softness), np.array([-1, 1])
        return _in_a_row(turn, place, _EDGE_GAP * sides), _steered(turn, across, across * (1 + bend * sides) / 4)
    if family == Family.RIDGE:
        turn, place, width = values
        across = 2.5 / width**2 * np.ones(3)
        return _in_a_row(turn, place, width * [0, -1, 1]), _steered(turn, across, np.ones_like(across))
    turn, y, x, radius = values
    narrow, stretch = [1, 0] / radius**2, np.where(turn == _ROUND, 1, 3)
    return np.stack([y, x], 2).repeat(2, 1), _steered(turn, 1 + narrow * stretch, 1 + narrow / stretch)


def radial(centres: np.ndarray) -> np.ndarray:
    """The steering of the paper's kernels."""
    return np.broadcast_to(BANDWIDTH * np.eye(2, dtype=np.float32), (*centres.shape, 2))


def kernels_of(family: Family, size: int, fields: np.ndarray, grid: int) -> tuple[np.ndarray, np.ndarray]:
    """Fields (n, 4) -> centres and steering. Those of FREE number the cells of a `grid` by `grid` lattice."""
    if family == Family.FREE:
        centres = (np.stack(np.divmod(fields, grid), 2).astype(np.float32) + 0.5) / grid
        return centres, radial(centres)
    values = [field.values[column, None] for field, column in zip(fields_of(family, size), fields.T, strict=False)]
    centres, steering = _listed(family, values)
    return centres.astype(np.float32), steering.astype(np.float32)


@cache
def field_tables() -> tuple[np.ndarray, np.ndarray]:
    """The values and class sizes of `fields_of`, for the kernels: (family, size, field, 32), filled with zeros."""
    values = np.zeros((len(Family), len(SIZES), MAX_FIELDS, MAX_VALUES))
    class_sizes = np.zeros(values.shape, np.int32)
    for family, (level, size) in product(LISTED, enumerate(SIZES)):
        for index, field in enumerate(fields_of(family, size)):
            values[family, level, index, : len(field.values)] = field.values
            class_sizes[family, level, index, : len(field.class_sizes)] = field.class_sizes
    return values, class_sizes
