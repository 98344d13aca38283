"""Predicting a block from the frame before, or from its neighbours. Samples are held as `int64` from 0 to 255."""

import numpy as np

from .blocks import DIAGONAL, HORIZONTAL, LEVEL, SMOOTH, VERTICAL, Prediction, Slice, Square, Vector
from .frame import CELL, NEW, FrameState

#: Lanczos filters for each eighth of a sample, in 64ths. The third tap is at the sample before the output.
_INTERPOLATION = np.array(
    [
        [0, 0, 64, 0, 0, 0],
        [1, -5, 62, 8, -2, 0],
        [2, -9, 57, 17, -4, 1],
        [2, -9, 49, 28, -7, 1],
        [2, -9, 39, 39, -9, 2],
        [1, -7, 28, 49, -9, 2],
        [1, -4, 17, 57, -9, 2],
        [0, -2, 8, 62, -5, 1],
    ]
)
_TAP_OFFSETS = np.arange(-2, 4)
#: A neighbour's vector fades out over half of a block's side, and at most this many luma samples.
_MAX_OVERLAP = 16
#: By a direction's distance from the diagonal: the 32nds of a sample that it moves along the border in each row.
_SLOPES = (-32, -21, -13, -6, 0, 6, 13, 21, 32)
_MID_GREY = 128


def _moved_area(previous: FrameState, plane: int, rows: np.ndarray, columns: np.ndarray, vector: Vector) -> np.ndarray:
    """Return the samples of the `previous` frame that `vector` brings to consecutive `rows` and `columns` of `plane`.

    Rows are interpolated and rounded to 8 bits first, and then columns. Outside the frame, its edges are repeated.
    """
    samples = previous.planes[plane]
    eighths = 2 >> previous.layout.shift(plane)
    down, phase_y = divmod(vector[0] * eighths, len(_INTERPOLATION))
    across, phase_x = divmod(vector[1] * eighths, len(_INTERPOLATION))
    needed_rows = np.arange(rows[0] + _TAP_OFFSETS[0], rows[-1] + _TAP_OFFSETS[-1] + 1) + down
    taps = samples.take(needed_rows, 0, mode="clip").take(columns[:, None] + across + _TAP_OFFSETS, 1, mode="clip")
    filtered = ((taps @ _INTERPOLATION[phase_x] + 32) >> 6).clip(0, 255)
    taps = filtered.T[:, np.arange(len(rows))[:, None] + np.arange(len(_TAP_OFFSETS))]
    return ((taps @ _INTERPOLATION[phase_y] + 32) >> 6).clip(0, 255).T


def _predict_by_motion(where: Slice, block: Square, plane: int, prediction: Prediction) -> np.ndarray:
    """Predict one `plane` of a `block` by its vector.

    If it overlaps, its neighbours' vectors are blended in, first along the top edge and then along the left. A
    neighbour's weight falls from a half as a parabola.
    `block` is a luma square, and `where` is its slice, which holds this frame so far and the frame before. `prediction`
    holds the block's mode, its vector or direction, and whether it overlaps.
    """
    shift = where.state.layout.shift(plane)
    square = block.in_plane(where.state.layout, plane)
    rows = square.y + np.arange(square.side)
    columns = square.x + np.arange(square.side)
    samples = _moved_area(where.previous, plane, rows, columns, prediction.vector)
    if not prediction.overlaps:
        return samples
    depth = min(block.side // 2, _MAX_OVERLAP) >> shift
    weights = 8 * (2 * depth - 1 - 2 * np.arange(depth)) ** 2 // depth**2
    for is_top in (True, False):
        for offset, vector in where.other_vectors(block, prediction.vector, is_top).items():
            along = slice(offset >> shift, (offset + CELL) >> shift)
            strip = (slice(depth), along) if is_top else (along, slice(depth))
            other = _moved_area(where.previous, plane, rows[strip[0]], columns[strip[1]], vector)
            samples[strip] += ((other - samples[strip]) * (weights[:, None] if is_top else weights) + 32) >> 6
    return samples


def _gather_borders(where: Slice, block: Square, plane: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lines of decoded samples above one `plane` of a `block`, and to its left.

    Each starts at the corner, and goes on for twice the block's side and one more. Where a line has no more decoded
    samples, its last is repeated. A line with none repeats the other's first, or else is mid grey.
    `block` is a luma square, and `where` is its slice, which holds this frame so far and the frame before.
    """
    layout = where.state.layout
    samples = where.state.planes[plane]
    _, y, x, log_size = block.in_plane(layout, plane)
    side = 1 << log_size
    across = side * sum(where.precedes(block.y - 1, block.x + offset, block) for offset in (0, block.side))
    down = side * sum(where.precedes(block.y + offset, block.x - 1, block) for offset in (0, block.side))
    top = samples[y - 1, x : x + across].tolist()
    left = samples[y : y + down, x - 1].tolist()
    corner = int(samples[y - 1, x - 1]) if top and left else (top or left or [_MID_GREY])[0]
    top_line, left_line = (np.pad([corner, *line], (0, 2 * side + 1 - len(line)), "edge") for line in (top, left))
    return top_line, left_line


def _smoothed(line: np.ndarray) -> np.ndarray:
    """Filter all but the two ends of a border's `line` by 1, 2, 1.

    A border's two lines are the decoded samples above a block and those to its left, each from the corner on.
    """
    return np.concatenate([line[:1], (line[:-2] + 2 * line[1:-1] + line[2:] + 2) >> 2, line[-1:]])


def _continue_line(main: np.ndarray, other: np.ndarray, slope: int, side: int) -> np.ndarray:
    """Continue the `main` line of a border into a square of `side`, moving `slope` 32nds along it in each row.

    A negative slope runs off the line's start, which is extended with samples of the `other` line.
    A border's two lines are the decoded samples above a block and those to its left, each from the corner on.
    """
    if slope < 0:
        before = np.arange(side, 0, -1)
        # Negative indices reach these from the array's end.
        main = np.concatenate([main, other.take((before * (8192 // -slope) + 128) >> 8, mode="clip")])
    whole, fraction = np.divmod(np.arange(1, side + 1)[:, None] * slope, 32)
    sources = 1 + whole + np.arange(side)
    return main[sources] + (((main[sources + 1] - main[sources]) * fraction + 16) >> 5)


def _predict_from_borders(where: Slice, block: Square, plane: int, direction: int) -> np.ndarray:
    """Predict one `plane` of a new `block` from the decoded samples around it, in a `direction`.

    `block` is a luma square, and `where` is its slice, which holds this frame so far and the frame before.
    """
    side = block.in_plane(where.state.layout, plane).side
    top, left = _gather_borders(where, block, plane)
    if direction not in (HORIZONTAL, VERTICAL):
        top, left = _smoothed(top), _smoothed(left)
    places = np.arange(1, side + 1)
    if direction == SMOOTH:
        downwards = (side - places)[:, None] * top[places] + places[:, None] * left[side + 1]
        sideways = (side - places) * left[places, None] + places * top[side + 1]
        return (downwards + sideways + side) // (2 * side)
    if direction == LEVEL:
        return np.full((side, side), (top[places].sum() + left[places].sum() + side) // (2 * side))
    slope = _SLOPES[abs(direction - DIAGONAL)]
    return _continue_line(top, left, slope, side) if direction >= DIAGONAL else _continue_line(left, top, slope, side).T


def predict(where: Slice, block: Square, plane: int, prediction: Prediction) -> np.ndarray:
    """Return the samples (side, side) that `prediction` gives for one `plane` of a `block`.

    `block` is a luma square, and `where` is its slice, which holds this frame so far and the frame before. `prediction`
    holds the block's mode, its vector or direction, and whether it overlaps.
    """
    if prediction.mode == NEW:
        return _predict_from_borders(where, block, plane, prediction.choice)
    return _predict_by_motion(where, block, plane, prediction)
