"""The filter that smooths the edges of blocks and mixtures, before a frame is shown or predicted from.

It filters all vertical edges between cells, and then all horizontal ones.
"""

import numpy as np

from .frame import CELL, NEW, FrameState

#: Vectors that differ by this many quarter samples leave an edge.
_VECTOR_JUMP = 4
#: Detail is judged against this many 128ths of the quantiser step.
_DETAIL_THRESHOLD = 72
#: A jump that asks for this many times the largest change is a real edge.
_REAL_EDGE = 8


def _strengths(cells: np.ndarray, plane: int) -> np.ndarray:
    """Return how strongly to filter, from 0 to 3, in one `plane`, the left edge of each of `cells` but the first.

    `cells` (rows, columns) records each cell's mode and vector, and the sizes of its block and its mixtures.
    """
    before, after = cells[:, :-1], cells[:, 1:]
    positions = np.arange(1, cells.shape[1]) * CELL

    def is_aligned(log_sizes: np.ndarray) -> np.ndarray:
        return (log_sizes > 0) & (positions % (1 << log_sizes.astype(int)) == 0)

    is_mixture_edge = is_aligned(before["painted"][..., plane]) | is_aligned(after["painted"][..., plane])
    is_block_edge = is_aligned(after["log_size"])
    touches_new = (before["mode"] == NEW) | (after["mode"] == NEW)
    jumps = (np.abs(before["vector"] - after["vector"]).max(2) >= _VECTOR_JUMP) & (after["overlaps"] == 0)
    return np.where(touches_new, 3 * (is_block_edge | is_mixture_edge), np.where(is_mixture_edge, 2, jumps))


def _filter_vertical_edges(samples: np.ndarray, strengths: np.ndarray, step: int, cell_side: int) -> None:
    """Filter a plane's `samples` in place, across the edges between cells of `cell_side`, which have these `strengths`.

    At full size, it changes three samples on each side where they are flat, two where they are smooth, and none where
    they have detail. At half size, it changes one.
    A strength runs from 0, for no filtering, to 3. `step` is the quantiser step, in sixteenths of a sample value.
    """
    edges = np.arange(cell_side, samples.shape[1], cell_side)
    before = [samples[:, edges - 1 - distance].astype(int) for distance in range(cell_side // 2)]
    after = [samples[:, edges + distance].astype(int) for distance in range(cell_side // 2)]
    limits = (np.minimum((step * (strengths + 1) + 256) >> 9, 255) * (strengths > 0)).repeat(cell_side, 0)
    change = (9 * (after[0] - before[0]) - 3 * (after[1] - before[1]) + 8) >> 4
    change = change.clip(-limits, limits) * (abs(change) < _REAL_EDGE * limits)
    changes = [change]
    if cell_side == CELL:
        threshold = step * _DETAIL_THRESHOLD >> 11
        curvature = sum(abs(side[2] - 2 * side[1] + side[0]) for side in (before, after))
        spread = sum(abs(side[3] - side[0]) for side in (before, after))
        is_flat = curvature + spread < threshold // 2
        change *= curvature < threshold
        changes = [change, (change * np.where(is_flat, 12, 5) + 8) >> 4, ((change * 6 + 8) >> 4) * is_flat]
    for distance, amount in enumerate(changes):
        samples[:, edges - 1 - distance] = (before[distance] + amount).clip(0, 255)
        samples[:, edges + distance] = (after[distance] - amount).clip(0, 255)


def deblock(state: FrameState, steps: list[int]) -> None:
    """Filter every plane of the frame in `state`, in place. `steps` has each plane's quantiser step, in sixteenths."""
    for plane, samples in enumerate(state.planes):
        cell_side = CELL >> state.layout.shift(plane)
        _filter_vertical_edges(samples, _strengths(state.cells, plane), steps[plane], cell_side)
        _filter_vertical_edges(samples.T, _strengths(state.cells.T, plane), steps[plane], cell_side)
