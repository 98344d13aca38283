"""The paper and realtime profiles: equal blocks, each flat, kept, or four kernels from the network."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..bitstream.basis import Basis, lattice_side
from ..bitstream.blocks import Blocks, batches
from ..bitstream.planes import Plane, tile_windows
from ..bitstream.shapes import KERNEL_COUNTS, Family, free_fields, kernels
from ..bitstream.symbols import MAX_GRID, PlaneSettings, Symbols, grid_corners, whole_step
from ..bitstream.syntax import free_layout_count
from ..bitstream.tile import Tile, build_tile
from .blocking import cut_blocks, split_means
from .quadtree import Propose
from .rate_model import BIT_PRICE, Costs, quantise

#: What a block's mean costs, and what a shaped block costs over a flat one beside its layout and contrasts.
_MEAN_BITS, _SHAPED_BITS = 5.0, 2.0
_LEAST_CONTRAST_BITS = 8.0
#: To save time, a block is tried only if it would pay with this share of its detail drawn.
_LIKELY_SHARE = 0.5
#: The finer the step, the more exact centres are worth.
_GRID_FACTOR, _GRID_POWER = 330.0, 0.72
_MIN_GRID = 4


@cache
def _contrast_bits() -> list[np.ndarray]:
    return Costs.guessed().contrasts(Family.FREE)


@dataclass(frozen=True)
class Shown:
    """A coded plane, and its tiles' blocks as a viewer sees them, at the points where they are fitted."""

    plane: Plane
    samples: Sequence[np.ndarray]


class _TileFitter:
    def __init__(self, samples: np.ndarray, size: int, fine: bool, propose: Propose) -> None:
        self._shape, self._size, self._propose = (samples.shape[0], samples.shape[1]), size, propose
        self._side = lattice_side(Family.FREE, size, fine)
        self._details = cut_blocks(samples, size, self._side)
        self.means = split_means(self._details)
        self._variance = np.vecdot(self._details, self._details) / self._side**2
        self._centres = np.full((len(self.means), KERNEL_COUNTS[Family.FREE], 2), np.nan, np.float32)

    def _centres_of(self, which: np.ndarray) -> np.ndarray:
        """A search for a size asks again and again, but the network sees each block once."""
        if len(new := which[np.isnan(self._centres[which, 0, 0])]):
            blocks = self._details[new] + self.means[new, None]
            self._centres[new] = self._propose(blocks.reshape(-1, self._side, self._side))
        return self._centres[which]

    def fit(self, settings: PlaneSettings, previous: Tile | None, shown: np.ndarray | None) -> tuple[Tile, np.ndarray]:
        count, size, unit = len(self.means), self._size, np.float32(settings.step / self._size)
        corners = grid_corners(self._shape, size)
        symbols = Symbols.empty(corners, np.full(count, size), np.full(count, Family.FLAT))
        loss = self._variance / unit**2 + BIT_PRICE * _MEAN_BITS
        best = loss.copy()
        if shown is not None:
            stale = self._details + self.means[:, None] - shown
            np.minimum(best, np.vecdot(stale, stale) / (unit * self._side) ** 2, out=best)
            symbols.families[best < loss] = Family.KEPT

        layout_bits = math.log2(free_layout_count(settings.grid)) + _SHAPED_BITS
        price = BIT_PRICE * (layout_bits + _LEAST_CONTRAST_BITS) / (1 if settings.fine else _LIKELY_SHARE)
        hopeful = np.flatnonzero(best > BIT_PRICE * _MEAN_BITS + price)
        symbols.fields[hopeful] = free_fields(self._centres_of(hopeful), settings.grid)
        details, drawn = Blocks.flat(corners, symbols.sizes), np.zeros_like(self._details)
        for which in batches(hopeful, self._side**2 // 2):
            centres, steering = kernels(Family.FREE, size, symbols.fields[which], settings.grid)
            basis = Basis.of(centres, steering, self._side)
            contrasts, change = quantise(basis.project(self._details[which]) / unit, _contrast_bits())
            better = loss[which] + change + BIT_PRICE * layout_bits < best[which]
            experts, won = basis.experts(contrasts.astype(np.float32) * unit), which[better]
            symbols.families[won], symbols.contrasts[won] = Family.FREE, contrasts[better]
            details.counts[won], details.centres[won], details.steering[won] = (
                KERNEL_COUNTS[Family.FREE],
                centres[better],
                steering[better],
            )
            details.experts[won] = experts[better]
            drawn[won] = np.einsum("knp,nk->np", basis.details, experts[:, :-1] - experts[:, -1:])[better]

        tile = build_tile(symbols, self._shape, settings, previous, self.means, details)
        drawn += tile.means[:, None].astype(np.float32)
        if shown is not None:
            kept = np.flatnonzero(symbols.families == Family.KEPT)
            drawn[kept] = shown[kept]
        return tile, drawn


class GridFitter:
    """One plane, ready to be coded at any step. With `fine`, experts are fitted to every pixel of a 16x16 block."""

    def __init__(self, samples: np.ndarray, size: int, fine: bool, propose: Propose) -> None:
        self._shape, self._size, self._fine = (samples.shape[0], samples.shape[1]), size, fine
        self._tiles = [_TileFitter(samples[window], size, fine, propose) for window in tile_windows(self._shape)]

    def fit(self, step: float, previous: Shown | None = None) -> Shown:
        grid = min(max(round(_GRID_FACTOR / step**_GRID_POWER), _MIN_GRID), MAX_GRID)
        level = min(max(round(float(self._tiles[0].means[0])), 0), 255)
        settings = PlaneSettings(self._size, self._size, whole_step(step), level, grid, fine=self._fine)
        before = (
            [(None, None)] * len(self._tiles)
            if previous is None
            else zip(previous.plane.tiles, previous.samples, strict=True)
        )
        tiles, samples = zip(
            *(own.fit(settings, *last) for own, last in zip(self._tiles, before, strict=True)), strict=True
        )
        return Shown(Plane(self._shape, settings, tiles), samples)
