"""The paper's model on bare blocks, with no quantisation and no file."""

import numpy as np

from ...formats.errors import TriptychError
from ...models.smoe.settings import BLOCK, KERNELS
from ..common.rate_control import DEFAULT_EFFORT, Target
from ..common.weights import CheckpointPath
from .bitstream.basis import Basis, lattice
from .bitstream.blocks import Blocks, batches, groups
from .bitstream.shapes import radial
from .encoder.blocking import split_means
from .encoder.profiles import Profile


def fit_blocks(
    blocks: np.ndarray, *, effort: int = DEFAULT_EFFORT, checkpoint: CheckpointPath = None, device: str = "auto"
) -> Blocks:
    """Grey blocks (n, 16, 16) from 0 to 255 -> the network's centres and least-squares experts, side by side."""
    pixels = np.array(blocks, np.float32, order="C")
    if pixels.shape[1:] != (BLOCK, BLOCK) or not np.isfinite(pixels).all():
        raise TriptychError(f"the blocks have shape {pixels.shape}", "pass finite numbers, (n, 16, 16)")
    propose = Profile.load("paper", Target(effort=effort).effort, checkpoint, device).propose(effort)
    assert propose is not None
    count, centres = len(pixels), propose(pixels)
    details, steering = pixels.reshape(count, BLOCK * BLOCK), radial(centres)
    experts = split_means(details)[:, None].repeat(KERNELS, 1)
    for which in batches(np.arange(count), BLOCK * BLOCK):
        basis = Basis.of(centres[which], steering[which], BLOCK)
        experts[which] += basis.experts(basis.project(details[which]))
    corners = np.arange(count)[:, None] * [0, BLOCK]
    return Blocks(corners, np.full(count, BLOCK), np.full(count, KERNELS), centres, steering.copy(), experts)


def draw_blocks(blocks: Blocks, side: int = BLOCK) -> np.ndarray:
    """Every block, sampled at `side` points each way: (n, side, side)."""
    drawn = np.empty((len(blocks), side * side), np.float32)
    for group in groups(blocks.counts):
        for which in batches(group, side * side):
            drawn[which] = blocks.sample(which, lattice(side))
    return drawn.reshape(-1, side, side)
