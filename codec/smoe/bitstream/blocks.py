"""The model of one plane: square blocks, each a steered mixture of up to four constant experts."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .... import kernels
from ....models.smoe.settings import KERNELS
from .gates import lattice, logit_quadratics, odds

#: The reference works in batches of about this many samples, which stay in the processor's cache.
_BATCH_SAMPLES = 1 << 16


@dataclass(frozen=True)
class Blocks:
    """Kernel `k` of a block is `exp(-d @ steering[k] @ d)`, where `d` is the way from its centre.

    A sample is the mean of the experts, weighted by the kernels (the paper's equations 1 to 4). Positions are
    (y, x) and run from 0 to 1 across the block. Experts run from about 0 to 255, whatever the picture's depth.
    A block of four kernels is the paper's: they are radial, with its bandwidth, and lie inside the block.
    """

    #: (n, 2): the top left pixel.
    corners: np.ndarray
    #: (n,): the side in pixels, and how many of the four kernels are in use.
    sizes: np.ndarray
    counts: np.ndarray
    #: (n, 4, 2), (n, 4, 2, 2) and (n, 4)
    centres: np.ndarray
    steering: np.ndarray
    experts: np.ndarray

    @classmethod
    def flat(cls, corners: np.ndarray, sizes: np.ndarray) -> "Blocks":
        shape = (len(sizes), KERNELS)
        centres, steering = np.full((*shape, 2), 0.5, np.float32), np.zeros((*shape, 2, 2), np.float32)
        return cls(corners, sizes, np.ones(len(sizes), np.int8), centres, steering, np.zeros(shape, np.float32))

    @classmethod
    def joined(cls, parts: Sequence["Blocks"], origins: Sequence[tuple[int, int]]) -> "Blocks":
        """The blocks of several tiles, whose top left pixels are `origins`."""
        moved = [dataclasses.replace(part, corners=part.corners + at) for part, at in zip(parts, origins, strict=True)]
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in moved), strict=True)))

    def __len__(self) -> int:
        return len(self.sizes)

    def copy_from(self, other: "Blocks", which: np.ndarray) -> None:
        for name in ("counts", "centres", "steering", "experts"):
            getattr(self, name)[which] = getattr(other, name).take(which, 0)

    def sample(self, which: np.ndarray, terms: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
        """Blocks with equally many kernels, at the points of `terms`, counted from `origin` (n, 2): (n, points)."""
        count = self.counts[which[0]]
        experts = self.experts.take(which, 0)
        first, later = experts[:, :1], experts[:, 1:count]
        if count == 1:
            return first.repeat(terms.shape[1], 1)
        centres = self.centres.take(which, 0)[:, :count] - (0 if origin is None else origin[:, None])
        weights = odds(logit_quadratics(centres, self.steering.take(which, 0)[:, :count]), terms)
        return first + np.einsum("nkp,nk->np", weights, later - first) / (1 + weights.sum(1))


def empty_blocks(corners: np.ndarray, sizes: np.ndarray) -> Blocks:
    """For a kernel to fill."""
    floats = (np.empty((len(sizes), KERNELS, *tail), np.float32) for tail in ((2,), (2, 2), ()))
    return Blocks(corners, sizes, np.empty(len(sizes), np.int8), *floats)


def blocks_struct(library: kernels.Library, blocks: Blocks) -> kernels.Struct:
    return library.struct("SmoeBlocks", count=len(blocks), **vars(blocks))


def sample_lattices(blocks: Blocks, span: slice, side: int) -> np.ndarray:
    """A run of blocks, each at `side` by `side` points: (n, points)."""
    counts, terms = blocks.counts[span], lattice(side)
    samples = np.empty((len(counts), side * side), np.float32)
    if library := kernels.active():
        library.smoe_sample(blocks_struct(library, blocks), span.start, len(counts), side, samples)
        return samples
    for group in groups(counts):
        for which in batches(group, side * side):
            samples[which] = blocks.sample(span.start + which, terms)
    return samples


def groups(*keys: np.ndarray) -> Iterator[np.ndarray]:
    """The indices of each set of items that agree in all `keys`, which are small and not negative."""
    combined = np.zeros(len(keys[0]), np.intp)
    for key in keys:
        combined = combined * (int(key.max(initial=0)) + 1) + key
    return (np.flatnonzero(combined == value) for value in np.flatnonzero(np.bincount(combined)))


def batches(which: np.ndarray, samples_each: int) -> list[np.ndarray]:
    size = max(_BATCH_SAMPLES // samples_each, 1)
    return [which[start : start + size] for start in range(0, len(which), size)]
