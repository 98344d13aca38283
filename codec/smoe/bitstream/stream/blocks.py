"""The blocks of a frame, their mixtures, and what a block may know of its neighbours."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .frame import CELL, LOG_CELL, LOG_SUPERBLOCK, NEW, SUPERBLOCK, FrameState, Layout

#: (y, x) in quarters of a luma sample, from a block to its place in the frame before.
Vector = tuple[int, int]

#: The directions of a new block. After these two, they turn from the bottom left through the top to the top right.
SMOOTH, LEVEL = 0, 1
HORIZONTAL, DIAGONAL, VERTICAL = 6, 10, 14
DIRECTIONS = 19


class Square(NamedTuple):
    """A square of one plane, in that plane's samples."""

    plane: int
    y: int
    x: int
    log_size: int

    @property
    def side(self) -> int:
        """The number of samples along each side."""
        return 1 << self.log_size

    @property
    def samples(self) -> tuple[slice, slice]:
        """The square's rows and columns."""
        return slice(self.y, self.y + self.side), slice(self.x, self.x + self.side)

    def quarters(self) -> list["Square"]:
        """Return the square's four quarters, row by row."""
        offsets = (0, self.side // 2)
        return [Square(self.plane, self.y + y, self.x + x, self.log_size - 1) for y in offsets for x in offsets]

    def in_plane(self, layout: Layout, plane: int) -> "Square":
        """Return the square of `plane` that lies under this luma square."""
        shift = layout.shift(plane)
        return Square(plane, self.y >> shift, self.x >> shift, self.log_size - shift)


class Prediction(NamedTuple):
    """How a block is predicted. The fields are the first of `CELL_TYPE`."""

    vector: Vector
    log_size: int
    mode: int
    #: The direction of a new block, or else the index of the candidate vector.
    choice: int
    overlaps: int


@dataclass(frozen=True)
class Mixture:
    """A mixture of experts that is added to a square of a block's prediction."""

    square: Square
    #: A grid mixture's quantised coefficients (8, 8), or a free one's quantised experts (kernels,).
    levels: np.ndarray
    #: A free mixture's kernels, as indices into the 8 by 8 places. A grid mixture has none.
    places: tuple[int, ...] = ()


def _prediction_at(state: FrameState, y: int, x: int) -> Prediction:
    """Return the prediction of the block that holds the luma sample at `y` and `x`."""
    vector, log_size, mode, choice, overlaps, *_ = state.cells[y >> LOG_CELL, x >> LOG_CELL].item()
    return Prediction((int(vector[0]), int(vector[1])), log_size, mode, choice, overlaps)


def _coding_order(y: int, x: int) -> tuple[int, int, int]:
    """Return a key that sorts luma samples by when their cells are coded: superblocks by rows, and quarters within."""
    row, column = y % SUPERBLOCK >> LOG_CELL, x % SUPERBLOCK >> LOG_CELL
    bits = range(LOG_SUPERBLOCK - LOG_CELL)
    within = sum((2 * (row >> bit & 1) + (column >> bit & 1)) << 2 * bit for bit in bits)
    return y >> LOG_SUPERBLOCK, x >> LOG_SUPERBLOCK, within


@dataclass(frozen=True)
class Slice:
    """The luma rows from `top` up to `bottom` of the frame that is being made in `state`. A block sees no others."""

    state: FrameState
    previous: FrameState
    top: int
    bottom: int

    def precedes(self, y: int, x: int, block: Square) -> bool:
        """Return whether the luma sample at `y` and `x` lies in the slice, and is coded before `block`.

        `block` is a square of luma samples, given by its top left corner and its size.
        """
        is_inside = self.top <= y < self.bottom and 0 <= x < self.state.layout.width
        return is_inside and _coding_order(y, x) < _coding_order(block.y, block.x)

    def neighbour(self, block: Square, down: int, across: int) -> Prediction | None:
        """Return the prediction at the luma sample so far from a block's corner, or None unless that precedes it.

        `block` is a square of luma samples, given by its top left corner and its size.
        """
        y, x = block.y + down, block.x + across
        return _prediction_at(self.state, y, x) if self.precedes(y, x, block) else None

    def candidates(self, block: Square) -> list[Vector]:
        """List the different vectors from which a block's own is predicted.

        They are those to its left, above it, at one of its upper corners, and at its middle in the frame before, and
        then the zero vector.
        `block` is a square of luma samples, given by its top left corner and its size.
        """
        side = block.side
        sources = [
            self.neighbour(block, side - 1, -1),
            self.neighbour(block, -1, side - 1),
            self.neighbour(block, -1, side) or self.neighbour(block, -1, -1),
            _prediction_at(self.previous, block.y + side // 2, block.x + side // 2),
        ]
        vectors = [source.vector for source in sources if source and source.mode != NEW]
        return list(dict.fromkeys([*vectors, (0, 0)]))

    def other_vectors(self, block: Square, vector: Vector, is_top: bool) -> dict[int, Vector]:
        """Return the vectors other than `vector` along a block's top edge, or else its left, by each cell's offset.

        `block` is a square of luma samples, given by its top left corner and its size.
        """
        found = {}
        for offset in range(0, block.side, CELL):
            cell = self.neighbour(block, -1, offset) if is_top else self.neighbour(block, offset, -1)
            if cell and cell.mode != NEW and cell.vector != vector:
                found[offset] = cell.vector
        return found

    def record(self, block: Square, prediction: Prediction, mixtures: list[Mixture]) -> None:
        """Write a block's `prediction` to every cell that it covers, and mark the cells that its `mixtures` paint.

        `block` is a square of luma samples, given by its top left corner and its size.
        """

        def cells_under(y: int, x: int, log_size: int) -> np.ndarray:
            return self.state.cells[Square(0, y >> LOG_CELL, x >> LOG_CELL, log_size - LOG_CELL).samples]

        cells_under(block.y, block.x, block.log_size)[...] = (*prediction, 0, 0)
        for mixture in mixtures:
            square = mixture.square
            shift = self.state.layout.shift(square.plane)
            log_size = max(square.log_size + shift, LOG_CELL)
            covered = cells_under(square.y << shift, square.x << shift, log_size)
            covered["painted"][..., square.plane] = log_size
            covered["is_free"] |= square.plane == 0 and bool(mixture.places)
