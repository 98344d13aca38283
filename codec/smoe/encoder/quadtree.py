"""The adaptive profile's search in one band: the best leaf of every cell at every size, and the best tree of those."""

from dataclasses import dataclass
from math import prod

import numpy as np

from .... import kernels
from ....models.smoe.settings import BLOCK_SIZE
from ..bitstream.basis import lattice_side
from ..bitstream.shapes import CODEBOOK_FAMILIES, MIN_SIZE, Family
from ..bitstream.symbols import PlaneSettings, grid_shape
from .blocking import CentrePredictor, cut_blocks, pad_to_blocks
from .codebook import get_codebook
from .fitting import Fits, fit_free
from .leaves import BestLeaves, ChosenBlocks
from .proposals import CentreCache
from .rate_model import LAMBDA, SPLIT_MODE, CostModel, SymbolCosts

#: A family is not tried on a cell whose error is worth fewer bits than this, since it could not pay for itself.
_MIN_WORTH_BITS = {Family.EDGE: 6, Family.RIDGE: 11, Family.SPOT: 9, Family.FREE: 36}
#: The first pass does not search a cell whose four children gain more bits than this by being split themselves.
_MAX_SPLIT_GAIN_BITS = 30
#: A later pass searches only the cells that the last one could have made leaves for at most this many more bits.
_MAX_REGRET_BITS = 8


@dataclass(frozen=True)
class BandSamples:
    """The samples, as `float32`, on which one band is searched."""

    #: (height, width): what the band's blocks should show.
    target: np.ndarray
    #: (height, width): an estimate of what they will show, from which their means' predictions are estimated.
    reconstruction: np.ndarray
    #: (width,): the same estimate for the row above the band, or None at the top of a tile.
    row_above: np.ndarray | None


def _estimate_predicted_means_in_c(band: BandSamples, size: int, first_mean: int) -> np.ndarray:
    """Estimate what a decoder will predict for the mean of each cell of side `size` in `band`, row by row.

    The estimate is the mean of the reconstructed samples just above the cell and just to its left. A tile's first cell
    has neither, and gets `first_mean`.
    This is the compiled version of `estimate_predicted_means`.
    """
    height, width = band.reconstruction.shape
    kernels.require(band.row_above is None or len(band.row_above) == width, "the row above is as wide as the band")
    means = np.empty(prod(grid_shape((height, width), size)), np.float32)
    kernels.compiled().smoe_estimate_means(band.reconstruction, band.row_above, height, width, size, first_mean, means)
    return means


@kernels.reference_for(_estimate_predicted_means_in_c)
def estimate_predicted_means(band: BandSamples, size: int, first_mean: int) -> np.ndarray:
    """Estimate what a decoder will predict for the mean of each cell of side `size` in `band`, row by row.

    The estimate is the mean of the reconstructed samples just above the cell and just to its left. A tile's first cell
    has neither, and gets `first_mean`.
    """
    rows, columns = grid_shape(band.reconstruction.shape, size)
    padded = pad_to_blocks(band.reconstruction, size)
    sums, counts = np.zeros((2, rows, columns), np.float32)
    sums[1:] += padded[size - 1 : -1 : size].reshape(rows - 1, columns, size).mean(2)
    sums[:, 1:] += padded[:, size - 1 : -1 : size].reshape(rows, size, columns - 1).mean(1)
    counts[1:] += 1
    counts[:, 1:] += 1
    if band.row_above is None:
        sums[0, 0] = first_mean
        counts[0, 0] = 1
    else:
        sums[0] += pad_to_blocks(band.row_above, size).reshape(columns, size).mean(1)
        counts[0] += 1
    return (sums / counts).ravel()


def _sum_children(values: np.ndarray) -> np.ndarray:
    """Sum a grid of `values` over 2 by 2 groups, one for each parent cell. An odd last row or column stands alone."""
    row_sums = values[::2].copy()
    row_sums[: len(values) // 2] += values[1::2]
    sums = row_sums[:, ::2].copy()
    sums[:, : row_sums.shape[1] // 2] += row_sums[:, 1::2]
    return sums


def _repeat_for_children(values: np.ndarray, child_grid: tuple[int, ...]) -> np.ndarray:
    """Repeat each of a grid of `values` for the cell's four children, and crop to the shape `child_grid`."""
    return values.repeat(2, 0).repeat(2, 1)[: child_grid[0], : child_grid[1]]


@dataclass(frozen=True)
class Tree:
    """The quadtree that one pass chose for one band."""

    #: The chosen blocks of each size, from the largest.
    leaves: list[ChosenBlocks]
    #: By size, a boolean map (rows, columns) of the cells that were chosen or nearly so. The next pass searches those.
    contenders: dict[int, np.ndarray]


@dataclass(frozen=True)
class _Level:
    """The search's results for all cells of one size."""

    leaves: BestLeaves
    #: (rows * columns,): each cell's mean.
    means: np.ndarray
    #: (rows, columns): the cost of each cell as one block, and as the best tree of four children.
    leaf_costs: np.ndarray
    split_costs: np.ndarray

    @property
    def best_costs(self) -> np.ndarray:
        """Each cell's rate-distortion cost (rows, columns), as one block or split, whichever is lower."""
        return np.minimum(self.leaf_costs, self.split_costs)


class BandSearch:
    """The quadtree search of one band. It remembers the network's centres from pass to pass."""

    def __init__(self, predict_centres: CentrePredictor | None) -> None:
        """Prepare a search. FREE blocks are tried only if there is a network, `predict_centres`."""
        self._predict_centres = predict_centres
        self._centres_by_size: dict[int, CentreCache] = {}

    def _fit_free(
        self,
        predict_centres: CentrePredictor,
        target: np.ndarray,
        size: int,
        indices: np.ndarray,
        settings: PlaneSettings,
    ) -> Fits:
        """Fit four free kernels to the cells at `indices`, of side `size`, in the band's `target` samples.

        The network `predict_centres` is run only on cells that no earlier pass has asked about.
        """

        def run_network(missing: np.ndarray) -> np.ndarray:
            """Return the network's centres (n, 4, 2) for the cells at the indices `missing`."""
            inputs = cut_blocks(target, size, min(size, BLOCK_SIZE), missing)
            return predict_centres(inputs, np.arange(len(missing)))

        if size not in self._centres_by_size:
            self._centres_by_size[size] = CentreCache(prod(grid_shape(target.shape, size)))
        centres = self._centres_by_size[size].get(indices, run_network)
        cells = cut_blocks(target, size, lattice_side(Family.FREE, size, settings.fine_lattice), indices)
        return fit_free(cells, np.arange(len(indices)), centres, settings.centre_grid)

    def _search_level(
        self,
        band: BandSamples,
        size: int,
        settings: PlaneSettings,
        costs: SymbolCosts,
        children: _Level | None,
        contenders: np.ndarray | None,
    ) -> _Level:
        """Find the best leaf for every cell of side `size` in `band`, and the cost of splitting the cell instead.

        `children` is the result for half the size, or None at the smallest. `contenders` (rows, columns) marks the
        cells that the last pass found worth searching, and is None in the first pass. Other cells stay FLAT.
        `settings` has the plane's quantiser step, and `costs` prices each symbol at this size.
        """
        grid = grid_shape(band.target.shape, size)
        split_costs = np.full(grid, np.inf, np.float32)
        if children is not None:
            split_costs = _sum_children(children.best_costs) + costs.modes[SPLIT_MODE]
            if contenders is None:
                contenders = _sum_children(children.leaf_costs - children.best_costs) < LAMBDA * _MAX_SPLIT_GAIN_BITS

        cells = cut_blocks(band.target, size, size)
        predicted_means = estimate_predicted_means(band, size, settings.first_mean)
        leaves = BestLeaves.all_flat(cells, predicted_means, settings.step / size, costs)
        is_searched = np.ones(len(cells.means), bool) if contenders is None else contenders.ravel()

        side = lattice_side(Family.EDGE, size)
        codebook_cells = cells if side == size else cut_blocks(band.target, size, side)
        for family in CODEBOOK_FAMILIES:
            indices = np.flatnonzero(is_searched & (leaves.flat_errors > LAMBDA * _MIN_WORTH_BITS[family]))
            if len(indices):
                fits = get_codebook(family, size).search(codebook_cells, indices, costs, leaves.step)
                leaves.try_family(family, indices, fits, costs)

        if self._predict_centres is not None and size > MIN_SIZE:
            best_costs = np.minimum(leaves.costs, split_costs.ravel())
            indices = np.flatnonzero(is_searched & (best_costs > LAMBDA * _MIN_WORTH_BITS[Family.FREE]))
            if len(indices):
                fits = self._fit_free(self._predict_centres, band.target, size, indices, settings)
                leaves.try_family(Family.FREE, indices, fits, costs)
        return _Level(leaves, cells.means, leaves.costs.reshape(grid), split_costs)

    def choose_tree(
        self, band: BandSamples, top: int, settings: PlaneSettings, cost_model: CostModel, last_tree: Tree | None
    ) -> Tree:
        """Return the quadtree of the lowest rate-distortion cost for `band`, which begins at the tile's row `top`.

        Cells are costed from the smallest size up, and chosen from the largest down. `last_tree` is what the pass
        before chose, if there was one; it limits which cells are searched.
        `band` holds the samples to aim at, `settings` the plane's block sizes and quantiser step, and `cost_model` the
        price of each symbol at each size.
        """
        levels: dict[int, _Level] = {}
        for size in reversed(settings.sizes):
            contenders = last_tree.contenders[size] if last_tree else None
            levels[size] = self._search_level(band, size, settings, cost_model[size], levels.get(size // 2), contenders)

        tree = Tree([], {})
        root_grid = grid_shape(band.target.shape, 2 * settings.largest)
        # A cell is present if all its ancestors are split. Its regret is what splitting them all would add to the cost.
        present = np.ones(root_grid, bool)
        regrets = np.zeros(root_grid, np.float32)
        for size in settings.sizes:
            level = levels[size]
            grid = level.leaf_costs.shape
            split = level.split_costs < level.leaf_costs
            present = _repeat_for_children(present, grid)
            regrets = _repeat_for_children(regrets, grid) - level.best_costs
            chosen = np.flatnonzero(present & ~split)
            tree.leaves.append(level.leaves.to_blocks(chosen, level.means, size, top, grid[1]))
            tree.contenders[size] = regrets + level.leaf_costs < LAMBDA * _MAX_REGRET_BITS
            present = present & split
            regrets = regrets + level.split_costs
        return tree
