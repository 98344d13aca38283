"""The model of one plane: square blocks, each a steered mixture of up to four constant experts."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .... import kernels
from ....formats.smoe_constants import KERNELS
from .gates import kernel_ratios, lattice_terms, logit_quadratics

#: The reference works in batches of about this many samples, which stay in the processor's cache.
_BATCH_SAMPLES = 1 << 16


@dataclass(frozen=True)
class Blocks:
    """The parameters of `n` square blocks, each a steered mixture of experts.

    Kernel `k` of a block is `exp(-d @ steering[k] @ d)`, where `d` is the offset from its centre. A sample is the mean
    of the experts, weighted by the kernels (the paper's equations 1 to 4). Positions are (y, x) and run from 0 to 1
    across the block. A block of four kernels is the paper's: they are radial, with its bandwidth, and lie inside it.
    """

    #: (n, 2): the row and column of each block's top left pixel.
    corners: np.ndarray
    #: (n,): each block's side in pixels.
    sizes: np.ndarray
    #: (n,): how many of the four kernels are in use.
    counts: np.ndarray
    #: (n, 4, 2): each kernel's centre.
    centres: np.ndarray
    #: (n, 4, 2, 2): each kernel's symmetric steering matrix.
    steering: np.ndarray
    #: (n, 4): each kernel's expert, from about 0 to 255 whatever the picture's bit depth.
    experts: np.ndarray

    @classmethod
    def flat(cls, corners: np.ndarray, sizes: np.ndarray) -> "Blocks":
        """Return blocks of one kernel with an expert of zero, at top left pixels `corners` (n, 2), of `sizes` (n,)."""
        count = len(sizes)
        return cls(
            corners,
            sizes,
            counts=np.ones(count, np.int8),
            centres=np.full((count, KERNELS, 2), 0.5, np.float32),
            steering=np.zeros((count, KERNELS, 2, 2), np.float32),
            experts=np.zeros((count, KERNELS), np.float32),
        )

    @classmethod
    def joined(cls, parts: Sequence["Blocks"], origins: Sequence[tuple[int, int]]) -> "Blocks":
        """Concatenate the blocks of several tiles, moving each part by its tile's top left pixel in `origins`."""
        moved = [
            dataclasses.replace(part, corners=part.corners + origin)
            for part, origin in zip(parts, origins, strict=True)
        ]
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in moved]) for name in names))

    def __len__(self) -> int:
        """Return the number of blocks."""
        return len(self.sizes)

    def copy_from(self, other: "Blocks", which: np.ndarray) -> None:
        """Overwrite the kernels and experts of the blocks at the indices `which` with those that `other` has there."""
        for name in ("counts", "centres", "steering", "experts"):
            getattr(self, name)[which] = getattr(other, name).take(which, 0)

    def sample(self, which: np.ndarray, terms: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
        """Evaluate the blocks at the indices `which` (n,) at some points, and return the samples (n, points).

        The blocks must have equally many kernels. `terms` (6, points) gives the points, as from `gates.point_terms`.
        `origin` (n, 2), if given, is added to the points' positions, block by block.
        """
        count = self.counts[which[0]]
        experts = self.experts.take(which, 0)
        first_expert = experts[:, :1]
        if count == 1:
            return first_expert.repeat(terms.shape[1], 1)
        centres = self.centres.take(which, 0)[:, :count]
        if origin is not None:
            centres = centres - origin[:, None]
        ratios = kernel_ratios(logit_quadratics(centres, self.steering.take(which, 0)[:, :count]), terms)
        differences = experts[:, 1:count] - first_expert
        return first_expert + np.einsum("nkp,nk->np", ratios, differences) / (1 + ratios.sum(1))


def empty_blocks(corners: np.ndarray, sizes: np.ndarray) -> Blocks:
    """Return blocks at `corners` (n, 2) and of `sizes` (n,), with the other arrays uninitialised for C to fill."""
    count = len(sizes)
    return Blocks(
        corners,
        sizes,
        counts=np.empty(count, np.int8),
        centres=np.empty((count, KERNELS, 2), np.float32),
        steering=np.empty((count, KERNELS, 2, 2), np.float32),
        experts=np.empty((count, KERNELS), np.float32),
    )


def blocks_struct(blocks: Blocks) -> kernels.Struct:
    """Return the C struct `SmoeBlocks` that points at the arrays of `blocks`, after checking their shapes."""
    count = len(blocks)
    kernels.require(blocks.corners.shape == (count, 2), "each block has a corner")
    kernels.require(len(blocks.counts) == count, "each block has a count of kernels")
    kernels.require(blocks.centres.shape == (count, KERNELS, 2), "each block has four centres")
    kernels.require(blocks.steering.shape == (count, KERNELS, 2, 2), "each block has four steering matrices")
    kernels.require(blocks.experts.shape == (count, KERNELS), "each block has four experts")
    return kernels.compiled().struct("SmoeBlocks", count=count, **vars(blocks))


def _sample_lattices_in_c(blocks: Blocks, span: slice, side: int) -> np.ndarray:
    """Do the work of `sample_lattices` in C: sample the blocks in `span` at `side` by `side` points each."""
    kernels.require(span.start >= 0, "the span starts at a block")
    count = len(blocks.counts[span])
    samples = np.empty((count, side * side), np.float32)
    kernels.compiled().smoe_sample_lattices(blocks_struct(blocks), span.start, count, side, samples)
    return samples


@kernels.reference_for(_sample_lattices_in_c)
def sample_lattices(blocks: Blocks, span: slice, side: int) -> np.ndarray:
    """Sample each of the blocks whose indices are in `span` at `side` by `side` evenly spread points: (n, points)."""
    counts = blocks.counts[span]
    terms = lattice_terms(side)
    samples = np.empty((len(counts), side * side), np.float32)
    for group in group_indices(counts):
        for batch in split_into_batches(group, side * side):
            samples[batch] = blocks.sample(span.start + batch, terms)
    return samples


def group_indices(*keys: np.ndarray) -> Iterator[np.ndarray]:
    """Group `n` items by their keys, and yield the indices of each group, in rising order of the keys.

    Each of `keys` is an array (n,) of small integers that are not negative. A group's items agree in all of them.
    """
    combined = np.zeros(len(keys[0]), np.intp)
    for key in keys:
        combined = combined * (int(key.max(initial=0)) + 1) + key
    return (np.flatnonzero(combined == value) for value in np.flatnonzero(np.bincount(combined)))


def split_into_batches(indices: np.ndarray, samples_per_block: int) -> list[np.ndarray]:
    """Split the `indices` of blocks into runs whose samples, `samples_per_block` for each, fit the CPU's cache."""
    length = max(_BATCH_SAMPLES // samples_per_block, 1)
    return [indices[start : start + length] for start in range(0, len(indices), length)]
