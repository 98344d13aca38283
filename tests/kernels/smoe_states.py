"""Seeded random state for smoe's kernels."""

import numpy as np

from triptych.codec.smoe.bitstream.planes import Plane
from triptych.codec.smoe.bitstream.shapes import CODEBOOK_FAMILIES, KERNEL_COUNTS, Family, parameter_ranges
from triptych.codec.smoe.bitstream.symbols import PlaneSettings, Symbols
from triptych.codec.smoe.bitstream.tile import build_tile

#: One sample, thinner than a block or a vector each way, whole blocks, and ragged ones.
SHAPES = [(1, 1), (3, 70), (67, 5), (64, 64), (97, 139)]


def random_settings(rng, one_size=False):
    smallest, largest = sorted(4 << rng.integers(5, size=2))
    sizes = (int(largest), int(largest if one_size else smallest))
    step = rng.integers(16, 900) / 16
    first_mean = rng.integers(256)
    centre_grid = rng.integers(1, 17)
    overlap = rng.integers(9)
    return PlaneSettings(*sizes, float(step), int(first_mean), int(centre_grid), int(overlap), bool(rng.integers(2)))


def _random_quadtree(rng, shape, settings):
    waiting = [(y, x) for y in range(0, shape[0], settings.largest) for x in range(0, shape[1], settings.largest)]
    for size in settings.sizes:
        split = rng.random(len(waiting)) < 0.6 * (size > settings.smallest)
        yield from ((*corner, size) for corner, is_split in zip(waiting, split, strict=True) if not is_split)
        parents = [corner for corner, is_split in zip(waiting, split, strict=True) if is_split]
        children = [(y + down, x + across) for y, x in parents for down in (0, size // 2) for across in (0, size // 2)]
        waiting = sorted((y, x) for y, x in children if y < shape[0] and x < shape[1])


def random_symbols(rng, shape, settings, may_skip=False, spread=2.0):
    """Any valid tile. `spread` is that of its coefficients and means."""
    leaves = np.array(list(_random_quadtree(rng, shape, settings)))
    families = rng.integers(len(Family) - (not may_skip), size=len(leaves))
    symbols = Symbols.zeros(leaves[:, :2], leaves[:, 2].copy(), families)
    for index, (family, size) in enumerate(zip(families, symbols.sizes.tolist(), strict=True)):
        if family == Family.FREE:
            symbols.parameters[index] = np.sort(rng.integers(settings.centre_grid**2, size=4))
        elif family in CODEBOOK_FAMILIES:
            counts = [len(field.values) for field in parameter_ranges(Family(family), size)]
            symbols.parameters[index, : len(counts)] = rng.integers(counts)
        vectors = KERNEL_COUNTS[family] - 1
        symbols.coefficients[index, :vectors] = np.rint(rng.laplace(0, spread, vectors))
        symbols.mean_residuals[index] = np.rint(rng.laplace(0, spread)) * (family != Family.SKIP)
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
