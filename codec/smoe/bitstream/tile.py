"""From a tile's symbols to its model. The encoder goes the same way, to know what the decoder will predict."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from .basis import Basis, lattice_side
from .blocks import Blocks, batches, groups
from .dc_prediction import settle_means
from .shapes import KERNEL_COUNTS, Family, kernels
from .symbols import PlaneSettings, Symbols

#: No picture needs more, and a damaged file must not overflow.
_MAX_CONTRAST = 4096


@dataclass(frozen=True)
class Tile:
    shape: tuple[int, int]
    symbols: Symbols
    #: The blocks as if each had a mean of zero, and the means.
    details: Blocks
    means: np.ndarray

    @property
    def blocks(self) -> Blocks:
        experts = self.details.experts + self.means[:, None].astype(np.float32)
        return dataclasses.replace(self.details, experts=experts)


def shape_blocks(symbols: Symbols, settings: PlaneSettings) -> Blocks:
    """The blocks without their means."""
    details = Blocks.flat(symbols.corners, symbols.sizes)
    for group in groups(symbols.families, symbols.sizes):
        family, size = Family(symbols.families[group[0]]), int(symbols.sizes[group[0]])
        if (count := KERNEL_COUNTS[family]) == 1:
            continue
        side, details.counts[group] = lattice_side(family, size, settings.fine), count
        for which in batches(group, side * side // 2):
            centres, steering = kernels(family, size, symbols.fields[which], settings.grid)
            contrasts = symbols.contrasts[which, : count - 1].astype(np.float32) * (settings.step / size)
            experts = Basis.of(centres, steering, side).experts(contrasts.clip(-_MAX_CONTRAST, _MAX_CONTRAST))
            details.centres[which, :count], details.steering[which, :count] = centres, steering
            details.experts[which, :count] = experts
    return details


def build_tile(
    symbols: Symbols,
    shape: tuple[int, int],
    settings: PlaneSettings,
    previous: Tile | None = None,
    wanted: np.ndarray | None = None,
    details: Blocks | None = None,
) -> Tile:
    """An encoder passes the `wanted` means, and `details` if it has them already."""
    details = shape_blocks(symbols, settings) if details is None else details
    if previous is not None:
        details.copy_from(previous.details, np.flatnonzero(symbols.families == Family.KEPT))
    held = None if previous is None else previous.means
    return Tile(shape, symbols, details, settle_means(details, symbols, shape, settings, held, wanted))
