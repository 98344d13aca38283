"""The model of one plane: square blocks, each a steered mixture of up to four constant experts."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ....models.smoe.settings import BANDWIDTH, KERNELS

#: Keeps every exponential within float32. Layouts put first a kernel that is never this far behind two others.
_MAX_LOGIT = 70
#: Work is done in batches of about this many samples, which stay in the processor's cache.
_BATCH_SAMPLES = 1 << 15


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
        experts = self.experts[which, :count]
        if count == 1:
            return experts.repeat(terms.shape[1], 1)
        if count == KERNELS and origin is None:
            odds = _radial_odds(self.centres.take(which, 0), terms)
        else:
            centres = self.centres[which, :count] - (0 if origin is None else origin[:, None])
            odds = _odds(centres, self.steering[which, :count], terms)
        values = np.einsum("knp,nk->np", odds, experts[:, 1:] - experts[:, :1])
        values /= odds.sum(0) + 1
        values += experts[:, :1]
        return values


def groups(*keys: np.ndarray) -> Iterator[np.ndarray]:
    """The indices of each set of items that agree in all `keys`, which are small and not negative."""
    combined = np.zeros(len(keys[0]), np.intp)
    for key in keys:
        combined = combined * (int(key.max(initial=0)) + 1) + key
    return (np.flatnonzero(combined == value) for value in np.flatnonzero(np.bincount(combined)))


def batches(which: np.ndarray, samples_each: int) -> list[np.ndarray]:
    size = max(_BATCH_SAMPLES // samples_each, 1)
    return [which[start : start + size] for start in range(0, len(which), size)]


def point_terms(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Positions -> (6, points): the terms of a quadratic in y and x."""
    y, x = (axis.ravel() for axis in np.broadcast_arrays(down, across))
    return np.stack([np.ones_like(y), y, x, y * y, y * x, x * x], dtype=np.float32)


def _odds(centres: np.ndarray, steering: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Every later kernel over the first: (kernels - 1, n, points)."""
    y, x = centres.T.astype(np.float64, order="C")
    (yy, yx), (_, xx) = steering.T.astype(np.float64, order="C")
    pull_y, pull_x = yy * y + yx * x, yx * y + xx * x
    exponent = np.stack([pull_y * y + pull_x * x, -2 * pull_y, -2 * pull_x, yy, 2 * yx, xx], 2)
    logits = (exponent[:1] - exponent[1:]).astype(np.float32).reshape(-1, len(terms)) @ terms
    return np.exp(logits.clip(-_MAX_LOGIT / 2, _MAX_LOGIT, out=logits), out=logits).reshape(
        len(y) - 1, -1, terms.shape[1]
    )


def _radial_odds(centres: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """`_odds` for the paper's kernels. Their squares cancel, and within a block no exponent passes 64."""
    y, x = np.ascontiguousarray(centres.T, np.float32)
    exponent = BANDWIDTH * np.stack([y * y + x * x, -2 * y, -2 * x], 2)
    logits = (exponent[:1] - exponent[1:]).reshape(-1, 3) @ terms[:3]
    return np.exp(logits, out=logits).reshape(len(y) - 1, -1, terms.shape[1])


def gates(centres: np.ndarray, steering: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The share of every kernel but the last, which has the rest: (kernels - 1, n, points)."""
    odds = _radial_odds(centres, terms) if centres.shape[1] == KERNELS else _odds(centres, steering, terms)
    shares = np.empty_like(odds)
    np.reciprocal(odds.sum(0) + 1, out=shares[0])
    np.multiply(odds[:-1], shares[0], out=shares[1:])
    return shares
