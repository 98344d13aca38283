"""The adaptive profile's choices for one band: the best leaf of every cell at every size, and the best tree of them."""

from dataclasses import dataclass
from math import prod

import numpy as np

from .... import kernels
from ....models.smoe.settings import BLOCK
from ..bitstream.basis import lattice_side
from ..bitstream.shapes import LISTED, MIN_SIZE, Family
from ..bitstream.symbols import PlaneSettings, grid_shape
from .blocking import Propose, cut_blocks, padded
from .codebook import codebook
from .fitting import Fits, fit_free
from .leaves import Choice, Leaves
from .proposals import Proposals
from .rate_model import LAMBDA, SPLIT, RateModel, Rates

#: A block whose detail is worth fewer bits than this gains nothing from a family, and is not searched.
_WORTH = {Family.EDGE: 6, Family.RIDGE: 11, Family.SPOT: 9, Family.FREE: 36}
#: In bits. The first pass does not search a cell whose four children gain more than this by being split themselves.
_MOST_SPLIT_GAIN = 30
#: In bits. A later pass searches only the cells that the last one could have taken as leaves for at most this.
_MOST_REGRET = 8


@dataclass(frozen=True)
class Aim:
    """One band, as `float32`."""

    #: What its blocks should show.
    target: np.ndarray
    #: A guess at what they will show, and at the row above them unless that is outside the tile.
    around: np.ndarray
    above: np.ndarray | None


def surroundings(aim: Aim, size: int, level: int) -> np.ndarray:
    """For each cell, about what its neighbours above and to the left will predict."""
    rows, columns = grid_shape(aim.around.shape, size)
    if library := kernels.active():
        means = np.empty(rows * columns, np.float32)
        library.smoe_surroundings(aim.around, aim.above, *aim.around.shape, size, level, means)
        return means
    whole = padded(aim.around, size)
    sums, counts = np.zeros((2, rows, columns), np.float32)
    sums[1:] += whole[size - 1 : -1 : size].reshape(rows - 1, columns, size).mean(2)
    sums[:, 1:] += whole[:, size - 1 : -1 : size].reshape(rows, size, columns - 1).mean(1)
    counts[1:] += 1
    counts[:, 1:] += 1
    if aim.above is None:
        sums[0, 0], counts[0, 0] = level, 1
    else:
        sums[0] += padded(aim.above, size).reshape(columns, size).mean(1)
        counts[0] += 1
    return (sums / counts).ravel()


def _sums_of_four(losses: np.ndarray) -> np.ndarray:
    """(rows, columns) -> the same for cells of twice the size."""
    rows = losses[::2].copy()
    rows[: len(losses) // 2] += losses[1::2]
    sums = rows[:, ::2].copy()
    sums[:, : rows.shape[1] // 2] += rows[:, 1::2]
    return sums


@dataclass(frozen=True)
class Tree:
    #: The chosen blocks of each size, from the largest.
    choices: list[Choice]
    #: By size, (rows, columns): the cells that were chosen, or nearly.
    contenders: dict[int, np.ndarray]


@dataclass(frozen=True)
class _Level:
    """The cells of one size. The losses are (rows, columns): of the best leaf, and of the best four children."""

    leaves: Leaves
    means: np.ndarray
    leaf_losses: np.ndarray
    split_losses: np.ndarray

    @property
    def best(self) -> np.ndarray:
        return np.minimum(self.leaf_losses, self.split_losses)


def _spread(cells: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Each cell's value for its four children, of which there are `grid`."""
    return cells.repeat(2, 0).repeat(2, 1)[: grid[0], : grid[1]]


class BandSearch:
    """It remembers the network's proposals from pass to pass."""

    def __init__(self, propose: Propose | None) -> None:
        self._propose = propose
        self._centres: dict[int, Proposals] = {}

    def _fit_free(self, target: np.ndarray, size: int, which: np.ndarray, settings: PlaneSettings) -> Fits:
        def propose(new: np.ndarray) -> np.ndarray:
            assert self._propose is not None
            return self._propose(cut_blocks(target, size, min(size, BLOCK), new), np.arange(len(new)))

        if size not in self._centres:
            self._centres[size] = Proposals(prod(grid_shape(target.shape, size)))
        cells = cut_blocks(target, size, lattice_side(Family.FREE, size, settings.fine), which)
        return fit_free(cells, np.arange(len(which)), self._centres[size].get(which, propose), settings.grid)

    def _search(
        self,
        aim: Aim,
        size: int,
        settings: PlaneSettings,
        rates: Rates,
        children: _Level | None,
        contenders: np.ndarray | None,
    ) -> _Level:
        grid, side = grid_shape(aim.target.shape, size), lattice_side(Family.EDGE, size)
        split_losses = np.full(grid, np.inf, np.float32)
        if children is not None:
            split_losses = _sums_of_four(children.best) + rates.choices[SPLIT]
            if contenders is None:
                contenders = _sums_of_four(children.leaf_losses - children.best) < LAMBDA * _MOST_SPLIT_GAIN

        cells = cut_blocks(aim.target, size, size)
        leaves = Leaves.flat(cells, surroundings(aim, size, settings.level), settings.step / size, rates)
        searched = np.ones(len(cells.means), bool) if contenders is None else contenders.ravel()
        shrunk = cells if side == size else cut_blocks(aim.target, size, side)
        for family in LISTED:
            if len(which := np.flatnonzero(searched & (leaves.energies > LAMBDA * _WORTH[family]))):
                leaves.offer(family, which, codebook(family, size).search(shrunk, which, rates, leaves.unit), rates)
        if self._propose is not None and size > MIN_SIZE:
            room = np.minimum(leaves.losses, split_losses.ravel())
            if len(which := np.flatnonzero(searched & (room > LAMBDA * _WORTH[Family.FREE]))):
                leaves.offer(Family.FREE, which, self._fit_free(aim.target, size, which, settings), rates)
        return _Level(leaves, cells.means, leaves.losses.reshape(grid), split_losses)

    def choose(self, aim: Aim, top: int, settings: PlaneSettings, model: RateModel, last: Tree | None) -> Tree:
        """The band begins at the tile's row `top`. `last` is what the pass before chose."""
        levels: dict[int, _Level] = {}
        for size in reversed(settings.sizes):
            contenders = last.contenders[size] if last else None
            levels[size] = self._search(aim, size, settings, model[size], levels.get(size // 2), contenders)

        # A cell's regret is what it would cost to split all its ancestors.
        parents = grid_shape(aim.target.shape, 2 * settings.largest)
        present, regrets, tree = np.ones(parents, bool), np.zeros(parents, np.float32), Tree([], {})
        for size in settings.sizes:
            level = levels[size]
            best, split = level.best, level.split_losses < level.leaf_losses
            present, regrets = _spread(present, best.shape), _spread(regrets, best.shape) - best
            chosen = np.flatnonzero(present & ~split)
            tree.choices.append(level.leaves.choose(chosen, level.means, size, top, best.shape[1]))
            tree.contenders[size] = regrets + level.leaf_losses < LAMBDA * _MOST_REGRET
            present, regrets = present & split, regrets + level.split_losses
        return tree
