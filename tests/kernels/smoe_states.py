"""Seeded random state for smoe's kernels."""

import numpy as np

from triptych.codec.smoe.bitstream.planes import Plane
from triptych.codec.smoe.bitstream.shapes import KERNEL_COUNTS, LISTED, Family, fields_of
from triptych.codec.smoe.bitstream.symbols import PlaneSettings, Symbols
from triptych.codec.smoe.bitstream.tile import build_tile

#: One sample, thinner than a block or a vector each way, whole blocks, and ragged ones.
SHAPES = [(1, 1), (3, 70), (67, 5), (64, 64), (97, 139)]


def random_settings(rng, equal=False):
    smallest, largest = sorted(4 << rng.integers(5, size=2))
    sizes = (int(largest), int(largest if equal else smallest))
    step, level, grid, overlap = rng.integers(16, 900) / 16, rng.integers(256), rng.integers(1, 17), rng.integers(9)
    return PlaneSettings(*sizes, float(step), int(level), int(grid), int(overlap), bool(rng.integers(2)))


def _leaves(rng, shape, settings):
    waiting = [(y, x) for y in range(0, shape[0], settings.largest) for x in range(0, shape[1], settings.largest)]
    for size in settings.sizes:
        split = rng.random(len(waiting)) < 0.6 * (size > settings.smallest)
        yield from ((*corner, size) for corner, parted in zip(waiting, split, strict=True) if not parted)
        parents = [corner for corner, parted in zip(waiting, split, strict=True) if parted]
        children = [(y + down, x + across) for y, x in parents for down in (0, size // 2) for across in (0, size // 2)]
        waiting = sorted((y, x) for y, x in children if y < shape[0] and x < shape[1])


def random_symbols(rng, shape, settings, may_keep=False, spread=2.0):
    """Any valid tile. `spread` is that of its coefficients and means."""
    leaves = np.array(list(_leaves(rng, shape, settings)))
    families = rng.integers(len(Family) - (not may_keep), size=len(leaves))
    symbols = Symbols.empty(leaves[:, :2], leaves[:, 2].copy(), families)
    for index, (family, size) in enumerate(zip(families, symbols.sizes.tolist(), strict=True)):
        if family == Family.FREE:
            symbols.fields[index] = np.sort(rng.integers(settings.grid**2, size=4))
        elif family in LISTED:
            counts = [len(field.values) for field in fields_of(Family(family), size)]
            symbols.fields[index, : len(counts)] = rng.integers(counts)
        vectors = KERNEL_COUNTS[family] - 1
        symbols.coefficients[index, :vectors] = np.rint(rng.laplace(0, spread, vectors))
        symbols.means[index] = np.rint(rng.laplace(0, spread)) * (family != Family.KEPT)
    return symbols


def random_plane(rng, shape, settings=None):
    settings = settings or random_settings(rng)
    tile = build_tile(random_symbols(rng, shape, settings), shape, settings)
    return Plane(shape, settings, [tile], rng.integers(-12, 13, 12))


def random_samples(rng, shape):
    """Edges, lines and noise, as `float32` from 0 to 255."""
    y, x = np.indices(shape)
    waves = sum(np.sign(np.sin(y * down + x * across)) for down, across in rng.normal(0, 0.12, (3, 2)))
    return (128 + 30 * waves + rng.normal(0, 6, shape)).clip(0, 255).astype(np.float32)
