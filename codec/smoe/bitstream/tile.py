"""From a tile's symbols to its model. The encoder goes the same way, to know what the decoder will predict."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .... import kernels
from .basis import Basis, lattice_side
from .blocks import Blocks, batches, blocks_struct, empty_blocks, groups
from .dc_prediction import WantedMeans, predict_means
from .gates import logit_quadratics
from .shapes import KERNEL_COUNTS, Family, kernels_of
from .symbols import PlaneSettings, Shape, Symbols, tile_struct

#: In levels. No picture needs more, and a damaged file must not overflow.
_MAX_COEFFICIENT = 4096


@dataclass(frozen=True)
class Tile:
    shape: Shape
    symbols: Symbols
    #: The blocks as if each had a mean of zero, and the means.
    details: Blocks
    means: np.ndarray

    @property
    def blocks(self) -> Blocks:
        experts = self.details.experts + self.means[:, None].astype(np.float32)
        return dataclasses.replace(self.details, experts=experts)


def dequantise(symbols: Symbols, shape: Shape, settings: PlaneSettings, previous: Blocks | None) -> Blocks:
    """The blocks without their means. Kept ones are those of `previous`."""
    if library := kernels.active():
        assert previous is None or len(previous) == len(symbols.sizes)
        details, before = empty_blocks(symbols.corners, symbols.sizes), previous and blocks_struct(library, previous)
        tile = tile_struct(library, settings, shape)
        library.smoe_dequantise(tile, symbols.struct(library), before, blocks_struct(library, details))
        return details
    details = Blocks.flat(symbols.corners, symbols.sizes)
    if previous is not None:
        details.copy_from(previous, np.flatnonzero(symbols.families == Family.KEPT))
    for group in groups(symbols.families, symbols.sizes):
        family, size = Family(symbols.families[group[0]]), int(symbols.sizes[group[0]])
        if (count := KERNEL_COUNTS[family]) == 1:
            continue
        side, details.counts[group] = lattice_side(family, size, settings.fine), count
        for which in batches(group, side * side):
            centres, steering = kernels_of(family, size, symbols.fields[which], settings.grid)
            basis = Basis.of(logit_quadratics(centres, steering), side)
            coefficients = symbols.coefficients[which, : count - 1].astype(np.float32) * (settings.step / size)
            details.centres[which, :count], details.steering[which, :count] = centres, steering
            details.experts[which, :count] = basis.experts(coefficients.clip(-_MAX_COEFFICIENT, _MAX_COEFFICIENT))
    return details


def build_tile(
    symbols: Symbols,
    shape: Shape,
    settings: PlaneSettings,
    previous: Tile | None = None,
    wanted: WantedMeans | None = None,
) -> Tile:
    """`previous` is the same tile of the frame before, if blocks may be kept from it."""
    before, held = (previous.details, previous.means) if previous else (None, None)
    details = dequantise(symbols, shape, settings, before)
    return Tile(shape, symbols, details, predict_means(details, symbols, shape, settings, held, wanted))
