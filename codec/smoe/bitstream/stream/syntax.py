"""The bins that describe a block and its mixtures, and the context of each."""

from math import comb

import numpy as np

from .bins import NUMBER_CONTEXTS, BinReader
from .blocks import DIRECTIONS, SMOOTH, Mixture, Prediction, Slice, Square, Vector
from .frame import CONTEXT_COUNT, GRID, LOG_CELL, LOG_MIN_MIXTURE, MERGED, MOVED, NEW, SKIPPED

_BLOCK_SIZES, _MIXTURE_SIZES = 4, 5
_MAX_CANDIDATES = 5
_MAX_VECTOR = 8191
_DIRECTION_BITS = 5
#: By the number of a free mixture's kernels: the bits of the rank of their places.
_RANK_BITS = {1: 0, 2: 11, 3: 16, 4: 20}
#: The band of each diagonal of a grid mixture's levels.
_BANDS = (0, 1, 1, 2, 2, 2, *[3] * 9)
#: A level's context depends on its crowd, the sum of its neighbours' magnitudes, in this many classes.
_CROWDS = 5
#: Levels up to this have a bin each, and count for no more than this in a crowd.
_SMALL_LEVEL = 3
_MAX_LEVEL = (1 << 15) - 1
#: The rows down and columns across to the neighbours that make a level's crowd.
_CROWD_OFFSETS = ((0, 1), (0, 2), (1, 0), (1, 1), (2, 0))

# These record types only lay the contexts out. `kernels/src/smoe/stream/syntax.h` says what each index is.
_LEVEL_CONTEXTS = np.dtype(
    [
        ("last", int, NUMBER_CONTEXTS),
        ("nonzero", int, (max(_BANDS) + 1, _CROWDS)),
        ("above_one", int, (2, _CROWDS)),
        ("above_two", int, _CROWDS),
    ]
)
_MIXTURE_CONTEXTS = np.dtype(
    [
        ("block_painted", int, (3, _MIXTURE_SIZES, 2)),
        ("quarter_painted", int, (_MIXTURE_SIZES, 2)),
        ("split", int, (2, _MIXTURE_SIZES, 2)),
        ("is_free", int, _MIXTURE_SIZES),
        ("kernels", int, len(_RANK_BITS) - 1),
        ("expert", int, NUMBER_CONTEXTS),
        ("large_level", int, NUMBER_CONTEXTS),
        ("levels", _LEVEL_CONTEXTS, 3),
    ]
)
_ALL_CONTEXTS = np.dtype(
    [
        ("split", int, (_BLOCK_SIZES, 3)),
        ("skipped", int, (_BLOCK_SIZES, 3)),
        ("is_new", int, (_BLOCK_SIZES, 3)),
        ("merged", int, _BLOCK_SIZES),
        ("candidate", int, (3, _MAX_CANDIDATES - 1)),
        ("overlaps", int, (3, _BLOCK_SIZES)),
        ("difference", int, (3, NUMBER_CONTEXTS)),
        ("same_direction", int, 2),
        ("direction", int, 1 << _DIRECTION_BITS),
        ("mixtures", _MIXTURE_CONTEXTS, 2),
    ]
)
#: The index of every context, by its name and its indices.
_CONTEXTS = np.arange(CONTEXT_COUNT).view(_ALL_CONTEXTS)[0]


def _scan(side: int) -> list[tuple[int, int]]:
    """List the rows and columns of `side` by `side` levels from the lowest frequency up, diagonal by diagonal."""
    return sorted(((row, column) for row in range(side) for column in range(side)), key=sum)


def _read_grid_mixture(bins: BinReader, contexts: np.void, square: Square) -> Mixture:
    """Read a grid mixture: the index of its last level that is not zero, and then all levels from there down.

    `bins` reads the slice, `square` is the area of one plane to be corrected, and `contexts` names the indices of the
    contexts for that plane's mixtures.
    """
    by_size = contexts["levels"][min(square.log_size - LOG_MIN_MIXTURE, len(contexts["levels"]) - 1)]
    coded = _scan(min(square.side, GRID))[: bins.number(by_size["last"]) + 1]
    levels = np.zeros((GRID, GRID), np.int64)
    magnitudes: dict[tuple[int, int], int] = {}
    for row, column in reversed(coded):
        crowd = sum(magnitudes.get((row + down, column + across), 0) for down, across in _CROWD_OFFSETS)
        is_last = (row, column) == coded[-1]
        if not is_last and not bins.bin(by_size["nonzero"][_BANDS[row + column], min(crowd, _CROWDS - 1)]):
            continue
        if not bins.bin(by_size["above_one"][int(row + column > 0), min((crowd + 1) // 2, _CROWDS - 1)]):
            magnitude = 1
        elif not bins.bin(by_size["above_two"][min(crowd // 3, _CROWDS - 1)]):
            magnitude = 2
        else:
            magnitude = min(_SMALL_LEVEL + bins.number(contexts["large_level"]), _MAX_LEVEL)
        levels[row, column] = -magnitude if bins.raw_bits(1) else magnitude
        magnitudes[row, column] = min(magnitude, _SMALL_LEVEL)
    return Mixture(square, levels)


def _read_free_mixture(bins: BinReader, contexts: np.void, square: Square) -> Mixture:
    """Read a free mixture: the number of its kernels, their places as one rank among all such sets, and the experts.

    `bins` reads the slice, `square` is the area of one plane to be corrected, and `contexts` names the indices of the
    contexts for that plane's mixtures.
    """
    kernels = 1 + bins.unary(contexts["kernels"], len(_RANK_BITS) - 1)
    rank = bins.raw_bits(_RANK_BITS[kernels])
    places: list[int] = []
    for count in range(kernels, 0, -1):
        places.insert(0, max(place for place in range(GRID * GRID) if comb(place, count) <= rank))
        rank -= comb(places[0], count)
    return Mixture(square, np.array([bins.signed_number(contexts["expert"]) for _ in places]), tuple(places))


def _read_mixture_tree(bins: BinReader, contexts: np.void, square: Square, mode: int, is_whole: bool) -> list[Mixture]:
    """Read the quadtree of mixtures in a `square` that has at least one. `is_whole` says that it is a whole block.

    `bins` reads the slice, `square` is the area of one plane to be corrected, and `contexts` names the indices of the
    contexts for that plane's mixtures. `mode` says how the block is predicted.
    """
    size = square.log_size - LOG_MIN_MIXTURE
    if size and bins.bin(contexts["split"][int(mode == NEW), size, int(is_whole)]):
        mixtures: list[Mixture] = []
        for index, part in enumerate(square.quarters()):
            must_be_painted = index == 3 and not mixtures
            if must_be_painted or bins.bin(contexts["quarter_painted"][size - 1, int(bool(mixtures))]):
                mixtures += _read_mixture_tree(bins, contexts, part, mode, False)
        return mixtures
    if size and bins.bin(contexts["is_free"][size]):
        return [_read_free_mixture(bins, contexts, square)]
    return [_read_grid_mixture(bins, contexts, square)]


def read_mixtures(bins: BinReader, where: Slice, block: Square, mode: int) -> list[Mixture]:
    """Read the mixtures of every plane of a `block` of this `mode`.

    `bins` reads the slice's bins. `block` is a luma square, and `where` is its slice, which knows the blocks that are
    already decoded.
    """
    layout = where.state.layout
    mixtures: list[Mixture] = []
    is_painted = 0
    for plane in range(0 if mode == SKIPPED else layout.planes):
        contexts = _CONTEXTS["mixtures"][min(plane, 1)]
        square = block.in_plane(layout, plane)
        is_painted = bins.bin(contexts["block_painted"][mode - MERGED, square.log_size - LOG_MIN_MIXTURE, is_painted])
        if is_painted:
            mixtures += _read_mixture_tree(bins, contexts, square, mode, True)
    return mixtures


def _left_and_upper(where: Slice, block: Square) -> list[Prediction | None]:
    """Return the neighbours to the left of a block's first row, and above its first column.

    `block` is a luma square, and `where` is its slice, which knows the blocks that are already decoded.
    """
    return [where.neighbour(block, 0, -1), where.neighbour(block, -1, 0)]


def read_split(bins: BinReader, where: Slice, block: Square) -> bool:
    """Read whether a `block` that is larger than a cell is split into quarters.

    `bins` reads the slice's bins. `block` is a luma square, and `where` is its slice, which knows the blocks that are
    already decoded.
    """
    smaller = sum(cell.log_size < block.log_size for cell in _left_and_upper(where, block) if cell)
    return bool(bins.bin(_CONTEXTS["split"][block.log_size - LOG_CELL, smaller]))


def _read_mode(bins: BinReader, size: int, neighbours: list[Prediction | None]) -> int:
    """Read the mode of a block of `8 << size` samples, in a frame that is not a key frame.

    `neighbours` says how the blocks to the left and above are predicted, with None where the slice has none.
    """
    modes = [cell.mode for cell in neighbours if cell]
    if bins.bin(_CONTEXTS["skipped"][size, modes.count(SKIPPED)]):
        return SKIPPED
    if bins.bin(_CONTEXTS["is_new"][size, modes.count(NEW)]):
        return NEW
    return MERGED if bins.bin(_CONTEXTS["merged"][size]) else MOVED


def _read_direction(bins: BinReader, neighbours: list[Prediction | None]) -> int:
    """Read a new block's direction: as that of one of its two `neighbours`, or by a tree of bins.

    `neighbours` says how the blocks to the left and above are predicted, with None where the slice has none.
    """
    first, second = (cell.choice if cell and cell.mode == NEW else SMOOTH for cell in neighbours)
    if bins.bin(_CONTEXTS["same_direction"][int(first == second)]):
        return first
    if first != second and bins.bin(_CONTEXTS["direction"][0]):
        return second
    node = 1
    for _ in range(_DIRECTION_BITS):
        node = 2 * node + bins.bin(_CONTEXTS["direction"][node])
    return min(node - (1 << _DIRECTION_BITS), DIRECTIONS - 1)


def _read_vector(bins: BinReader, candidate: Vector) -> Vector:
    """Read a vector as its difference from a `candidate`."""
    across = bins.signed_number(_CONTEXTS["difference"][0])
    down = bins.signed_number(_CONTEXTS["difference"][2 if across else 1])
    y, x = (min(max(value, -_MAX_VECTOR), _MAX_VECTOR) for value in (candidate[0] + down, candidate[1] + across))
    return y, x


def read_prediction(bins: BinReader, where: Slice, block: Square, is_key: bool) -> Prediction:
    """Read how a `block` is predicted. In a key frame, every block is new.

    `bins` reads the slice's bins. `block` is a luma square, and `where` is its slice, which knows the blocks that are
    already decoded.
    """
    neighbours = _left_and_upper(where, block)
    size = block.log_size - LOG_CELL
    mode = NEW if is_key else _read_mode(bins, size, neighbours)
    if mode == NEW:
        return Prediction((0, 0), block.log_size, NEW, _read_direction(bins, neighbours), 0)
    candidates = where.candidates(block)
    choice = bins.unary(_CONTEXTS["candidate"][mode], len(candidates) - 1)
    vector = _read_vector(bins, candidates[choice]) if mode == MOVED else candidates[choice]
    may_overlap = where.other_vectors(block, vector, True) or where.other_vectors(block, vector, False)
    overlaps = bins.bin(_CONTEXTS["overlaps"][mode, size]) if may_overlap else 0
    return Prediction(vector, block.log_size, mode, choice, overlaps)
