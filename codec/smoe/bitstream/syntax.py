"""The syntax of one tile's ANS stream: the quadtree, each block's shape, and then the coefficients and means.

Each function serves both directions. An encoder passes the values to write as `source`, and a decoder passes None.
Both get the coded values back.
"""

from functools import cache
from math import comb, prod

import numpy as np

from .... import kernels
from ....base.errors import damaged
from ....formats.smoe_constants import KERNELS
from ...entropy import Coder
from ...entropy.adaptive import code_classes, code_flags, code_signed
from .blocks import group_indices
from .shapes import CODEBOOK_FAMILIES, KERNEL_COUNTS, Family, parameter_ranges
from .symbols import MAX_COEFFICIENTS, PlaneSettings, Shape, Symbols, ceil_div, grid_shape, tile_struct

#: In a map of families, this marks a cell that is split into smaller blocks.
_SPLIT = len(Family)
#: The families with more than one kernel. Their numbers are consecutive.
_SHAPED_FAMILIES = (Family.FREE, *CODEBOOK_FAMILIES)
#: What a cell's flag counts for in its neighbours' contexts. A flag that is clear counts for zero.
_STATE_PENDING = 1
_STATE_SET = 2
#: A flag's context, by the sum of its four neighbours' states.
_CONTEXT_OF_SUM = np.array([0, 0, 1, 1, 2, 3, 3, 4, 4])
#: A FREE shape's rank may be too large for one uniform symbol, so it is split. The low part has up to so many values.
_MAX_LOW_VALUES = 1 << 12
_KERNELS_OUTSIDE = "a block's kernels lie outside it"


def _code_flag_map(coder: Coder, wanted: np.ndarray, preset: np.ndarray, source: np.ndarray | None) -> np.ndarray:
    """Write or read a flag for each cell where `wanted` is true, and return the map of the flags that are set.

    All arrays are boolean (rows, columns). An encoder passes the flags as `source`, and a decoder None. Cells are coded
    in two checkerboard passes, with their four neighbours as context. For that, cells in `preset` count as set.
    """
    bordered = np.zeros((wanted.shape[0] + 2, wanted.shape[1] + 2), np.int8)
    states = bordered[1:-1, 1:-1]
    states[...] = _STATE_PENDING * wanted + _STATE_SET * preset
    odd = np.zeros_like(wanted)
    odd[::2, 1::2] = odd[1::2, ::2] = True
    for cells in (wanted & ~odd, wanted & odd):
        sums = (bordered[:-2, 1:-1] + bordered[2:, 1:-1] + bordered[1:-1, :-2] + bordered[1:-1, 2:])[cells]
        flags = code_flags(coder, _CONTEXT_OF_SUM[sums], None if source is None else source[cells])
        states[cells] = _STATE_SET * flags
    return wanted & (states == _STATE_SET)


def _family_map(symbols: Symbols, shape: Shape, size: int) -> np.ndarray:
    """Return, for each cell of side `size` in a tile of `shape` pixels, the family of its block, or else `_SPLIT`.

    `symbols` has each block's corner, side and family. `_SPLIT` marks a cell that is not itself a block.
    """
    families = np.full(grid_shape(shape, size), _SPLIT)
    of_size = symbols.sizes == size
    families[tuple(symbols.corners[of_size].T // size)] = symbols.families[of_size]
    return families


def _code_tree(coder: Coder, shape: Shape, settings: PlaneSettings, may_skip: bool, source: Symbols | None) -> Symbols:
    """Write or read the quadtree of a tile of `shape` pixels, and each leaf's family, from the largest size down.

    An encoder passes the tile's symbols as `source`, and a decoder None. `may_skip` allows the family SKIP. Returns
    symbols that have the blocks' corners, sizes and families, and zeros for the rest.
    `settings` has the plane's coding parameters, such as its largest and smallest block sides.
    """
    present = np.ones(grid_shape(shape, settings.largest), bool)
    corners, sizes, families = [], [], []
    for size in settings.sizes:
        rows, columns = grid_shape(shape, size)
        present = present[:rows, :columns]
        source_map = None if source is None else _family_map(source, shape, size)
        split = skipped = no_cells = np.zeros_like(present)
        if size > settings.smallest:
            split = _code_flag_map(coder, present, no_cells, None if source_map is None else source_map == _SPLIT)
        leaves = present & ~split
        if may_skip:
            skipped = _code_flag_map(coder, leaves, no_cells, None if source_map is None else source_map == Family.SKIP)
        source_shaped = None if source_map is None else source_map != Family.FLAT
        shaped = _code_flag_map(coder, leaves & ~skipped, split, source_shaped)

        family_map = np.where(skipped, Family.SKIP, Family.FLAT)
        source_choices = None if source_map is None else source_map[shaped] - _SHAPED_FAMILIES[0]
        choices = code_classes(coder, [1] * len(_SHAPED_FAMILIES), int(shaped.sum()), source_choices)
        family_map[shaped] = _SHAPED_FAMILIES[0] + choices

        corners.append(np.column_stack(leaves.nonzero()) * size)
        sizes.append(np.full(leaves.sum(), size))
        families.append(family_map[leaves])
        present = split.repeat(2, 0).repeat(2, 1)
    return Symbols.zeros(np.concatenate(corners), np.concatenate(sizes), np.concatenate(families))


@cache
def _rank_table(cell_count: int) -> np.ndarray:
    """Return the table (4, cell_count + 1) that numbers all sorted choices of four cells, with repeats allowed.

    Entry [k, cell] is what `cell` adds to the choice's rank if it is the k-th lowest: the combinatorial number system.
    """
    return np.array([[comb(cell + k, k + 1) for cell in range(cell_count + 1)] for k in range(KERNELS)])


def free_shape_count(centre_grid: int) -> int:
    """Return in how many ways four interchangeable kernels can lie on a `centre_grid` by `centre_grid` grid."""
    return int(_rank_table(centre_grid * centre_grid)[-1, -1])


def _code_free_shapes(coder: Coder, centre_grid: int, count: int, source: np.ndarray | None) -> np.ndarray:
    """Write or read the cells (count, 4) of the four kernels of FREE blocks, on a grid of `centre_grid` cells a side.

    An encoder passes the cells, sorted in each row, as `source`, and a decoder None. The kernels' order means nothing,
    so only the rank of the four among all such choices is coded, as two uniform symbols.
    """
    table = _rank_table(centre_grid * centre_grid)
    shape_count = free_shape_count(centre_grid)
    high_values = ceil_div(shape_count, _MAX_LOW_VALUES)
    low_values = ceil_div(shape_count, high_values)
    alphabet_sizes = np.repeat([high_values, low_values], count)
    if source is not None:
        source_ranks = table[np.arange(KERNELS), source].sum(1)
        coder.uniform(alphabet_sizes, np.concatenate(np.divmod(source_ranks, low_values)))
        return source

    high, low = coder.uniform(alphabet_sizes, None).reshape(2, count)
    ranks = high.astype(np.int64) * low_values + low
    if ranks.max() >= shape_count:
        raise damaged(_KERNELS_OUTSIDE)
    cells = np.empty((count, KERNELS), np.int32)
    for kernel in reversed(range(KERNELS)):
        cells[:, kernel] = table[kernel].searchsorted(ranks, "right") - 1
        ranks -= table[kernel, cells[:, kernel]]
    return cells


def _code_shapes(coder: Coder, centre_grid: int, coded: Symbols, source: Symbols | None) -> None:
    """Write or read every block's shape parameters, family by family and size by size, into `coded.parameters`.

    `coded` already has the blocks' families and sizes. An encoder passes the tile's symbols as `source`, and a decoder
    None. `centre_grid` is the cells along a side of the grid on which FREE kernels lie.
    """
    for group in group_indices(coded.families, coded.sizes):
        family = Family(coded.families[group[0]])
        size = int(coded.sizes[group[0]])
        parameters = None if source is None else source.parameters[group]
        if family == Family.FREE:
            coded.parameters[group] = _code_free_shapes(coder, centre_grid, len(group), parameters)
        elif family in CODEBOOK_FAMILIES:
            for index, allowed in enumerate(parameter_ranges(family, size)):
                column = None if parameters is None else parameters[:, index]
                coded.parameters[group, index] = code_classes(coder, allowed.class_sizes, len(group), column)


def _code_coefficients(coder: Coder, coded: Symbols, source: Symbols | None) -> None:
    """Write or read every block's coefficients into `coded`, with the block's family and their place as context.

    `coded` already has the blocks' families. An encoder passes the tile's symbols as `source`, and a decoder None.
    """
    places = np.arange(MAX_COEFFICIENTS)
    used = places < KERNEL_COUNTS[coded.families, None] - 1
    contexts = (coded.families[:, None] * MAX_COEFFICIENTS + places)[used]
    coded.coefficients[used] = code_signed(coder, contexts, None if source is None else source.coefficients[used])


def _code_mean_residuals(coder: Coder, coded: Symbols, source: Symbols | None) -> None:
    """Write or read the residual of the mean of each block that is not skipped, into `coded`.

    The context is the block's size, and whether it is flat; `coded` already has both. An encoder passes the tile's
    symbols as `source`, and a decoder None.
    """
    has_mean = coded.families != Family.SKIP
    _, size_bit_lengths = np.frexp(coded.sizes)
    contexts = (2 * size_bit_lengths + np.where(coded.families == Family.FLAT, 0, 1))[has_mean]
    residuals = None if source is None else source.mean_residuals[has_mean]
    coded.mean_residuals[has_mean] = code_signed(coder, contexts, residuals)


def _code_tile_in_c(
    coder: Coder, shape: Shape, settings: PlaneSettings, may_skip: bool, source: Symbols | None
) -> Symbols:
    """Write or read all the symbols of a tile of `shape` pixels, and return them.

    An encoder passes the symbols as `source`, and a decoder None. `may_skip` says that blocks may be copied from the
    frame before, as in any frame but a key frame.
    This is the compiled version of `code_tile`.
    `settings` has the plane's coding parameters, such as its largest and smallest block sides.
    """
    symbols = source
    if symbols is None:
        capacity = prod(grid_shape(shape, settings.smallest))
        corners = np.empty((capacity, 2), np.int64)
        symbols = Symbols.zeros(corners, np.empty(capacity, np.int64), np.zeros(capacity, np.int8))
    struct = symbols.struct()
    kernels.compiled().smoe_code_tile(coder.handle, tile_struct(settings, shape), may_skip, struct)
    count = struct.pointer.count
    if count < 0:
        raise damaged(_KERNELS_OUTSIDE)
    if count == len(symbols.sizes):
        return symbols
    return Symbols(*(array[:count].copy() for array in vars(symbols).values()))


@kernels.reference_for(_code_tile_in_c)
def code_tile(coder: Coder, shape: Shape, settings: PlaneSettings, may_skip: bool, source: Symbols | None) -> Symbols:
    """Write or read all the symbols of a tile of `shape` pixels, and return them.

    An encoder passes the symbols as `source`, and a decoder None. `may_skip` says that blocks may be copied from the
    frame before, as in any frame but a key frame.
    `settings` has the plane's coding parameters, such as its largest and smallest block sides.
    """
    coded = _code_tree(coder, shape, settings, may_skip, source)
    _code_shapes(coder, settings.centre_grid, coded, source)
    _code_coefficients(coder, coded, source)
    _code_mean_residuals(coder, coded, source)
    return coded
