"""The adaptive profile's choices for one tile: the best layout of every block at every size, then the best tree."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....models.smoe.settings import BLOCK
from ..bitstream.basis import Basis, lattice_side
from ..bitstream.blocks import batches
from ..bitstream.shapes import CATALOGUED, MAX_FIELDS, MIN_SIZE, Family, free_fields, kernels
from ..bitstream.symbols import PlaneSettings, Symbols, grid_corners, grid_shape
from ..bitstream.syntax import free_layout_count
from .blocking import cut_blocks, padded, split_means
from .codebook import catalogue, leading_edges
from .rate_model import BIT_PRICE, MAGNITUDES, Costs, quantise

#: A block whose detail is worth fewer bits than this gains nothing from a family, and is not searched.
_WORTH = {Family.EDGE: 6, Family.RIDGE: 11, Family.SPOT: 9, Family.FREE: 36}

Propose = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class _Fit:
    """One family's best try at some blocks."""

    fields: np.ndarray
    contrasts: np.ndarray
    layout_loss: np.ndarray | float
    edges: np.ndarray


@dataclass(frozen=True)
class _Level:
    """The best leaf for every cell of one size."""

    loss: np.ndarray
    symbols: Symbols
    means: np.ndarray


def _surroundings(around: np.ndarray, size: int, level: int) -> np.ndarray:
    """For each cell, about what its neighbours above and to the left will predict."""
    whole, (rows, columns) = padded(around, size), grid_shape(around.shape, size)
    sums, counts = np.zeros((2, rows, columns), np.float32)
    sums[1:] += whole[size - 1 : -1 : size].reshape(rows - 1, columns, size).mean(2)
    sums[:, 1:] += whole[:, size - 1 : -1 : size].reshape(rows, size, columns - 1).mean(1)
    counts[1:] += 1
    counts[:, 1:] += 1
    sums[0, 0], counts[0, 0] = level, 1
    return (sums / counts).ravel()


def _fit_catalogued(family: Family, size: int, samples: np.ndarray, costs: Costs) -> _Fit:
    layouts = catalogue(family, size)
    best, contrasts, loss = layouts.search(samples, [BIT_PRICE * bits for bits in costs.fields(family, size)])
    return _Fit(layouts.fields[best], contrasts, loss, layouts.edges[best])


def _fit_free(size: int, samples: np.ndarray, centres: np.ndarray, settings: PlaneSettings) -> _Fit:
    grid = settings.grid
    fields, contrasts, edges = free_fields(centres, grid), [], []
    for which in batches(np.arange(len(samples)), samples.shape[1]):
        layout = kernels(Family.FREE, size, fields[which], grid)
        basis = Basis.of(*layout, lattice_side(Family.FREE, size, settings.fine))
        contrasts.append(basis.project(samples[which]))
        edges.append(leading_edges(basis, *layout))
    return _Fit(fields, np.vstack(contrasts), BIT_PRICE * math.log2(free_layout_count(grid)), np.vstack(edges))


def _best_leaves(
    target: np.ndarray, around: np.ndarray, size: int, settings: PlaneSettings, costs: Costs, propose: Propose | None
) -> _Level:
    pixels = cut_blocks(target, size, size)
    means = split_means(pixels)
    energy, unit = np.vecdot(pixels, pixels) / settings.step**2, np.float32(settings.step / size)
    surprise = (means - _surroundings(around, size, settings.level)) / unit
    choice_loss = BIT_PRICE * costs.choices(size)

    def mean_loss(miss: np.ndarray, flat: bool) -> np.ndarray:
        bits = np.interp(np.hypot(miss, 0.3), MAGNITUDES, costs.means(size, flat))
        return BIT_PRICE * bits + np.minimum(miss * miss + 0.03, 1 / 11)

    def shrunk(which: np.ndarray, side: int) -> np.ndarray:
        blocks = pixels[which]
        return blocks if side == size else cut_blocks(blocks.reshape(-1, size), size, side)

    corners = grid_corners(target.shape, size)
    symbols = Symbols.empty(corners, np.full(len(means), size), np.full(len(means), Family.FLAT))
    loss = energy + choice_loss[Family.FLAT] + mean_loss(surprise, True)
    for family in (*CATALOGUED, Family.FREE):
        room = energy if family != Family.FREE else loss
        which = np.flatnonzero(room > BIT_PRICE * _WORTH[family])
        if not len(which):
            continue
        samples = shrunk(which, lattice_side(family, size, settings.fine)) / unit
        if family != Family.FREE:
            fit = _fit_catalogued(family, size, samples, costs)
        elif propose is not None and size > MIN_SIZE:
            side = min(size, BLOCK)
            centres = propose(shrunk(which, side).reshape(-1, side, side) + means[which, None, None])
            fit = _fit_free(size, samples, centres, settings)
        else:
            continue
        contrasts, change = quantise(fit.contrasts, costs.contrasts(family))
        miss = surprise[which] + np.vecdot(contrasts, fit.edges)
        own = energy[which] + change + fit.layout_loss + choice_loss[family] + mean_loss(miss, False)
        better = own < loss[which]
        which = which[better]
        loss[which], symbols.families[which], symbols.fields[which] = own[better], family, fit.fields[better]
        symbols.contrasts[which] = np.pad(contrasts[better], ((0, 0), (0, MAX_FIELDS - 1 - contrasts.shape[1])))
    return _Level(loss.reshape(grid_shape(target.shape, size)), symbols, means)


def choose_tree(
    target: np.ndarray, around: np.ndarray, settings: PlaneSettings, costs: Costs, propose: Propose | None
) -> tuple[Symbols, np.ndarray]:
    """The symbols, but for their means, and the means that they should have. `around` is a guess at the result."""
    levels = {size: _best_leaves(target, around, size, settings, costs, propose) for size in settings.sizes}
    best, splits = levels[settings.smallest].loss, {settings.smallest: np.zeros((1, 1), bool)}
    for size in settings.sizes[-2::-1]:
        children = np.pad(best, [(0, side % 2) for side in best.shape])
        split_loss = children.reshape(len(children) // 2, 2, -1, 2).sum((1, 3)) + BIT_PRICE * costs.choices(size)[-1]
        best, splits[size] = np.minimum(levels[size].loss, split_loss), split_loss < levels[size].loss

    present, parts = np.ones(best.shape, bool), []
    for size, level in levels.items():
        present = present[: level.loss.shape[0], : level.loss.shape[1]]
        which = np.flatnonzero(present & ~splits[size])
        parts.append([array[which] for array in (*vars(level.symbols).values(), level.means)])
        present = (present & splits[size]).repeat(2, 0).repeat(2, 1)
    *arrays, means = map(np.concatenate, zip(*parts, strict=True))
    return Symbols(*arrays), means
