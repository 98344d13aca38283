"""The planes of a tile of Canon's CRX, and the wavelet subbands of C-RAW: their sizes, and their quantisers' steps."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...base.errors import damaged
from ...formats.fields import FieldReader
from .coding import Shape

#: The side of the cell that has one sample of each plane, by the number of planes.
CELL_SIDES = {1: 1, 4: 2}
#: A plane has at least so many rows and columns that no subband is empty.
_MIN_PLANE_SIDE = 8
_MAX_PLANE_SIDE = (1 << 15) - 1
MAX_LEVELS = 3
SUBBANDS_PER_LEVEL = 3
#: Steps only serve the context model, which holds magnitudes in 15 bits. A camera's are far smaller.
MAX_STEP = (1 << 12) - 1
MAX_GAIN = (1 << 16) - 1
#: The step doubles with every six of the quantisation parameter (QP). These are the first six, in 64ths.
_STEP_FRACTIONS = (40, 45, 51, 57, 64, 72)
_STEP_FRACTION_BITS = 6
_MAX_QP = 255
#: A QP map holds each QP less this, for cells of so many rows and columns of a plane.
_QP_MAP_OFFSET = 4
_QP_CELL_ROWS = 2
_QP_CELL_COLUMNS = 8
_GAIN_FRACTION_BITS = 3


class Neighbours(NamedTuple):
    """On which sides a tile has another. Its subbands then reach a little way into that one."""

    top: bool
    bottom: bool
    left: bool
    right: bool


@dataclass(frozen=True)
class Quantiser:
    """A subband's step is `base`, plus `gain` eighths of the step that the tile's QP map gives."""

    base: int
    gain: int


@dataclass(frozen=True)
class Subband:
    """The geometry of one subband."""

    shape: Shape
    #: 1 for the finest subbands, and one more for each halving. 0 for a plane that is not transformed.
    level: int
    #: How many of its first rows and columns lie in the tile before: 0 or 1.
    lead: Shape


def parse_plane_count(reader: FieldReader) -> int:
    """Read a tile's number of planes as a varint. Raise `TriptychError` unless it is one that CRX has."""
    plane_count = reader.varint(max(CELL_SIDES))
    if plane_count not in CELL_SIDES:
        raise damaged("a tile has a wrong number of planes")
    return plane_count


def plane_shape(tile_shape: Shape, plane_count: int) -> Shape:
    """Return the rows and columns of each of the `plane_count` planes of a tile of `tile_shape`."""
    side = CELL_SIDES[plane_count]
    return tile_shape[0] // side, tile_shape[1] // side


def holds_planes(tile_shape: Shape, plane_count: int) -> bool:
    """Return whether a tile of `tile_shape` is whole cells of `plane_count` planes, and those have a valid size."""
    has_whole_cells = not any(side % CELL_SIDES[plane_count] for side in tile_shape)
    sides = plane_shape(tile_shape, plane_count)
    return has_whole_cells and min(sides) >= _MIN_PLANE_SIDE and max(sides) <= _MAX_PLANE_SIDE


def subband_count(levels: int) -> int:
    """Return the number of subbands of a plane whose wavelet transform has this number of `levels`."""
    return 1 + SUBBANDS_PER_LEVEL * levels


def qp_step(qp: int) -> int:
    """Return the step for the quantisation parameter `qp`, which is not negative, up to `MAX_STEP`."""
    octave, fraction = divmod(qp, len(_STEP_FRACTIONS))
    return min((_STEP_FRACTIONS[fraction] << octave) >> _STEP_FRACTION_BITS, MAX_STEP)


def qp_map_shape(shape: Shape) -> Shape:
    """Return the rows and columns of the QP map of a tile whose planes have `shape`.

    That map holds one quantisation parameter (QP) for each cell of 2 rows and 8 columns of a plane.
    """
    rows, columns = shape
    return -(-rows // _QP_CELL_ROWS), -(-columns // _QP_CELL_COLUMNS)


def _split_side(side: int, levels: int, has_before: bool, has_after: bool) -> list[tuple[int, int]]:
    """Return the number of low-pass and of high-pass coefficients along a plane's `side`, for each of `levels`.

    The finest level comes first. If the tile `has_before` or `has_after` it another, it also holds those coefficients
    of that tile which the 5/3 synthesis of its own samples needs. `side` is the plane's number of rows or of columns.
    """
    counts = []
    for level in range(1, levels + 1):
        if has_after:
            high = side // 2 + 1
            # Low-pass coefficients that a coarser level synthesises come in an odd number.
            low = high if level == levels else high | 1
        else:
            high = side // 2
            low = side - high
        counts.append((low, high + has_before))
        side = high if has_after else low
    return counts


def list_subbands(shape: Shape, levels: int, neighbours: Neighbours) -> list[Subband]:
    """Return the subbands of a plane of `shape` in the file's order: LL, then HL, LH and HH from coarse to fine.

    `levels` is the number of levels of the wavelet transform; with 0, the plane is its own only subband. `neighbours`
    says on which sides the plane's tile touches another, where the subbands reach a little further.
    """
    if not levels:
        return [Subband(shape, 0, (0, 0))]
    rows = _split_side(shape[0], levels, neighbours.top, neighbours.bottom)
    columns = _split_side(shape[1], levels, neighbours.left, neighbours.right)
    top = int(neighbours.top)
    left = int(neighbours.left)
    subbands = [Subband((rows[-1][0], columns[-1][0]), levels, (0, 0))]
    for level in range(levels, 0, -1):
        low_rows, high_rows = rows[level - 1]
        low_columns, high_columns = columns[level - 1]
        subbands += [
            Subband((low_rows, high_columns), level, (0, left)),
            Subband((high_rows, low_columns), level, (top, 0)),
            Subband((high_rows, high_columns), level, (top, left)),
        ]
    return subbands


def quantiser_steps(subband: Subband, quantiser: Quantiser, qp_map: np.ndarray) -> np.ndarray:
    """Return the step of each coefficient of `subband`, as `int32` of its shape, from 1 to `MAX_STEP`.

    `qp_map` is the tile's map of quantisation parameters, which may be any integers. A step is the base of the
    subband's `quantiser`, plus its gain in eighths times the step that the map gives at that place.
    """
    if not (quantiser.gain and subband.level):
        return np.broadcast_to(np.int32(max(quantiser.base, 1)), subband.shape)
    rows = (np.arange(subband.shape[0]) - subband.lead[0]).clip(0)
    columns = (np.arange(subband.shape[1]) - subband.lead[1]).clip(0)
    map_rows_per_row = (1 << subband.level) // _QP_CELL_ROWS
    covered = (qp_map.take(rows * map_rows_per_row + row, 0, mode="clip") for row in range(map_rows_per_row))
    mean_qp = sum(covered) // map_rows_per_row + _QP_MAP_OFFSET
    map_steps = np.array([qp_step(qp) for qp in range(_MAX_QP + 1)], np.int32)
    step_by_qp = (quantiser.base + ((map_steps * quantiser.gain) >> _GAIN_FRACTION_BITS)).clip(1, MAX_STEP)
    return step_by_qp.take(mean_qp, mode="clip").take((columns << subband.level) // _QP_CELL_COLUMNS, 1, mode="clip")
