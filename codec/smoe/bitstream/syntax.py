"""One tile's stream, in either direction: the quadtree, each block's shape, then coefficients and means."""

from functools import cache
from math import comb, prod

import numpy as np

from .... import kernels
from ....base.errors import damaged
from ....models.smoe.settings import KERNELS
from ...entropy import Coder
from ...entropy.adaptive import code_classes, code_flags, code_signed
from .blocks import groups
from .shapes import KERNEL_COUNTS, LISTED, Family, fields_of
from .symbols import MAX_COEFFICIENTS, PlaneSettings, Shape, Symbols, grid_shape, tile_struct

_SPLIT = len(Family)
_SHAPED = (Family.FREE, *LISTED)
#: The sum of four neighbours' states (0 no, 1 not yet known, 2 yes) -> a context.
_CONTEXTS = np.array([0, 0, 1, 1, 2, 3, 3, 4, 4])
#: A rank may pass the largest uniform size, so it is coded in two parts.
_LOW_PART = 1 << 12
_OUTSIDE = "a block's kernels lie outside it"


def _code_map(coder: Coder, asked: np.ndarray, known: np.ndarray, truth: np.ndarray | None) -> np.ndarray:
    """A flag for each `asked` cell, in two passes as on a chessboard. To their neighbours, `known` cells are set."""
    state = np.zeros((asked.shape[0] + 2, asked.shape[1] + 2), np.int8)
    inner, odd = state[1:-1, 1:-1], np.zeros_like(asked)
    inner[...] = asked + 2 * known
    odd[::2, 1::2] = odd[1::2, ::2] = True
    for cells in (asked & ~odd, asked & odd):
        around = (state[:-2, 1:-1] + state[2:, 1:-1] + state[1:-1, :-2] + state[1:-1, 2:])[cells]
        inner[cells] = 2 * code_flags(coder, _CONTEXTS[around], None if truth is None else truth[cells])
    return asked & (inner > 0)


def _states(symbols: Symbols, shape: Shape, size: int) -> np.ndarray:
    """The family of each cell of one size, or that it is split."""
    states, which = np.full(grid_shape(shape, size), _SPLIT), symbols.sizes == size
    states[tuple(symbols.corners[which].T // size)] = symbols.families[which]
    return states


def _code_tree(coder: Coder, shape: Shape, settings: PlaneSettings, may_keep: bool, symbols: Symbols | None) -> Symbols:
    present, levels = np.ones(grid_shape(shape, settings.largest), bool), []
    for size in settings.sizes:
        rows, columns = grid_shape(shape, size)
        present = present[:rows, :columns]
        truth = None if symbols is None else _states(symbols, shape, size)
        split = kept = nothing = np.zeros_like(present)
        if size > settings.smallest:
            split = _code_map(coder, present, nothing, None if truth is None else truth == _SPLIT)
        leaves = present & ~split
        if may_keep:
            kept = _code_map(coder, leaves, nothing, None if truth is None else truth == Family.KEPT)
        shaped = _code_map(coder, leaves & ~kept, split, None if truth is None else truth != Family.FLAT)
        families = kept * Family.KEPT
        chosen = None if truth is None else truth[shaped] - _SHAPED[0]
        families[shaped] = _SHAPED[0] + code_classes(coder, [1] * len(_SHAPED), int(shaped.sum()), chosen)
        levels.append((np.column_stack(leaves.nonzero()) * size, np.full(leaves.sum(), size), families[leaves]))
        present = split.repeat(2, 0).repeat(2, 1)
    return Symbols.empty(*map(np.concatenate, zip(*levels, strict=True)))


@cache
def _ranks(cells: int) -> np.ndarray:
    """(4, cells + 1): what the k-th lowest cell adds to a set's rank."""
    return np.array([[comb(cell + place, place + 1) for cell in range(cells + 1)] for place in range(KERNELS)])


def free_shape_count(grid: int) -> int:
    return int(_ranks(grid * grid)[-1, -1])


def _code_free(coder: Coder, grid: int, count: int, fields: np.ndarray | None) -> np.ndarray:
    """The kernels' order means nothing, so only the rank of their set among all sets is coded."""
    table, total = _ranks(grid * grid), free_shape_count(grid)
    highs = -(-total // _LOW_PART)
    lows = -(-total // highs)
    parts = None if fields is None else np.concatenate(np.divmod(table[np.arange(KERNELS), fields].sum(1), lows))
    high, low = coder.uniform(np.repeat([highs, lows], count), parts).reshape(2, count)
    if fields is not None:
        return fields
    rank, result = high.astype(np.int64) * lows + low, np.empty((count, KERNELS), np.int32)
    if rank.max() >= total:
        raise damaged(_OUTSIDE)
    for place in reversed(range(KERNELS)):
        result[:, place] = table[place].searchsorted(rank, "right") - 1
        rank -= table[place, result[:, place]]
    return result


def _code_shapes(coder: Coder, grid: int, coded: Symbols, symbols: Symbols | None) -> None:
    for which in groups(coded.families, coded.sizes):
        family, size = Family(coded.families[which[0]]), int(coded.sizes[which[0]])
        fields = None if symbols is None else symbols.fields[which]
        if family == Family.FREE:
            coded.fields[which] = _code_free(coder, grid, len(which), fields)
        elif family in LISTED:
            for index, field in enumerate(fields_of(family, size)):
                column = None if fields is None else fields[:, index]
                coded.fields[which, index] = code_classes(coder, field.class_sizes, len(which), column)


def _code_values(coder: Coder, coded: Symbols, symbols: Symbols | None) -> None:
    places = np.arange(MAX_COEFFICIENTS)
    used = places < KERNEL_COUNTS[coded.families, None] - 1
    context = (coded.families[:, None] * MAX_COEFFICIENTS + places)[used]
    coded.coefficients[used] = code_signed(coder, context, None if symbols is None else symbols.coefficients[used])

    fresh, bit_lengths = coded.families != Family.KEPT, np.frexp(coded.sizes)[1]
    context = (2 * bit_lengths + (coded.families != Family.FLAT))[fresh]
    coded.means[fresh] = code_signed(coder, context, None if symbols is None else symbols.means[fresh])


def _by_kernel(
    library: kernels.Library,
    coder: Coder,
    shape: Shape,
    settings: PlaneSettings,
    may_keep: bool,
    symbols: Symbols | None,
) -> Symbols:
    room = prod(grid_shape(shape, settings.smallest))
    coded = symbols or Symbols.empty(np.empty((room, 2), np.int64), np.empty(room, np.int64), np.zeros(room, np.int8))
    library.smoe_code_tile(
        coder.handle, tile_struct(library, settings, shape), may_keep, struct := coded.struct(library)
    )
    if (count := struct.pointer.count) < 0:
        raise damaged(_OUTSIDE)
    return coded if count == len(coded.sizes) else Symbols(*(array[:count].copy() for array in vars(coded).values()))


def code_tile(coder: Coder, shape: Shape, settings: PlaneSettings, may_keep: bool, symbols: Symbols | None) -> Symbols:
    """A decoder passes no `symbols`."""
    if library := kernels.active():
        return _by_kernel(library, coder, shape, settings, may_keep, symbols)
    coded = _code_tree(coder, shape, settings, may_keep, symbols)
    _code_shapes(coder, settings.grid, coded, symbols)
    _code_values(coder, coded, symbols)
    return coded
