"""From a tile's symbols to its blocks. The encoder goes the same way, to know what the decoder will predict."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .... import kernels
from .basis import Basis, lattice_side
from .blocks import Blocks, blocks_struct, empty_blocks, group_indices, split_into_batches
from .dc_prediction import TargetMeans, predict_means
from .gates import logit_quadratics
from .shapes import KERNEL_COUNTS, Family, shape_kernels
from .symbols import PlaneSettings, Shape, Symbols, tile_struct

#: Dequantised coefficients are clipped to this magnitude. No picture needs more, and a damaged file must not overflow.
_MAX_COEFFICIENT = 4096


@dataclass(frozen=True)
class Tile:
    """One tile of a plane: its symbols, and the blocks that they decode to."""

    shape: Shape
    symbols: Symbols
    #: The blocks as they would be if each had a mean of zero.
    zero_mean: Blocks
    #: (n,): each block's mean.
    means: np.ndarray

    @property
    def blocks(self) -> Blocks:
        """The tile's blocks, with their means added to their experts."""
        experts = self.zero_mean.experts + self.means[:, None].astype(np.float32)
        return dataclasses.replace(self.zero_mean, experts=experts)


def _dequantise_in_c(symbols: Symbols, shape: Shape, settings: PlaneSettings, previous: Blocks | None) -> Blocks:
    """Turn the `symbols` of a tile of `shape` pixels into kernels and experts, with each block's mean left at zero.

    Skipped blocks are copied from `previous`, the zero-mean blocks of the same tile in the frame before.
    This is the compiled version of `dequantise`.
    The symbols are the integers that a file stores for each block, and `settings` has the plane's quantiser step.
    """
    kernels.require(previous is None or len(previous) == len(symbols.sizes), "the previous frame has as many blocks")
    blocks = empty_blocks(symbols.corners, symbols.sizes)
    previous_struct = None if previous is None else blocks_struct(previous)
    kernels.compiled().smoe_dequantise(
        tile_struct(settings, shape), symbols.struct(), previous_struct, blocks_struct(blocks)
    )
    return blocks


@kernels.reference_for(_dequantise_in_c)
def dequantise(symbols: Symbols, shape: Shape, settings: PlaneSettings, previous: Blocks | None) -> Blocks:
    """Turn the `symbols` of a tile of `shape` pixels into kernels and experts, with each block's mean left at zero.

    Skipped blocks are copied from `previous`, the zero-mean blocks of the same tile in the frame before.
    The symbols are the integers that a file stores for each block, and `settings` has the plane's quantiser step.
    """
    blocks = Blocks.flat(symbols.corners, symbols.sizes)
    if previous is not None:
        blocks.copy_from(previous, np.flatnonzero(symbols.families == Family.SKIP))
    for group in group_indices(symbols.families, symbols.sizes):
        family = Family(symbols.families[group[0]])
        size = int(symbols.sizes[group[0]])
        count = KERNEL_COUNTS[family]
        if count == 1:
            continue
        blocks.counts[group] = count
        side = lattice_side(family, size, settings.fine_lattice)
        for batch in split_into_batches(group, side * side):
            centres, steering = shape_kernels(family, size, symbols.parameters[batch], settings.centre_grid)
            basis = Basis.from_quadratics(logit_quadratics(centres, steering), side)
            coefficients = symbols.coefficients[batch, : count - 1].astype(np.float32) * (settings.step / size)
            blocks.centres[batch, :count] = centres
            blocks.steering[batch, :count] = steering
            blocks.experts[batch, :count] = basis.to_experts(coefficients.clip(-_MAX_COEFFICIENT, _MAX_COEFFICIENT))
    return blocks


def build_tile(
    symbols: Symbols,
    shape: Shape,
    settings: PlaneSettings,
    previous: Tile | None = None,
    targets: TargetMeans | None = None,
) -> Tile:
    """Decode the `symbols` of a tile of `shape` pixels to its blocks and their means.

    `previous` is the same tile of the frame before, if blocks may be skipped. An encoder passes `targets`, the means
    that the blocks should have, and `symbols.mean_residuals` is then filled in.
    The symbols are the integers that a file stores for each block, and `settings` has the plane's quantiser step.
    """
    zero_mean = dequantise(symbols, shape, settings, previous.zero_mean if previous else None)
    means = predict_means(zero_mean, symbols, shape, settings, previous.means if previous else None, targets)
    return Tile(shape, symbols, zero_mean, means)
